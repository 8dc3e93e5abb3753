"""MULE behind a real Postfix, set up as the manual says. The partner's gateway plays the ship."""

from smtplib import LMTP

import pytest

from tests.support.mail_site import SENDER, converse, mail_site, new_mail
from tests.support.postfix import Postfix

RADIO = """
[pmul]
node_id = "192.0.2.{us}"
interface = "127.0.0.{us}"
group = "239.1.2.3"

[peer.radio]
protocol = "mule"
node_id = "192.0.2.{other}"
address = "127.0.0.{other}"
routes = ["{route}"]
"""
MIME = b"MIME-Version: 1.0\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: 8bit\r\n"
BODY = ".\r\nGrüße £100\r\n".encode()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with mail_site(tmp_path_factory.mktemp("mule"), Postfix, RADIO.format(us=2, other=1, route="*")) as site:
        site.connect("--milter check")
        with site.machine.path("/etc/x400milter/x400milter.toml").open("a") as config:
            config.write(RADIO.format(us=1, other=2, route="partner.example"))
        site.mta.route_to_x400("partner.example")
        site.start("agent", "engine")
        yield site


def send_from_ship(site, to, content, **options):
    with site.machine.network():
        lmtp = LMTP("127.0.0.1", 2424, "client", timeout=60)
    with lmtp:
        assert converse(lmtp, "bob@partner.example", [to], content, **options)[-1].startswith("250")


def test_mail_reaches_the_ship_unconverted(site):
    token, mail = new_mail(MIME + b"MT-Priority: 4\r\n", BODY)
    site.send(["bob@partner.example"], mail, mail_options="BODY=8BITMIME")
    (arrived,) = site.partner.wait_for(token)
    assert (arrived.sender, arrived.recipients) == (SENDER, ["bob@partner.example"])
    assert arrived.content.endswith(mail)
    trace = arrived.message.get_all("Received")
    assert ("with MULE" in trace[0], "Postfix" in trace[-1], len(trace)) == (True, True, 3)


@pytest.mark.parametrize(
    ("to", "notify", "news"), [("unknown", "FAILURE", "Status: 5.1.1"), ("bob", "SUCCESS", "Action: relayed")]
)
def test_the_ships_dsn_comes_back_through_postfix(site, to, notify, news):
    token, mail = new_mail()
    site.send([f"{to}@partner.example"], mail, mail_options="ENVID=E1", rcpt_options=f"NOTIFY={notify}")
    (dsn,) = site.internet.wait_for(token)
    assert (dsn.sender, dsn.recipients) == ("", [SENDER])
    for expected in (news, "Original-Envelope-Id: E1", "Reporting-MTA: dns; gw.partner.example"):
        assert expected.encode() in dsn.content


def test_the_ships_mail_passes_postfix_with_its_priority(site):
    token, mail = new_mail(MIME, BODY)
    send_from_ship(site, SENDER, mail, mail_options="BODY=8BITMIME MT-PRIORITY=4")
    (arrived,) = site.internet.wait_for(token)
    assert arrived.content.endswith(b"\r\n\r\n" + BODY)
    assert arrived.message.get_all("MT-Priority") == ["4"]


@pytest.mark.parametrize(("to", "status"), [("unknown@example.org", "5.1.1"), ("x@far.example", "5.7.1")])
def test_a_failure_ashore_is_reported_to_the_ship(site, to, status):
    token, mail = new_mail()
    send_from_ship(site, to, mail)
    (dsn,) = site.partner.wait_for(token)
    assert (dsn.sender, dsn.recipients) == ("", ["bob@partner.example"])
    assert f"Status: {status}".encode() in dsn.content
    assert not site.internet.holding(token)
