"""The SMTP envelope of a message from X.400 (RFC 2156 4.6.2.1 and Appendix A 3.2)."""

from collections.abc import Sequence

from x400milter.mail import envelope as smtp
from x400milter.mail.header import Header
from x400milter.mail.precedence import precedence_level
from x400milter.mixer.notation import format_mts_identifier
from x400milter.x400.p1.envelope import Message, MessageFlags, Recipient, RecipientFlags
from x400milter.x400.p1.mts_extensions import REDIRECTION_HISTORY
from x400milter.x400.p772.precedence import PRIORITY_QUALIFIER, mt_priority

ENVID_PREFIX = "X400-MTS-Identifier: "
_NEVER: frozenset[smtp.Notify] = frozenset({"NEVER"})


def to_recipient(recipient: Recipient, address: str) -> smtp.Recipient:
    history = REDIRECTION_HISTORY.get(recipient.extensions)
    return smtp.Recipient(
        address, _notify(recipient.flags), f"x400;{history[0].name.address}" if history else None
    )


def _notify(flags: RecipientFlags) -> frozenset[smtp.Notify]:
    # X.400's request for a report covers failure too, which SUCCESS alone would silence.
    if RecipientFlags.ORIGINATOR_REPORT in flags:
        return frozenset({"SUCCESS", "FAILURE"})
    return frozenset({"FAILURE"}) if RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT in flags else _NEVER


def wants_no_reports(recipients: Sequence[smtp.Recipient]) -> bool:
    return all(recipient.notify == _NEVER for recipient in recipients)


def _priority(message: Message, header: Header, recipients: Sequence[smtp.Recipient]) -> int | None:
    """Without its qualifier the envelope tells only three of the six precedences apart."""
    if PRIORITY_QUALIFIER.get(message.extensions) is not None:
        return mt_priority(message)
    level = precedence_level(header, (recipient.address for recipient in recipients))
    return mt_priority(message) or None if level is None else level


def to_mail(
    message: Message,
    sender: str,
    recipients: Sequence[smtp.Recipient],
    header: Header,
    content: bytes,
) -> smtp.Mail:
    """`header` is that of `content`."""
    envelope = smtp.Envelope(
        sender,
        tuple(recipients),
        envid=ENVID_PREFIX + format_mts_identifier(message.identifier),
        ret="FULL" if MessageFlags.RETURN_CONTENT in message.flags else "HDRS",
        body=None if content.isascii() else "8BITMIME",
        priority=_priority(message, header, recipients),
    )
    return smtp.Mail(envelope, content)
