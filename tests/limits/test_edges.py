"""Messages at a limit: what we write we can read, and what outgrows a limit fails once and for all."""

import pytest
from msgspec.structs import replace

from tests.support import mixer, x400_values
from tests.support.agent import core, message, send_next
from tests.support.bodies import attachment
from tests.support.gateway import Gateway
from tests.support.smtp_sink import SmtpSink
from x400milter.asn1 import ber
from x400milter.base.failure import Diagnostic
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.directory.mapping.context import open_context
from x400milter.engine.delivery import DeliveryToMail
from x400milter.engine.smtp.relay import Relay
from x400milter.engine.submission import Submission
from x400milter.link.messages import Deliver, Reachable
from x400milter.mail import mime
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.mule import Payload, write_stored
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p2.body import BilaterallyDefined

SIZE = 10_000
ENVELOPE = Envelope("bob@b.example", (Recipient("ann@a.example"),))
SMALL_SITE = replace(mixer.CONTEXT, limits=Limits(message_size=SIZE))
LEVELS = {
    "multipart": lambda inner, n: (
        b"Content-Type: multipart/mixed; boundary=%d.\r\n\r\n--%d.\r\n%b\r\n--%d.--\r\n" % (n, n, inner, n)
    ),
    "forward": lambda inner, n: (
        b"Content-Type: message/rfc822\r\n\r\nFrom: a@b.example\r\nDelivery-Date: 2 Mar 2026 12:00 +0000\r\n"
        b"X400-Originator: a@b.example\r\nX400-Recipients: c@b.example\r\nMIME-Version: 1.0\r\n" + inner
    ),
}


def indefinite(tag, inside):
    return (
        bytes([tag, 0x80]) + b"".join(inside) + b"\0\0" if isinstance(inside, list) else ber.tlv(tag, inside)
    )


@pytest.mark.parametrize("profile", [DEFAULT_PROFILE, Profile(p772="always"), Profile(standard="1984")])
@pytest.mark.parametrize("level", LEVELS)
def test_the_deepest_mail_comes_back_even_with_indefinite_lengths(level, profile):
    entity = attachment("application/pdf", "a.pdf", b"the order")
    for number in range(DEFAULT_LIMITS.mime_depth):
        entity = LEVELS[level](entity, number)
    header, _, body = entity.partition(b"\r\n\r\n")
    sent = mixer.sent(b"MIME-Version: 1.0\r\n" + header, profile, body=body)
    for content in (sent.content, x400_values.respell(sent.content, indefinite)):
        back = mime.parse(mixer.delivered(replace(sent, content=content), profile).content)
        assert b"the order" in [part.decoded() for part in back.walk()]


@pytest.mark.parametrize("form", ["x400", "mule"])
async def test_a_mail_that_outgrows_the_limit_never_reaches_the_agent(form):
    mail = Mail(ENVELOPE, (b"\r\n" + (b"x" * 70 + b"\r\n") * 200)[: SIZE - 2] + b"\r\n")
    [outcome] = await Submission(SMALL_SITE, link=None).submit(mail, [Reachable("b", form=form)])
    assert outcome.status == "5.3.4" and "limits.message_size" in outcome.text


async def deliver(folder, form, content, **limits):
    with SmtpSink() as sink:
        gateway = Gateway(folder, "a", sink.port)
        gateway.settings["limits"] = limits
        config = gateway.config()
        relay = Relay(config.mail, "gw", config.limits)
        done = await DeliveryToMail(config, open_context(config), relay, None).deliver(
            Deliver("Q", form), content
        )
        relay.close()
    return done.outcomes[0].failure, len(sink.received)


@pytest.mark.parametrize("size", [SIZE - 1000, SIZE - 100, SIZE + 1000])
async def test_a_queued_message_that_is_too_big_as_mail_fails_for_good(tmp_path, size):
    """By its base64, by the trace that the agent added, or by a limit that was lowered since."""
    apdu = message("ann@a", content=mixer.content(body=(BilaterallyDefined(bytes(size)),)))
    failure, sent = await deliver(tmp_path, "x400", encode_apdu(apdu), message_size=SIZE)
    assert (failure.status, sent) == ("5.3.4", 0) and "limits.message_size" in failure.text


async def test_mule_mail_whose_header_has_outgrown_the_limit_is_sent_once(tmp_path):
    stored = write_stored(Payload(Mail(ENVELOPE, b"A: b\r\n" * 200 + b"\r\n")), mixer.NOW)
    failure, sent = await deliver(tmp_path, "mule", stored, header_size=1024)
    assert (failure, sent) == (None, 1)


def test_a_report_leaves_out_returned_content_that_would_make_it_too_big():
    returned = mixer.content(body=(BilaterallyDefined(bytes(SIZE - 2000)),))
    report = replace(x400_values.REPORT, returned_content=returned, extensions=())
    assert len(to_mail(report, mixer.CONTEXT, DEFAULT_PROFILE, mixer.NOW).mail.content) > SIZE
    assert len(to_mail(report, SMALL_SITE, DEFAULT_PROFILE, mixer.NOW).mail.content) < SIZE


@pytest.mark.parametrize(
    ("content", "limit"),
    [(ber.tlv(0x24, b"\x04\x00" * 2000), "ber_values"), (b"\x24\x80" * 300 + bytes(600), "ber_depth")],
    ids=["segments", "nesting"],
)
async def test_the_agent_sets_aside_an_apdu_that_it_may_not_read(tmp_path, content, limit):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b")
    gateway.settings["limits"] = {"ber_values": 1000}
    envelope, _ = ber.children(ber.parse(encode_apdu(message("ann@a"))))
    async with core(gateway) as qmgr:
        await qmgr.accept(ber.tlv(0xA0, envelope.raw, content), "b")
        [kept] = qmgr.messages()
    assert kept.recipients[0].state == "aside" and f"limits.{limit}" in kept.recipients[0].last_error


async def test_the_agent_reports_on_too_many_recipients(tmp_path):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b")
    gateway.settings["limits"] = {"recipients": 2}
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("al@a", "ann@a", "amy@a")), "b")
        report = await send_next(qmgr, "b")
    assert [one.outcome.diagnostic for one in report.recipients] == [Diagnostic.TOO_MANY_RECIPIENTS] * 3
