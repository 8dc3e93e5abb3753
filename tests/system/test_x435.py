"""An order in X.435 and each of its notifications, through two running gateways."""

import pytest

from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over
from tests.support.smtp_sink import SmtpSink
from tests.support.x435 import UNB, mdn, multipart, part


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Only a is told that its partner reads X.435. So b must know from each MDN itself what it becomes."""
    folder = tmp_path_factory.mktemp("x435") / "pair"
    with (
        SmtpSink() as home,
        SmtpSink() as far,
        Gateway(folder, "a", home.port) as a,
        Gateway(folder, "b", far.port) as b,
    ):
        link(a, b)
        a.settings["peer"]["b"]["profile"] = {"audience": "edi", "edi_body": "x435"}
        a.home, b.home = home, far
        yield a.start(), b.start()


@pytest.mark.parametrize(
    ("token", "said", "fields", "arrives"),
    [
        ("accept", "processed", (), {"Disposition": "; processed"}),
        (
            "refuse",
            "processed/error",
            ("X400-EDI-Reason: user 9",),
            {"Disposition": "; deleted/error", "Error": "no bilateral agreement"},
        ),
        (
            "forward",
            "dispatched",
            ("X400-EDI-Forwarded-To: rfc822; eve@b.example",),
            {"Disposition": "; dispatched", "X400-EDI-Forwarded-To": "eve@b.example"},
        ),
    ],
)
def test_an_order_and_its_notification(pair, token, said, fields, arrives):
    a, b = pair
    # Too long for X.435, so that the history must give it back.
    msg_id, octets = f"<{token}-{'x' * 60}@a.example>", UNB.replace(b"4711", token.encode())
    header = f"From: ann@a.example\r\nMessage-ID: {msg_id}\r\nDisposition-Notification-To: ann@a.example\r\n"
    plan = part("application/pdf", b"%PDF", "Content-Disposition: attachment; filename=plan.pdf")
    assert hand_over(a, header.encode() + multipart(part("application/EDIFACT", octets), plan))[0] == 250

    (order,) = b.home.wait_for(f"ORDERS {token}")
    assert order.message["X400-Content-Type"] == "EDI (35)"
    assert [one.get_content() for one in order.message.iter_parts()] == [octets, b"%PDF"]
    assert order.message["Disposition-Notification-To"] == "ann@a.example"

    answer = mdn(order.message["Message-ID"].strip(), said, *fields, author="bob@b.example")
    assert hand_over(b, answer, sender="", to="ann@a.example")[0] == 250
    (notification,) = a.home.wait_for(msg_id)
    assert notification.message["X400-Content-Type"] == "EDI (35)"
    report = notification.message.get_payload(1).get_payload(0)
    assert report["Original-Message-ID"].strip() == msg_id
    assert {name: report[name][-len(end) :] for name, end in arrives.items()} == arrives
    assert "SESAME" not in a.log() + b.log()
