"""The life of the package, and of tools/install, on new Debian hosts: `make deb-test`.

The hosts have Postfix, systemd and no compiler. Set-up and first mail follow the manual's own commands.
"""

import json
import os
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.environment import ROOT, copy_checkout, wait_for
from tests.support.mail_site import SENDER, MailSite, manual_commands, new_mail, x400
from tests.support.postfix import Postfix
from tests.support.smtp_sink import SmtpSink
from tests.system import test_manual as manual

# This folder is no package: `packaging` is the name of a library.
DebianHost = runpy.run_path(str(ROOT / "packaging/debian_host.py"))["DebianHost"]
CACHE = Path(os.environ["DEB_TEST_CACHE"])
VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
(PACKAGE,) = (ROOT / "dist").glob(f"x400milter_{VERSION}_*.deb")
PAGE = "getting-started.md"
INSTALL = "apt-get install -y ./x400milter_*.deb"
OFFLINE = "export PIP_NO_INDEX=1 PIP_FIND_LINKS=/run/wheels\n"
OLD_INIT = """x400milter init --mta postfix --domain x400.example.org --mail-domain example.org \
    --or-address "/O=Gateway/PRMD=Example/ADMD= /C=GB/" --apply """
PIPE_AGAIN_AND_AGAIN = """
until [ -e /run/upgraded ]; do
    printf 'Subject: a\\n\\nb\\n' | x400milter pipe -f anna@example.org -- /S=a/C=XX/@x400.example.org
    echo $? >>/run/exit-codes
done >/dev/null 2>&1
"""
OLD_PEER = """
[p1]
listen = "127.0.0.1:102"
[peer.partner]
address = "127.0.0.1:10102"
password = "what it presents"
our_password = "what we present"
routes = ["/PRMD=Partner/ADMD=Net/C=GB/"]
"""


class InstalledPostfix(Postfix):
    def __init__(self, host):
        self._machine = host
        host.sh(
            "postconf -e myhostname=mail.example.org myorigin=example.org mydestination="
            " inet_protocols=ipv4 mynetworks=127.0.0.1 maillog_file=/var/log/mail.log"
            " smtpd_peername_lookup=no smtp_dns_support_level=disabled relay_domains=example.org"
            " 'relayhost=[127.0.0.1]:2600'\n"
            "systemctl restart postfix@-"
        )


@pytest.fixture
def site(tmp_path):
    with DebianHost(tmp_path, CACHE / "base") as host:
        host.wait_until_booted()
        assert not host.sh("command -v gcc cc || true")
        shutil.copy(PACKAGE, host.path("/run"))
        with host.network():
            internet, partner = SmtpSink(2600), SmtpSink(2601, ("8BITMIME", "ENHANCEDSTATUSCODES"))
            with internet, partner:
                yield MailSite(host, InstalledPostfix(host), internet, partner)


def main_process(host):
    return host.sh("systemctl is-active -q x400milter; systemctl show --value -p MainPID x400milter").strip()


def queued(host):
    return json.loads(host.sh("x400milter queue list --json"))


def send(site, recipient):
    token, mail = new_mail()
    assert site.send([recipient], mail)[-1].startswith("250")
    return token


def assert_ordinary_mail_flows(site):
    site.internet.wait_for(send(site, "someone@elsewhere.example"))


def assert_x400_mail_is_refused(site):
    wait_for(lambda: not site.machine.listens(10400), "Postfix's reload")
    assert "gateway was removed" in site.send([x400("Smith")], new_mail()[1])[0]


def set_up_old_release(site, options):
    """With a mail in its queue for a partner that is down."""
    host = site.machine
    for name in ("release", "wheels"):
        shutil.copytree(CACHE / name, host.path(f"/run/{name}"), symlinks=True)
    host.sh(f"{OFFLINE}release/tools/install --no-milter; /opt/x400milter/bin/pip install -q pymilter")
    with site.mta.reloading():
        host.sh(OLD_INIT + options)
    site.configure(OLD_PEER)
    host.sh("sed -i '/^Type=/a Environment=SITE=ours' /etc/systemd/system/x400milter.service")
    host.sh("systemctl daemon-reload; systemctl enable --now x400milter")
    token = send(site, x400("Smith"))
    wait_for(lambda: queued(host), "the mail to be queued")
    return token


def assert_upgraded(site, before, token):
    host = site.machine
    assert main_process(host) != before
    assert VERSION in host.sh("x400milter --version")
    unit = host.sh("systemctl is-enabled x400milter; systemctl show -p Environment,WatchdogUSec x400milter")
    assert set(unit.split()) == {"enabled", "Environment=SITE=ours", "WatchdogUSec=5min"}
    assert len(queued(host)) == 1
    site.start_partner("", 102)
    wait_for(lambda: host.listens(10102) and host.listens(2424), "the partner")
    host.sh("x400milter queue retry --all || true")
    site.partner.wait_for(token)
    site.partner.wait_for(send(site, x400("Smith")))
    assert len(site.partner.holding(token)) == 1


def test_lintian_finds_no_error():
    subprocess.run(["lintian", "--allow-root", "--fail-on", "error", PACKAGE], check=True)


def test_from_install_to_a_delivery_and_its_reply_and_to_a_purge(site):
    host = site.machine
    host.sh(manual_commands("install.md", "Install the package").replace("apt ", "apt-get -y "))
    assert "--or-address" in host.sh("man x400milter-init")
    assert "delay_warning" in host.sh("man x400milter.toml")
    confined = "systemd-run --wait --pipe -p MemoryDenyWriteExecute=yes -p SystemCallFilter=@system-service"
    host.sh(f"{confined} /usr/lib/x400milter/bin/python3 -c 'import Milter, ldap, psycopg'")
    trusted = "import ssl; print(len(ssl.create_default_context().get_ca_certs()))"
    assert int(host.sh(f"/usr/lib/x400milter/bin/python3 -c '{trusted}'")) > 100
    site.start_partner("", 102)
    manual.connect(site, PAGE)
    host.sh(manual_commands(PAGE, "Start"))
    assert not host.path("/etc/systemd/system/x400milter.service").exists()
    manual.add_partner(site, PAGE)
    manual.try_it(site, PAGE)

    before, files = main_process(host), host.sh("cat /etc/x400milter/*")
    host.sh("dpkg -i x400milter_*.deb")
    assert main_process(host) != before
    assert host.sh("cat /etc/x400milter/*") == files
    assert "Traceback" not in host.sh("journalctl -u x400milter")
    host.sh("apt-get remove -y x400milter; ! systemctl is-active x400milter")
    host.sh(f"{INSTALL}; systemctl is-active x400milter")
    assert not host.sh("dpkg --verify x400milter")

    wait_for(lambda: site.mta.is_empty() and not queued(host), "the queues to empty")
    host.sh("apt-get purge -y x400milter")
    assert not host.sh("find /etc /usr /var/lib /var/spool -name '*x400milter*'")
    assert_x400_mail_is_refused(site)
    assert_ordinary_mail_flows(site)
    assert not host.sh("postconf -n 2>&1 >/dev/null")


def test_it_takes_over_from_the_old_release_and_no_removal_loses_mail(site):
    host = site.machine
    token = set_up_old_release(site, "--milter check --transport pipe")
    before = main_process(host)
    host.sh("dpkg -r libmilter1.0.1")
    assert "install libmilter1.0.1" in host.sh("! dpkg -i x400milter_*.deb")
    host.sh("dpkg --purge x400milter; systemctl is-enabled x400milter; ! dpkg -i x400milter_*.deb")
    assert main_process(host) == before
    host.sh("dpkg -i /var/cache/apt/archives/libmilter1.0.1_*.deb; dpkg --configure x400milter")
    host.sh("rm -r /opt/x400milter; ! grep /usr/local /etc/postfix/master.cf")
    assert "/usr/bin/x400milter" in host.sh(f"cat /proc/{main_process(host)}/cmdline")
    assert_upgraded(site, before, token)
    host.sh(OLD_INIT + "--milter check --transport pipe; x400milter config check")

    assert site.processes["partner's agent"].stop() == site.processes["partner's engine"].stop() == 0
    in_gateway = send(site, x400("Smith"))
    wait_for(lambda: queued(host), "the mail to be queued")
    host.sh("apt-get remove -y x400milter; ! systemctl is-active x400milter; ! command -v x400milter")
    in_postfix = send(site, x400("Smith"))
    wait_for(site.mta.has_deferred, "Postfix to defer the mail")
    assert_ordinary_mail_flows(site)
    said = host.sh("apt-get purge -y x400milter")
    assert "may still hold mail" in said
    assert "still connected" in said

    host.sh(f"{INSTALL}; systemctl enable --now x400milter; postqueue -f")
    for role in ("agent", "engine"):
        host.start("x400milter", role, "-c", "/run/partner/x400milter.toml")
    wait_for(lambda: host.listens(10102) and host.listens(2424), "the partner")
    host.sh("x400milter queue retry --all || true")
    for one in (in_gateway, in_postfix):
        site.partner.wait_for(one)
        assert all(mail.recipients == [SENDER] for mail in site.internet.holding(one))


def test_the_script_upgrades_the_old_release_and_uninstalls(site):
    host = site.machine
    token = set_up_old_release(site, "--milter check")
    before = main_process(host)
    copy_checkout(host.path("/run/checkout"))
    stale = "checkout/build/lib/x400milter"
    assert "needs Python 3.14" in host.sh("! checkout/tools/install --no-milter")
    assert main_process(host) == before
    shutil.copytree(sys.base_prefix, host.path("/opt/python"), symlinks=True)
    python = Path("/opt/python/bin", Path(sys.executable).resolve().name)
    host.sh(f"mkdir -p {stale}; touch {stale}/deleted.py")
    host.sh("echo '#!/bin/sh' >checkout/tools/apt-install")  # the wheels are built, so it needs no compiler
    piping = host.start("sh", "-c", PIPE_AGAIN_AND_AGAIN)
    host.sh(f"{OFFLINE}PYTHON={python} checkout/tools/install --no-milter; touch /run/upgraded")
    wait_for(lambda: not piping.is_running(), "the last pipe")
    assert set(host.sh("cat /run/exit-codes").split()) == {str(os.EX_NOUSER), str(os.EX_TEMPFAIL)}
    installed = "/opt/x400milter/lib/*/site-packages/x400milter"
    found = host.sh(f"cd {installed}; find . -name '*.py'").split()
    assert [name for name in found if not (ROOT / "x400milter" / name).exists()] == []
    assert_upgraded(site, before, token)

    wait_for(site.mta.is_empty, "Postfix's queue to empty")
    host.sh("checkout/tools/uninstall; ! systemctl is-active x400milter")
    host.sh("! command -v x400milter; test -e /var/lib/x400milter/queue.sqlite")
    assert_x400_mail_is_refused(site)
    assert_ordinary_mail_flows(site)
