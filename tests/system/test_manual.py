"""docs/getting-started.md, with Postfix and with Sendmail, followed to the letter."""

import re
import shutil
import sys
import sysconfig
from shlex import quote

import pytest

from tests.support.environment import ROOT, copy_checkout, wait_for
from tests.support.mail_site import UNROUTABLE, mail_site, manual_commands, new_mail
from tests.support.postfix import Postfix
from tests.support.sendmail import Sendmail

START = "getting-started.md"
STEPS = ("Install", "Connect", "Start", "Add a partner", "Try it")
MTA_FILES = "cd /etc; cat postfix/*.cf postfix/x400* mail/*.mc mail/mailertable mail/access 2>&- || true"


def section(page, heading, language="sh"):
    """Sendmail's page has its own command for one step, and refers to the first page for the rest."""
    return manual_commands(page if heading == "Connect" else START, heading, language)


def commands(page, *headings):
    """One string for each. A here-document belongs to its command."""
    script = "".join(section(page, heading) for heading in headings).replace("\\\n", "")
    return re.findall(r"(?s)[^\n]+?<<'END'\n.*?\nEND\n|[^\n]+\n", script)


@pytest.mark.parametrize("page", [START, "sendmail.md"])
def test_it_takes_seven_commands_and_no_edited_file(page):
    found = commands(page, *STEPS)
    assert [one.split()[0] for one in found] == [
        "apt",
        "x400milter",
        "systemctl",
        "x400milter",
        "x400milter",
        "sendmail",
        "x400milter",
    ]
    assert not re.search("[;&|]", re.sub('".*?"', "", "".join(found)))
    assert [step for step in STEPS if section(page, step, "toml")] == []


def install(machine, page):
    """With no network: Debian's packages are there, and Python's come from the tests' own environment."""
    assert "run `tools/install`" in (ROOT / "docs" / page).read_text()
    copy_checkout(machine.path("/run/checkout"))
    machine.sh(
        "mkdir -m 755 /var/lib/dpkg upper work\n"
        "mount -t overlay overlay -o lowerdir=/opt,upperdir=upper,workdir=work /opt\n"
        "rm -rf /opt/x400milter /usr/local/bin/x400milter"
    )
    shutil.copy("/var/lib/dpkg/status", machine.path("/var/lib/dpkg"))
    libraries = quote(sysconfig.get_path("purelib"))
    machine.sh(
        f"export PYTHON={quote(sys.executable)} PYTHONPATH={libraries} PIP_NO_INDEX=1 PIP_NO_DEPS=1\n"
        "export PIP_NO_BUILD_ISOLATION=0 PIP_IGNORE_INSTALLED=1; umask 077; cd checkout; tools/install\n"
        "rm -r /run/checkout; cd /opt/x400milter/lib/*/site-packages\n"
        f"echo {libraries} >dependencies.pth; chmod 644 dependencies.pth"
    )


def connect(site, page):
    machine = site.machine
    with site.mta.reloading():
        machine.sh("umask 077\n" + section(page, "Connect"))
    before = machine.sh(MTA_FILES)
    with site.mta.reloading():
        machine.sh(section(page, "Connect").replace("--apply", "> connect.sh; sh connect.sh"))
    assert machine.sh(MTA_FILES) == before


def add_partner(site, page):
    machine = site.machine
    # The partner's name leads to its gateway on this machine's loopback.
    machine.sh("echo 127.0.0.1 mta.partner.example >>/etc/hosts; echo what it presents >partner.password")
    wait_for(lambda: machine.listens(10102) and machine.listens(2424), "the partner")
    add, sheet = (one.replace("example:102", "example:10102") for one in commands(page, "Add a partner"))
    with site.mta.reloading():
        said = machine.sh(f"umask 077\n{add}")
    assert "The gateway is reloading" in said
    assert "Has it got your sheet yet?" in said
    values = dict(re.findall(r"(?m)^(.+?): +(.*)", machine.sh(sheet)))
    assert (values["Our MTA name"], values["Our address"]) == ("x400", "mail.example.org:102")
    site.password, site.or_address = values["Our password"], values["That user in X.400"]
    assert site.or_address == "/S=anna/O=Gateway/PRMD=Example/ADMD= /C=GB/"

    theirs = "/run/partner/x400milter.toml"
    machine.sh(f"sed -i 's/what we present/{site.password}/' {theirs}; x400milter config reload -c {theirs}")
    before = machine.sh(f"{MTA_FILES}; cat /etc/x400milter/*")
    with site.mta.reloading():
        assert "bound and released" in machine.sh(add)
    assert machine.sh(f"{MTA_FILES}; cat /etc/x400milter/*") == before
    assert "no problems" in machine.sh("x400milter config check")


def wait_until_shown(machine, command, text):
    wait_for(lambda: text in machine.sh(f"{command} || true"), f"{text!r} from {command}")


def try_it(site, page):
    send, track = commands(page, "Try it")
    site.machine.sh(send)
    assert site.partner.wait_for("First mail")[0].recipients == ["Smith@partner.example"]
    wait_until_shown(site.machine, track.strip(), "delivery report")
    assert re.search(r"(?s)transferred to partner.*  delivery report", site.machine.sh(track))

    token, reply = new_mail()
    assert site.send_from_partner(site.or_address, reply)[-1].startswith("250")
    [arrived] = site.internet.wait_for(token)
    assert (arrived.sender, arrived.recipients) == ("smith@acme.example", ["anna@example.org"])


def test_postfix_from_nothing_to_a_delivery_and_its_reply_and_the_usual_faults(tmp_path):
    page = START
    with mail_site(tmp_path, Postfix, site_port=102) as site:
        machine = site.machine
        wait_for(lambda: machine.listens(10102) and machine.listens(2424), "the partner")
        install(machine, page)
        connect(site, page)
        systemctl = (
            f'systemctl() {{ {quote(sys.executable)} -P {quote(str(ROOT))}/tests/support/unit.py "$@"; }}\n'
        )
        machine.sh(systemctl + section(page, "Start"))
        add_partner(site, page)
        try_it(site, page)
        assert not re.search("Traceback|Read-only", machine.path("/var/log/journal").read_text())

        assert "no route to /S=nobody/" in machine.sh(f"! x400milter route {UNROUTABLE}")
        assert site.processes["partner's agent"].stop() == 0
        machine.sh(commands(page, "Try it")[0])
        wait_until_shown(machine, "x400milter status", "the connection is refused")
        machine.sh(f"sed -i s/{site.password}/another/ /run/partner/x400milter.toml")
        machine.start("x400milter", "agent", "-c", "/run/partner/x400milter.toml")
        wait_until_shown(machine, "x400milter status", "check our_password")
        machine.sh(f"sed -i s/{site.password}/another/ /etc/x400milter/x400milter.toml")
        machine.sh(systemctl + "systemctl reload x400milter")
        wait_for(lambda: len(site.partner.holding("First mail")) == 2, "the waiting mail")


def test_sendmail_to_a_delivery_and_its_reply_without_systemd(tmp_path):
    page = "sendmail.md"
    with mail_site(tmp_path, Sendmail, site_port=102) as site:
        connect(site, page)
        site.machine.sh(section(page, "Without systemd"))
        wait_until_shown(site.machine, "cat /var/log/x400milter.log", "connected to the local agent")
        add_partner(site, page)
        try_it(site, page)
