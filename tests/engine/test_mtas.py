"""Each way in, with real Postfix and real Sendmail set up as the manual says."""

import base64
import json
import os
import random
import re
import signal

import pytest

from tests.support.environment import wait_for
from tests.support.gateway import Gateway
from tests.support.machine import Machine
from tests.support.mail_site import SENDER, UNROUTABLE, MailSite, mail_site, new_mail, x400
from tests.support.postfix import Postfix
from tests.support.sendmail import Sendmail
from tests.support.smtp_sink import SmtpSink
from x400milter.engine.fingerprint import fingerprint_of
from x400milter.mail.envelope import Envelope, Mail

WAYS = {"lmtp": "", "check": "--milter check", "divert": "--milter divert", "pipe": "--transport pipe"}
SITES = [pytest.param((mta, way), id=f"{mta.name}-{way}") for mta in (Postfix, Sendmail) for way in WAYS]
QUOTED = '"/S=van der Berg/O=Acme/PRMD=Partner/ADMD=Net/C=GB/"@x400.example.org'
MIME = b"MIME-Version: 1.0\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: 8bit\r\n"


@pytest.fixture(scope="module", params=SITES)
def running_site(request, tmp_path_factory):
    mta, way = request.param
    with mail_site(tmp_path_factory.mktemp("site"), mta) as site:
        site.way = way
        site.has_milter = way in ("check", "divert")
        site.mta.alias("orders@alias.example.org", x400("jones"))
        site.connect(WAYS[way])
        site.start("agent", "engine")
        site.settle()
        yield site


@pytest.fixture
def site(running_site):
    yield running_site
    print(running_site.logs()[-8000:])  # pytest shows it if the test failed


def codes(replies):
    return [int(reply[:3]) for reply in replies]


def reports(mails):
    """The block for each recipient, of those mails that are DSNs."""
    return [
        block
        for mail in mails
        if mail.message.get_content_type() == "multipart/report"
        for part in mail.message.iter_parts()
        if part.get_content_type() == "message/delivery-status"
        for block in part.get_payload()[1:]
    ]


def test_an_attachment_arrives_with_the_same_bytes(site):
    data = random.Random(1).randbytes(1_500_000)
    token, mail = new_mail(
        b"MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n",
        b"--b\r\n\r\nThe order.\r\n--b\r\nContent-Type: application/pdf\r\n"
        b"Content-Disposition: attachment; filename=order.pdf\r\nContent-Transfer-Encoding: base64\r\n\r\n"
        + base64.encodebytes(data).replace(b"\n", b"\r\n")
        + b"--b--\r\n",
    )
    assert codes(site.send([x400("smith")], mail)) == [250, 250]
    [arrived] = site.partner.wait_for(token)
    assert (arrived.sender, arrived.recipients) == (SENDER, ["smith@partner.example"])
    [attachment] = arrived.message.iter_attachments()
    assert (attachment.get_filename(), attachment.get_content()) == ("order.pdf", data)


def test_an_unknown_x400_recipient_comes_back_as_a_dsn(site):
    token, mail = new_mail()
    site.send([x400("unknown")], mail, mail_options="ENVID=order+2B17")
    [dsn] = site.internet.wait_for(token)
    assert (dsn.sender, dsn.recipients) == ("", [SENDER])
    [report] = reports([dsn])
    assert (report["Action"], report["Status"][:5]) == ("failed", "5.1.1")
    if (site.mta.name, site.way) != ("postfix", "pipe"):
        assert re.search(rb"(?i)Original-Envelope-Id: order\+(2B)?17", dsn.content)


def test_three_recipients_give_one_copy_each_and_one_failure(site):
    token, mail = new_mail()
    replies = site.send(["bob@example.org", x400("smith"), UNROUTABLE], mail)
    site.partner.wait_for(token)
    site.internet.wait_for(token, 1 if site.has_milter else 2)
    site.settle()
    assert [one.recipients for one in site.partner.holding(token)] == [["smith@partner.example"]]
    [copy] = [one for one in site.internet.holding(token) if one.sender]
    assert copy.recipients == ["bob@example.org"]
    assert copy.content.endswith(mail)
    failures = reports(site.internet.holding(token))
    if site.has_milter:
        assert codes(replies) == [250, 250, 550, 250]
        assert re.match(r"550 5\.\d\.\d .*route", replies[2])
        assert not failures
    else:
        assert codes(replies) == [250] * 4
        [failure] = failures
        assert failure["Action"] == "failed"
        assert "S=nobody" in failure["Final-Recipient"]


def test_odd_addresses_and_content_survive(site):
    body = ("x" * 2000 + "\r\n.\r\n..dots\r\nFrom here\r\nGrüße\r\n").encode()
    token, mail = new_mail(MIME + "Comments: Grüße aus Köln, Ärger\r\n".encode(), body)
    replies = site.send([x400("McCoy"), QUOTED], mail, sender="", mail_options="BODY=8BITMIME")
    assert codes(replies) == [250] * 3
    arrived = site.partner.wait_for(token, 2 if site.way == "pipe" else 1)
    recipients = sorted(address for one in arrived for address in one.recipients)
    assert recipients == ['"van der Berg"@partner.example', "McCoy@partner.example"]
    for one in arrived:
        assert one.sender == ""
        assert one.message["Comments"] == "Grüße aus Köln, Ärger"
        assert one.message.get_payload(decode=True) == body


def test_mail_from_x400_survives(site):
    body = ("y" * 2000 + "\r\n.\r\nGrüße\r\n").encode()
    token, mail = new_mail(MIME + "Comments: Grüße\r\n".encode(), body)
    assert codes(site.send_from_partner("bob@example.org", mail)) == [250, 250]
    [arrived] = site.internet.wait_for(token)
    assert (arrived.sender, arrived.recipients) == (x400("smith"), ["bob@example.org"])
    assert arrived.message["Comments"] == "Grüße"
    assert arrived.message.get_payload(decode=True) == body


def test_an_alias_reaches_x400(site):
    token, mail = new_mail()
    assert codes(site.send(["orders@alias.example.org"], mail)) == [250, 250]
    assert site.partner.wait_for(token)[0].recipients == ["jones@partner.example"]


def test_a_quoted_sender_survives(site):
    token, mail = new_mail()
    site.send([x400("smith")], mail, sender='"anna b"@example.org')
    assert site.partner.wait_for(token)[0].sender == '"anna b"@example.org'


def test_notify_success_gives_exactly_one_dsn(site):
    token, mail = new_mail()
    site.send([x400("smith")], mail, rcpt_options="NOTIFY=SUCCESS,FAILURE")
    site.partner.wait_for(token)
    site.internet.wait_for(token)
    site.settle()
    [report] = reports(site.internet.holding(token))
    assert report["Action"].split()[0] in ("delivered", "relayed")
    assert len(site.internet.holding(token)) == 1


def test_an_internet_bounce_reaches_the_originator_as_a_report(site):
    token, mail = new_mail()
    site.send_from_partner("unknown@example.org", mail, mail_options=f"ENVID={token}")
    [dsn] = site.partner.wait_for(token)
    assert dsn.recipients == ["smith@partner.example"]
    [report] = reports([dsn])
    assert (report["Action"], report["Status"][:5]) == ("failed", "5.1.1")
    # Only the partner's gateway writes these, from an X.400 report. The MTA's own DSN would lack them.
    assert re.search(rf"(?i)Original-Envelope-Id: .*{token}".encode(), dsn.content)
    assert report["Final-Recipient"].lower().startswith("x400")


def assert_retries_are_recognisable(site):
    """A server that asks for a retry after the data stands in for an engine whose reply is lost."""
    socket = site.machine.path(site.sockets[0])
    with SmtpSink(socket, replies={r"^\.$": "451 4.3.0 again"}) as sink:
        os.chown(socket, socket.parent.stat().st_uid, -1)
        token, mail = new_mail()
        site.send([x400("smith")], mail)

        def tries():
            return [one.content for one in sink.refused if token.encode() in one.content]

        wait_for(tries, "the first try")
        wait_for(lambda: site.mta.flush() or len(tries()) > 1, "the second try")
    assert len({fingerprint_of(Mail(Envelope(SENDER, ()), content)) for content in tries()}) == 1


@pytest.mark.parametrize("role", ["engine", "agent"])
def test_mail_is_deferred_while_a_process_is_stopped_then_delivered_once(site, role):
    token, mail = new_mail()
    client_retries = site.has_milter and role == "agent"
    with site.stopped(role):
        replies = site.send(["bob@example.org", x400("smith")], mail)
        assert codes(replies) == [250, 451 if client_retries else 250, 250]
        site.internet.wait_for(token)
        if not client_retries:
            wait_for(site.mta.has_deferred, "the MTA to defer the mail")
        if role == "engine":
            assert_retries_are_recognisable(site)
        assert not site.partner.holding(token)
    if client_retries:
        wait_for(lambda: codes(site.send([x400("smith")], mail)) == [250, 250], "the client's retry")
    else:
        wait_for(lambda: site.mta.flush() or site.mta.is_empty(), "the MTA's retry")
    site.partner.wait_for(token)
    site.settle()
    assert len(site.partner.holding(token)) == len(site.internet.holding(token)) == 1


def test_the_same_mail_sent_twice_is_queued_twice(site):
    token, mail = new_mail()
    for _ in range(2):
        site.send([x400("smith")], mail)
    queued = rf"message from \(mail\).*{token}"
    wait_for(lambda: len(re.findall(queued, site.logs())) == 2, "both mails in the agent's log")


def test_a_recipient_that_the_mta_refused_is_never_sent(site):
    token, mail = new_mail(b"Bcc: secret@example.org\r\n")
    # Both MTAs take the percent sign for a source route, which a stranger may not use.
    routed = "/S=jones%elsewhere.example/O=Acme/PRMD=Partner/ADMD=Net/C=GB/@x400.example.org"
    replies = site.send([routed, x400("smith")], mail, client="127.0.0.9")
    assert replies[0][0] in "45"
    assert codes(replies[1:]) == [250, 250]
    site.partner.wait_for(token)
    site.settle()
    [arrived] = site.partner.holding(token)
    assert arrived.recipients == ["smith@partner.example"]
    assert b"secret" not in arrived.content


def test_the_mtas_queue_id_is_logged_and_only_divert_bypasses_its_transport(site):
    token, mail = new_mail()
    queue_id = re.search(r"2\.0\.0 (?:Ok: queued as )?(\w+)", site.send([QUOTED], mail)[-1])[1]
    [arrived] = site.partner.wait_for(token)
    site.settle()
    assert b"mail.example.org" in arrived.content
    assert re.search(f"{token}.*{queue_id}", (site.machine.folder / "processes.log").read_text())
    assert site.mta.has_delivered(queue_id) == (site.way != "divert")


def test_a_mail_that_cannot_be_converted_fails_for_x400_recipients_alone(site):
    nested = b"Content-Type: message/rfc822\r\n\r\n" * 40 + b"\r\nDeep.\r\n"
    token, mail = new_mail(b"MIME-Version: 1.0\r\nContent-Type: message/rfc822\r\n", nested)
    assert codes(site.send(["bob@example.org", x400("smith")], mail, mail_options="RET=HDRS")) == [250] * 3
    [report] = reports(site.internet.wait_for(token, 2))
    assert (report["Action"], "S=smith" in report["Final-Recipient"]) == ("failed", True)
    if site.way == "divert":  # with nobody else to serve, it needs no bounce
        assert re.match(r"5.*mime_depth", site.send([x400("smith")], mail)[-1])


def test_the_milter_knows_a_domain_by_the_mtas_routing(site):
    site.mta.route_to_x400("acme.example")
    _, mail = new_mail()
    expected = "550 5." if site.has_milter else "250 2."
    wait_for(lambda: site.send(["j.smith@acme.example"], mail)[0].startswith(expected), "the new route")


def test_a_hand_made_postfix_set_up_over_tcp(tmp_path):
    with Machine(tmp_path) as machine:
        mta = Postfix(machine, smart_host=9)
        gateway = Gateway(machine.path("/run"), "a")
        gateway.add_peer("b")
        gateway.settings["mail"].update(milter="127.0.0.1:8890", milter_mode="divert", lmtp="127.0.0.1:2424")
        gateway.write()
        for role in ("agent", "engine"):
            machine.start("x400milter", role, "-c", "/run/a/x400milter.toml")
        mta.reconfigure(
            "postconf -e smtpd_milters=inet:127.0.0.1:8890 default_transport=lmtp:inet:[127.0.0.1]:2424"
        )
        wait_for(lambda: machine.listens(8890) and machine.listens(gateway.p1_port), "the gateway")
        site = MailSite(machine, mta, None, None)
        replies = site.send(["x@b.example", "x@c.example"], new_mail()[1])
        assert codes(replies) == [250, 550, 250]
        assert not mta.has_delivered(replies[-1].split()[-1])
        assert len(json.loads(machine.sh("x400milter queue list --json -c /run/a/x400milter.toml"))) == 1


def test_the_milter_follows_a_reload(tmp_path):
    with Machine(tmp_path) as machine:
        mta = Postfix(machine, smart_host=9)
        gateway = Gateway(machine.path("/run"), "a")
        gateway.add_peer("b")
        gateway.settings["mail"].update(milter="127.0.0.1:8890", lmtp="127.0.0.1:2424")
        gateway.write()
        _, engine = (
            machine.start("x400milter", role, "-c", "/run/a/x400milter.toml") for role in ("agent", "engine")
        )
        mta.reconfigure(
            "postconf -e smtpd_milters=inet:127.0.0.1:8890 default_transport=lmtp:inet:[127.0.0.1]:2424"
        )
        wait_for(lambda: machine.listens(8890) and machine.listens(gateway.p1_port), "the gateway")
        site = MailSite(machine, mta, None, None)
        checked = site.send(["x@b.example"], new_mail()[1])[-1].split()[-1]
        wait_for(lambda: mta.has_delivered(checked), "the transport to bring the mail")
        gateway.settings["mail"]["milter_mode"] = "divert"
        gateway.write()
        engine.signal(signal.SIGHUP)
        wait_for(lambda: "the milter has reloaded" in site.logs(), "the reload")
        diverted = site.send(["x@b.example"], new_mail()[1])[-1].split()[-1]
        assert len(json.loads(machine.sh("x400milter queue list --json -c /run/a/x400milter.toml"))) == 2
        assert not mta.has_delivered(diverted)
