"""Local mail, reloads and many refusals, with real Postfix and real Sendmail."""

import asyncio
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.engine.smtp.test_relay import mail_to, send, statuses
from tests.support.environment import wait_for
from tests.support.machine import Machine
from tests.support.mail_site import SENDER, UNROUTABLE, mail_site, new_mail, x400
from tests.support.postfix import Postfix
from tests.support.sendmail import Sendmail
from tests.support.smtp_sink import SmtpSink

# The sendmail command is then a client of the daemon, as on Debian.
SUBMIT_MC = """\
include(`/usr/share/sendmail/cf/m4/cf.m4')dnl
OSTYPE(`debian')dnl
define(`confQUEUE_LA', `1000')dnl
define(`confHOST_STATUS_DIRECTORY', `')dnl
define(`confSERVICE_SWITCH_FILE', `/etc/mail/service.switch')dnl
define(`confDIRECT_SUBMISSION_MODIFIERS', `C')dnl
FEATURE(`nocanonify')dnl
FEATURE(`msp', `[127.0.0.1]', `25')dnl
"""
SUBMIT_CF = """
id smmsp || useradd --system --user-group smmsp
install -d -o smmsp -g smmsp -m 770 /var/spool/clientmqueue
m4 /run/submit.mc >/etc/mail/submit.cf
"""


@pytest.fixture(scope="module", params=[Postfix, Sendmail], ids=lambda mta: mta.name)
def running_site(request, tmp_path_factory):
    with mail_site(tmp_path_factory.mktemp("site"), request.param) as site:
        site.connect("--milter check")
        if site.mta.name == "postfix":
            site.mta.reconfigure("postconf -e 'non_smtpd_milters = $smtpd_milters'")
        else:
            site.machine.path("/run/submit.mc").write_text(SUBMIT_MC)
            site.machine.sh(SUBMIT_CF)
        site.start("agent", "engine")
        site.settle()
        yield site


@pytest.fixture
def site(running_site):
    yield running_site
    print(running_site.logs()[-8000:])  # pytest shows it if the test failed


def reload(site, milter_mode):
    file = site.machine.path("/etc/x400milter/x400milter.toml")
    text, changes = re.subn(r"(?m)^milter_mode = .*", f'milter_mode = "{milter_mode}"', file.read_text())
    assert changes == 1
    file.write_text(text)

    def reloads():
        log = (site.machine.folder / "processes.log").read_text()
        return [log.count(line) for line in ("the milter has reloaded", "agent: reloaded")]

    expected = [count + 1 for count in reloads()]
    for role in ("agent", "engine"):
        site.processes[role].signal(signal.SIGHUP)
    wait_for(lambda: reloads() == expected, "the reload")


def submit_locally(site):
    token, mail = new_mail()
    site.machine.path("/run/mail.eml").write_bytes(mail.replace(b"\r\n", b"\n"))
    recipients = f"bob@example.org '{UNROUTABLE}' '{x400('smith')}'"
    site.machine.sh(f"sendmail -oi -oee -f {SENDER} -- {recipients} </run/mail.eml")
    wait_for(lambda: any(mail.sender for mail in site.internet.holding(token)), "the ordinary recipient")
    return token


def assert_each_recipient_has_its_outcome(site, token):
    site.partner.wait_for(token)
    site.internet.wait_for(token, 2)
    site.settle()
    assert [mail.recipients for mail in site.partner.holding(token)] == [["smith@partner.example"]]
    bounce, copy = sorted(site.internet.holding(token), key=lambda mail: mail.sender)
    assert (bounce.recipients, copy.recipients) == ([SENDER], ["bob@example.org"])
    [failed] = re.findall(rb"(?im)^Final-Recipient:.*\n?.*", bounce.content)
    assert b"S=nobody" in failed


@pytest.mark.parametrize("mode", ["check", "divert"])
def test_local_mail_with_an_unroutable_recipient_reaches_the_others(site, mode):
    reload(site, mode)
    assert_each_recipient_has_its_outcome(site, submit_locally(site))


@pytest.mark.parametrize("role", ["agent", "engine"])
def test_local_mail_reaches_ordinary_recipients_while_a_process_is_stopped(site, role):
    with site.stopped(role):
        token = submit_locally(site)

    def retry():
        if site.mta.name == "sendmail":
            site.machine.sh("sendmail -Ac -q")
        site.mta.flush()
        return site.partner.holding(token) and site.mta.is_empty()

    wait_for(retry, "the MTA's retry")
    assert_each_recipient_has_its_outcome(site, token)


def test_twenty_reloads_under_load_defer_no_mail(site):
    enough, tokens = threading.Event(), []
    log_before = len(site.mta.log())

    def keep_sending(outward, lines):
        while not enough.is_set():
            token, mail = new_mail(body=b"An order.\r\n" * lines)
            if outward:
                replies = site.send([x400("smith")], mail)
            else:
                replies = site.send_from_partner("bob@example.org", mail)
            assert [reply[:3] for reply in replies] == ["250", "250"], replies
            tokens.append((site.partner if outward else site.internet, token))
            enough.wait(0.05)

    with ThreadPoolExecutor() as threads:
        senders = [threads.submit(keep_sending, *kind) for kind in [(True, 1), (True, 8000), (False, 1)]]
        try:
            for number in range(20):
                count = len(tokens) + 3
                wait_for(lambda n=count: len(tokens) >= n or any(s.done() for s in senders), "more mail")
                reload(site, "divert" if number % 4 == 3 else "check")
        finally:
            enough.set()
    for sender in senders:
        sender.result()
    wait_for(lambda: site.mta.is_empty() or site.mta.has_deferred(), "the MTA's queue to empty")
    assert not site.mta.has_deferred()
    assert not re.search("status=deferred|milter-reject|warning: milter", site.mta.log()[log_before:])
    for sink, token in tokens:
        sink.wait_for(token)
    site.settle()
    assert {len(sink.holding(token)) for sink, token in tokens} == {1}
    assert "Traceback" not in site.logs()


def test_postfix_with_its_limits_on_errors_and_recipients_takes_all_good_ones_at_once(tmp_path):
    busy, good = [f"busy{n}@example.org" for n in range(25)], [f"good{n}@example.org" for n in range(7)]
    with Machine(tmp_path) as machine, machine.network(), SmtpSink(2600) as sink:
        Postfix(machine, sink.port).reconfigure(
            "echo '/^busy/ 450 4.2.0 busy' >/etc/postfix/busy\n"
            "postconf -M '127.0.0.1:26/inet=127.0.0.1:26 inet n - n - - smtpd -o smtpd_recipient_limit=3"
            " -o smtpd_soft_error_limit=100"  # or it sleeps a second for each error
            " -o smtpd_recipient_restrictions=check_recipient_access,regexp:/etc/postfix/busy'"
        )
        wait_for(lambda: machine.listens(26), "the port")
        assert statuses(asyncio.run(send(26, mail_to(*busy, *good)))) == ["4.2.0"] * 25 + ["ok"] * 7
        assert sorted(one for mail in sink.wait_for("hello", 3) for one in mail.recipients) == good
