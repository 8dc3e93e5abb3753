"""Whole gateways on loopback multicast, from LMTP to the relay."""

import contextlib
import re
import subprocess
import uuid
from smtplib import LMTP

import pytest

from tests.support.environment import COMMAND, wait_for
from tests.support.gateway import Gateway
from tests.support.multicast import join, loopback_link, start_together
from tests.support.smtp_sink import SmtpSink


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """They are each other's peer for both protocols: mail for c.example and d.example goes as X.400."""
    folder, link = tmp_path_factory.mktemp("pmul"), loopback_link()
    with contextlib.ExitStack() as stack:
        sites = []
        for name, other, own, far in ("abcd", "badc"):
            sink = stack.enter_context(SmtpSink(replies={"RCPT TO:<nobody@": "550 5.1.1 no such user"}))
            site = join(stack.enter_context(Gateway(folder, name, sink.port)), link, other)
            x400 = {"protocol": "p1-pmul", "routes": [f"/PRMD={far}/ADMD= /C=GB/"]}
            site.settings["peer"]["x400"] = site.settings["peer"][other] | x400
            site.settings["mail"]["domains"].append(f"{own}.example")
            site.sink = sink
            sites.append(site)
        start_together(*sites)
        yield sites


def connect(site):
    lmtp = LMTP("127.0.0.1", site.lmtp_port, "localhost")
    lmtp.ehlo()
    return lmtp


def send(site, to, content, mail="", rcpt="", sender="sam@a.example"):
    with connect(site) as lmtp:
        lmtp.sendmail(sender, [to], content, mail.split(), rcpt.split())


def test_mail_arrives_unchanged_with_its_parameters_and_trace(pair):
    a, b = pair
    content = "Subject:  plain\r\nX-Odd:kept\r\n\r\n.\r\nGrüße £100\r\n".encode()
    send(a, "bob@b.example", content, "BODY=8BITMIME RET=HDRS ENVID=a+2Bb", "NOTIFY=DELAY ORCPT=rfc822;B@x")
    (mail,) = b.sink.wait_for("plain")
    assert mail.mail_from == "<sam@a.example> BODY=8BITMIME RET=HDRS ENVID=a+2Bb"
    assert mail.rcpt_to == ["<bob@b.example> NOTIFY=DELAY ORCPT=rfc822;B@x"]
    assert mail.content.endswith(content)
    assert ["MULE" in field for field in mail.message.get_all("Received")] == [True, False]


def test_each_recipient_keeps_its_own_outcome_when_others_are_refused_on_arrival(pair):
    a, b = pair
    to = ["x%y@b.example", "bob@b.example", "nobody@b.example"]
    with connect(a) as lmtp:
        lmtp.sendmail("mixed@a.example", to, b"Subject: outcomes\r\n\r\n")
        assert [lmtp.getreply()[0] for _ in to[1:]] == [250, 250]
    assert b.sink.wait_for("outcomes")[0].recipients == ["bob@b.example"]
    failed = [
        re.findall(rb"Final-Recipient: rfc822; (\S+)", dsn.content) for dsn in a.sink.wait_for("outcomes", 2)
    ]
    assert sorted(failed) == [[b"nobody@b.example"], [b"x%y@b.example"]]


@pytest.mark.parametrize("field", [b"", b"MT-Priority: 4\r\n", b"MT-Priority: 1\r\nMT-Priority: 2\r\n"])
@pytest.mark.parametrize("to", ["bob@b.example", "bob@d.example"], ids=["mule", "x400"])
def test_a_relay_without_the_parameter_gets_one_priority_field(pair, to, field):
    a, b = pair
    token = uuid.uuid4().hex
    send(a, to, field + f"Subject: {token}\r\n\r\n".encode(), "MT-PRIORITY=4", sender="sam@c.example")
    assert b.sink.wait_for(token)[0].message.get_all("MT-Priority") == ["4"]


def test_ping_and_probe_say_what_p_mul_can_tell(pair):
    a, b = pair
    assert ": deliverable" in a.run("probe", "bob@d.example").stdout
    wait_for(lambda: not a.queue(), "the Acks")
    assert "its last Ack came" in a.run("ping", "b").stdout
    assert "to a by MULE, which has no probes" in b.run("probe", "sam@a.example").stderr


def test_binary_mail_comes_in_chunks_and_is_encoded_for_the_relay(pair):
    a, b = pair
    header = b"Subject: chunks\r\nMIME-Version: 1.0\r\nContent-Type: application/octet-stream\r\n"
    body = bytes(range(256)) * 8 + b"\r\n.\r\n\n"
    content = header + b"Content-Transfer-Encoding: binary\r\n\r\n" + body
    with connect(a) as lmtp:
        assert lmtp.has_extn("CHUNKING") and lmtp.has_extn("BINARYMIME")
        lmtp.send(b"BDAT 6\r\nQUIT\r\n")  # refused, but its octets are no command
        assert lmtp.getreply()[0] == 503
        lmtp.mail("sam@a.example", ["BODY=BINARYMIME"])
        assert [lmtp.rcpt(to)[0] for to in ("bob@b.example", "eve@b.example")] == [250, 250]
        lmtp.send(b"BDAT 100\r\n%bBDAT %d LAST\r\n%b" % (content[:100], len(content) - 100, content[100:]))
        assert [lmtp.getreply()[0] for _ in range(3)] == [250] * 3
        lmtp.mail("sam@a.example", ["BODY=BINARYMIME"])
        lmtp.rcpt("bob@b.example")
        assert lmtp.docmd("DATA")[0] == 503
    (mail,) = b.sink.wait_for("chunks")
    assert (mail.message.get_content(), len(mail.recipients)) == (body, 2)


@pytest.mark.parametrize(
    ("sender", "to"), [("lost@a.example", "nobody@b.example"), ("lost@c.example", "nobody@d.example")]
)
def test_a_failure_comes_back_as_a_dsn_over_mule_and_over_p1(pair, sender, to):
    a, _ = pair
    send(a, to, b"Subject: lost\r\n\r\nHello\r\n", sender=sender)
    (dsn,) = a.sink.wait_for(sender)
    assert (dsn.sender, dsn.recipients) == ("", [sender])
    assert b"Status: 5.1.1" in dsn.content


def test_a_relay_gets_the_parameters_that_it_offers_and_we_report_for_one_without_dsn(tmp_path):
    link = loopback_link()
    with SmtpSink() as home, SmtpSink(extensions=("DELIVERBY", "MT-PRIORITY")) as ship:
        a, b = (
            join(Gateway(tmp_path, "a", home.port), link, "b"),
            join(Gateway(tmp_path, "b", ship.port), link, "a"),
        )
        with a, b:
            start_together(a, b)
            send(a, "bob@b.example", b"MT-Priority: -2\r\n\r\nsoon\r\n", "BY=5000;R", "NOTIFY=SUCCESS")
            seconds = re.fullmatch(
                r"<sam@a.example> MT-PRIORITY=-2 BY=(\d+);R", ship.wait_for("soon")[0].mail_from
            )[1]
            assert 4000 < int(seconds) <= 5000
            assert home.wait_for("Action: relayed")[0].recipients == ["sam@a.example"]


def test_the_demo_reaches_three_nodes():
    done = subprocess.run([COMMAND, "demo", "--multicast"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("has the chart") == 3
