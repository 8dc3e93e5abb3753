"""Mail to and from MULE peers. It is wrapped and unwrapped, and never converted."""

from datetime import datetime

from msgspec.structs import replace

from x400milter.base.limits import WIDEST_LIMITS, Limits
from x400milter.engine import history
from x400milter.engine.smtp.relay import Relay
from x400milter.link.messages import Delivered
from x400milter.mail.envelope import Mail
from x400milter.mail.header import read_header
from x400milter.mail.mule import Payload, read_stored, write_stored
from x400milter.mail.priority import priority_of
from x400milter.mixer.size_checks import within_size
from x400milter.runtime.offload import offload_conversion


def message_id_of(mail: Mail, limits: Limits) -> str:
    field = read_header(mail.content, limits)[0].get("Message-ID")
    return field.value if field else ""


def to_mule(mail: Mail, limits: Limits, now: datetime) -> bytes:
    """Raises Refused, or LimitExceeded."""
    # Postfix declares no body for mail from its sendmail command, and a MULE peer may rely on the word.
    body = mail.envelope.body if mail.content.isascii() or mail.envelope.body == "BINARYMIME" else "8BITMIME"
    envelope = replace(mail.envelope, body=body, priority=priority_of(mail, limits))
    return within_size(write_stored(Payload(Mail(envelope, mail.content)), now), "MULE", limits)


async def deliver_mule(content: bytes, relay: Relay) -> Delivered:
    payload = await offload_conversion(lambda: read_stored(content), len(content))
    message_id = message_id_of(payload.mail, WIDEST_LIMITS)
    seen = history.as_mail(payload.mail)
    outcomes = await relay.send(payload.mail)
    return Delivered(dict(zip(payload.positions, outcomes, strict=True)), message_id, as_mail=seen)
