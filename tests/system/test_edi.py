"""EDI through running gateways, and docs/edi.md followed to the letter."""

import json
import re
import smtplib
import subprocess

import pytest

from tests.support.bodies import attachment, multipart, part
from tests.support.edi import EDI_BODIES, PASSWORD, can_hold, media_type, order, samples
from tests.support.environment import COMMAND, wait_for
from tests.support.gateway import Gateway, link, prefix
from tests.support.letters import hand_over
from tests.support.mail_site import converse, mail_site, manual_commands
from tests.support.postfix import Postfix
from tests.support.smtp_sink import SmtpSink

FORMS = {form: {"edi_body": form} for form in EDI_BODIES} | {
    f"old{form}": {"edi_body": form, "standard": "1984"} for form in ("bp14", "ia5")
}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Gateway a reaches b as one peer for each form, at the domain FORM.b.example."""
    folder = tmp_path_factory.mktemp("edi") / "pair"
    with (
        SmtpSink() as home,
        SmtpSink(extensions=("8BITMIME",), replies={"^RCPT TO:<nobody": "550 5.1.1 unknown"}) as far,
        Gateway(folder, "a", home.port) as a,
        Gateway(folder, "b", far.port) as b,
    ):
        link(a, b)
        for form, profile in FORMS.items():
            a.settings["peer"][form] = a.settings["peer"]["b"] | {
                "mta_name": "b",
                "routes": [f"/O={form}{prefix('b')}"],
                "originators": [prefix("b")],
                "profile": {"audience": "edi", **profile},
            }
        b.settings["mail"]["domains"] += [f"{form}.b.example" for form in FORMS]
        a.home, b.home = home, far
        yield a.start(), b.start()


def mail(token, *parts):
    header = f"From: ann@a.example\r\nSubject: {token}\r\nMessage-ID: <{token}@a.example>\r\n".encode()
    return header + multipart("mixed", part("text/plain", b"Dear all,\r\n"), *parts)


def file(octets):
    return attachment("application/octet-stream", "export.dat", octets)


def tracked(gateway, what):
    return json.loads(gateway.run("track", what, "--json").stdout or "[]")


def history(gateway, what):
    return [
        f"{step['event']} {step['detail']}"
        for message in tracked(gateway, what)[:1]
        for step in message["recipients"][0]["events"]
    ]


def settle(*gateways):
    wait_for(lambda: not any(one.queue() for one in (*gateways, *gateways)), "the queues to empty")


@pytest.mark.parametrize("form", FORMS)
def test_every_sample_crosses_with_the_same_octets(pair, form):
    a, b = pair
    sent = {}
    for number, octets in enumerate(samples().values()):
        token = f"{form}-{number}-sample"
        code, text = hand_over(a, mail(token, file(octets)), to=f"orders@{form}.b.example")
        if can_hold(FORMS[form]["edi_body"], octets):
            assert code == 250, text
            sent[token] = octets
        else:
            assert (code // 100, text[:5], "8-bit" in text) == (5, "5.6.3", True)
    settle(a, b)
    arrived = [one.message for one in b.home.received if one.recipients == [f"orders@{form}.b.example"]]
    assert sorted((one.get_content_type(), one.get_content()) for one in arrived) == sorted(
        (media_type(octets), octets) for octets in sent.values()
    )
    assert all(one.get_filename() for one in arrived)


@pytest.mark.parametrize("form", ["bp14", "oldia5", "x435"])
def test_both_gateways_track_an_order_and_only_who_asks_gets_a_dsn(pair, form):
    a, b = pair
    to, quiet, asked = f"buyer@{form}.b.example", f"Q{form}", f"A{form}"
    assert hand_over(a, mail(quiet, file(order(quiet))), to=to)[0] == 250
    with smtplib.LMTP("127.0.0.1", a.lmtp_port, "mta.example") as lmtp:
        converse(lmtp, "ann@a.example", [to], mail(asked, file(order(asked))), rcpt_options="NOTIFY=SUCCESS")
    [dsn] = a.home.wait_for(asked)
    assert (b"Action: delivered" in dsn.content, dsn.message["X400-Content-Identifier"]) == (True, asked)
    settle(a, b)
    assert a.home.holding(quiet) == []
    here, there = history(a, quiet), history(b, quiet)
    assert "converted and left behind: a cover note" in here
    assert (here[-1].startswith("delivery report"), there[1].startswith("delivered")) == (True, True)
    shown = [one.log() + json.dumps(tracked(one, quiet)) for one in pair]
    assert PASSWORD.decode() not in "".join(shown) + b.home.holding(quiet)[0].content.decode()


def test_several_interchanges_go_once_each_or_not_at_all(pair):
    a, b = pair
    orders = [order(f"M{number}") for number in range(3)]
    unfit = mail("unfit", *map(file, orders), file(order("M9", name=b"\xfc")))
    assert hand_over(a, unfit, to="many@ia5.b.example")[1].startswith("5.6.3")
    assert tracked(a, "M0") == []
    for _ in ("the first try", "the MTA's retry"):
        assert hand_over(a, mail("many", *map(file, orders)), to="many@ia5.b.example")[0] == 250
    settle(a, b)
    assert sorted(one.message.get_content() for one in b.home.holding("Subject: many")) == orders
    assert [step.split()[0] for step in history(a, "M2")].count("delivery") == 1

    assert hand_over(a, mail("lost", *map(file, orders[:2])), to="nobody@ia5.b.example")[0] == 250
    bounces = [one.message for one in a.home.wait_for("nobody", 2)]
    assert sorted((one["X400-Content-Identifier"], one["In-Reply-To"].strip()) for one in bounces) == [
        ("M0", "<lost@a.example>"),
        ("M1", "<lost@a.example>"),
    ]


def test_the_demo_shows_an_order_and_its_delivery_report():
    shown = subprocess.run([COMMAND, "demo", "--edi"], capture_output=True, text=True, check=True).stdout
    assert (shown.count("ok: "), "transferred, delivery report" in shown) == (3, True)


def test_the_manual_from_a_partners_sheet_to_a_tracked_order(tmp_path):
    page, octets = "edi.md", order("2722166169492")  # the reference that the manual tracks
    with mail_site(tmp_path, Postfix, site_port=102) as site:
        machine = site.machine

        def saved(folder):
            return [path.read_bytes() for path in machine.path(f"/var/spool/edi/{folder}").iterdir()]

        with site.mta.reloading():
            machine.sh(manual_commands("getting-started.md", "Connect"))
        machine.sh(manual_commands("getting-started.md", "Without systemd"))
        log = machine.path("/var/log/x400milter.log")
        wait_for(lambda: log.exists() and "connected to the local agent" in log.read_text(), "the gateway")
        machine.sh("echo 127.0.0.1 mta.partner.example >>/etc/hosts; echo what it presents >partner.password")
        with site.mta.reloading():
            said = machine.sh(manual_commands(page, "Add the partner").replace(":102", ":10102"))
        sheet = dict(re.findall(r"(?m)^(.+?): +(.*)", said))
        profile = manual_commands(page, "Add the partner", "toml")
        assert profile in machine.path("/etc/x400milter/x400milter.toml").read_text()
        theirs = "/run/partner/x400milter.toml"
        machine.sh(f"sed -i 's/what we present/{sheet['Our password']}/' {theirs}")
        machine.sh(f"x400milter config reload -c {theirs}")
        with site.mta.reloading():
            machine.sh(manual_commands(page, "Files out") + manual_commands(page, "Files in"))
        assert "no problems" in machine.sh("x400milter config check")

        machine.path("/run/order.edi").write_bytes(octets)
        send, track = manual_commands(page, "Send an order and track it").splitlines()
        machine.sh(send)
        assert site.partner.wait_for("Subject: EDI")[0].message.get_content() == octets
        wait_for(lambda: "delivery report" in machine.sh(track), "the delivery report")

        invoice = order(name=b"M\xfcller")
        assert site.send_from_partner(sheet["That user in X.400"], mail("in", file(invoice)))[-1][:3] == "250"
        wait_for(lambda: saved("in"), "the partner's file")
        machine.sh(send.replace("orders@", "unknown@"))
        wait_for(lambda: saved("other"), "the bounce")
        assert (saved("in"), b"5.1.1" in saved("other")[0]) == ([invoice], True)
        assert site.send(["edi@example.org"], mail("x", file(invoice)), client="127.0.0.2")[0][:3] == "554"
