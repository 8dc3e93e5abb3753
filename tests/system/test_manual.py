"""docs/postfix.md and docs/sendmail.md, followed to the letter."""

import re
import shutil
import sys
import sysconfig
from shlex import quote

import pytest

from tests.support.environment import DEBIANS_PYTHON, ROOT, copy_checkout, wait_for
from tests.support.mail_site import UNROUTABLE, mail_site, manual_commands
from tests.support.postfix import Postfix
from tests.support.sendmail import Sendmail

STEPS = ("Install", "Connect", "Add a partner", "Start", "Try it")
MTA_FILES = "cat /etc/postfix/*.cf /etc/mail/*.mc /etc/mail/mailertable 2>/dev/null || true"


def commands(page, *headings):
    """One string for each. A here-document belongs to its command."""
    script = "".join(manual_commands(page, heading) for heading in headings).replace("\\\n", "")
    return re.findall(r"(?s)[^\n]+?<<'END'\n.*?\nEND\n|[^\n]+\n", script)


@pytest.mark.parametrize("page", ["postfix.md", "sendmail.md"])
def test_it_takes_five_commands_and_one_edited_file(page):
    found = commands(page, *STEPS)
    assert [one.split()[0] for one in found] == [
        "tools/install",
        "x400milter",
        "systemctl",
        "sendmail",
        "x400milter",
    ]
    assert not re.search("[;&|]", "".join(found))
    assert [step for step in STEPS if manual_commands(page, step, "toml")] == ["Add a partner"]


def install(machine, page):
    """With no network: Debian's packages are there, and Python's come from the tests' own environment."""
    copy_checkout(machine.path("/run/checkout"))
    machine.sh(
        "mkdir -m 755 /var/lib/dpkg upper work\n"
        "mount -t overlay overlay -o lowerdir=/opt,upperdir=upper,workdir=work /opt\n"
        "rm -rf /opt/x400milter /usr/local/bin/x400milter"
    )
    shutil.copy("/var/lib/dpkg/status", machine.path("/var/lib/dpkg"))
    packages = machine.path("/opt/x400milter/lib/python{}.{}/site-packages".format(*sys.version_info))
    packages.mkdir(parents=True)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    machine.sh(
        f"export PYTHON={quote(DEBIANS_PYTHON)} PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0 PIP_NO_DEPS=1\n"
        f"export PIP_IGNORE_INSTALLED=1; umask 077; cd checkout\n{manual_commands(page, 'Install')}"
        "rm -r /run/checkout"
    )


def connect(site, page):
    machine = site.machine
    machine.sh("umask 077\n" + manual_commands(page, "Connect"))
    site.mta.wait_until_reloaded()
    before = machine.sh(MTA_FILES)
    machine.sh(manual_commands(page, "Connect").replace("--apply", "> connect.sh; sh connect.sh"))
    assert machine.sh(MTA_FILES) == before
    # The partner's name leads to its gateway on this machine's loopback.
    machine.sh("echo 127.0.0.1 mta.partner.example >>/etc/hosts")
    site.configure(manual_commands(page, "Add a partner", "toml").replace("example:102", "example:10102"))
    wait_for(lambda: machine.listens(10102), "the partner")


def wait_until_shown(machine, command, text):
    wait_for(lambda: text in machine.sh(f"{command} || true"), f"{text!r} from {command}")


def try_it(site, page):
    send, track = commands(page, "Try it")
    site.machine.sh(send)
    assert site.partner.wait_for("First mail")[0].recipients == ["Smith@partner.example"]
    wait_until_shown(site.machine, track.strip(), "delivery report")
    assert re.search(r"(?s)transferred to partner.*  delivery report", site.machine.sh(track))


def test_postfix_from_nothing_to_a_tracked_delivery_and_the_usual_faults(tmp_path):
    page = "postfix.md"
    with mail_site(tmp_path, Postfix, site_port=102) as site:
        machine = site.machine
        wait_for(lambda: machine.listens(10102) and machine.listens(2424), "the partner")
        install(machine, page)
        connect(site, page)
        systemctl = (
            f'systemctl() {{ {quote(sys.executable)} -P {quote(str(ROOT))}/tests/support/unit.py "$@"; }}\n'
        )
        machine.sh(systemctl + manual_commands(page, "Start"))
        try_it(site, page)
        assert not re.search("Traceback|Read-only", machine.path("/var/log/journal").read_text())

        assert "no route to /S=nobody/" in machine.sh(f"! x400milter route {UNROUTABLE}")
        assert site.processes["partner's agent"].stop() == 0
        machine.sh(commands(page, "Try it")[0])
        wait_until_shown(machine, "x400milter status", "the connection is refused")
        machine.sh('sed -i \'s/"what we present"/"another"/\' /run/partner/x400milter.toml')
        machine.start("x400milter", "agent", "-c", "/run/partner/x400milter.toml")
        wait_until_shown(machine, "x400milter status", "check our_password")
        machine.sh('sed -i \'s/"what we present"/"another"/\' /etc/x400milter/x400milter.toml')
        machine.sh(systemctl + "systemctl reload x400milter")
        wait_for(lambda: len(site.partner.holding("First mail")) == 2, "the waiting mail")


def test_sendmail_to_a_tracked_delivery_without_systemd(tmp_path):
    page = "sendmail.md"
    with mail_site(tmp_path, Sendmail, site_port=102) as site:
        connect(site, page)
        site.machine.sh(manual_commands(page, "Without systemd"))
        wait_until_shown(site.machine, "cat /var/log/x400milter.log", "connected to the local agent")
        try_it(site, page)
