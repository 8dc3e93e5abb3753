"""From an APDU to an outcome for each of its recipients."""

from datetime import UTC, datetime

import pytest
from msgspec.structs import asdict, replace

from tests.support.gateway import Gateway
from tests.support.smtp_sink import SmtpSink
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.directory.mapping.context import open_context
from x400milter.engine import delivery
from x400milter.engine.smtp.relay import Relay
from x400milter.link.messages import Deliver
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1 import envelope as x411
from x400milter.x400.p1.apdu import encode_apdu


@pytest.fixture
def sink():
    with SmtpSink(replies={"<gone@": "550 5.1.1 gone", "<full@": "452 4.2.2 full"}) as sink:
        yield sink


@pytest.fixture
def config(tmp_path, sink):
    return Gateway(tmp_path, "a", sink.port).config()


def message_to(config, *addresses):
    mail = Mail(Envelope("x@b.example", tuple(map(Recipient, addresses))), b"Subject: x\r\n\r\nx\r\n")
    return to_x400(mail, open_context(config), DEFAULT_PROFILE, datetime.now(UTC)).apdus[0].apdu


async def deliver(config, apdu):
    relay = Relay(config.mail, "gw", config.limits)
    done = await delivery.DeliveryToMail(config, open_context(config), relay, None).deliver(
        Deliver("Q1", "x400"), encode_apdu(apdu)
    )
    relay.close()
    return {position: one.failure and one.failure.status for position, one in done.outcomes.items()}


async def test_outcomes_keep_their_positions_and_nothing_loops(config, sink):
    back_to_x400 = "/S=x/O=y/ADMD=z/C=FR/@gw-a.example"
    message = message_to(
        config, "other@a.example", "gone@a.example", back_to_x400, "ok@a.example", "full@a.example"
    )
    first, *rest = message.recipients
    not_ours = replace(first, flags=first.flags & ~x411.RecipientFlags.RESPONSIBILITY)
    outcomes = await deliver(config, replace(message, recipients=(not_ours, *rest)))
    assert outcomes == {1: "5.1.1", 2: "5.4.6", 3: None, 4: "4.2.2"}
    assert [mail.recipients for mail in sink.received] == [["ok@a.example"]]


async def test_a_probe_needs_no_smtp(config, sink):
    fields = asdict(message_to(config, "ok@a.example"))
    probe = x411.Probe(**{name: fields[name] for name in x411.Envelope.__struct_fields__})
    assert await deliver(config, probe) == {0: None}
    assert sink.connections == 0


async def test_bad_content_is_permanent_and_a_bug_is_not(config, monkeypatch):
    message = message_to(config, "ok@a.example")
    assert (await deliver(config, replace(message, content=b"\xa0\x7f")))[0].startswith("5.")
    monkeypatch.setattr(delivery, "to_mail", lambda *_: 1 / 0)
    assert await deliver(config, message) == {0: "4.3.0"}
