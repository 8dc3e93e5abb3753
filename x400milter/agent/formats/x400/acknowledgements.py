"""Matches an ATS message of the priority SS with its receipts (ICAO Doc 9880 4.4.2.2.7, 4.4.3.3)."""

from x400milter.agent.queue.model import answer_key
from x400milter.amhs.addresses import AftnAddresses
from x400milter.base.errors import DecodeError
from x400milter.x400.common import ContentType, ORName, Priority
from x400milter.x400.p1.envelope import Message, Probe
from x400milter.x400.p2.content import MESSAGE, NOTIFICATION, decode_content
from x400milter.x400.p2.heading import IPMIdentifier, Notifications
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p2.ipn import IPN, Receipt

USUALLY_DUE_WITHIN = 300.0  # seconds

_LONGEST_RECEIPT = 65_536
_WITHOUT_TABLES = AftnAddresses()


def _content(message: Message, tag: int) -> IPM | IPN | None:
    is_interpersonal = message.content_type in (ContentType.IPM_1984, ContentType.IPM_1988)
    if not is_interpersonal or message.content[:1] != bytes([tag]):
        return None
    try:
        return decode_content(message.content)
    except DecodeError:
        return None


def _who(name: ORName | None) -> str:
    """An AFTN gateway makes a receipt's addresses by its own tables, which may have the other scheme."""
    return (_WITHOUT_TABLES.of(name.address) or name.address.key) if name else ""


def receipt_key(subject: IPMIdentifier, recipient: ORName) -> str:
    return answer_key("receipt", _who(subject.user), subject.local.strip(), _who(recipient))


def to_be_acknowledged(apdu: Message | Probe) -> IPMIdentifier | None:
    """The identifier of an ATS message that asks for receipts. Only SS is urgent (3.1.2.3.1)."""
    ipm = _content(apdu, MESSAGE) if isinstance(apdu, Message) and apdu.priority == Priority.URGENT else None
    if isinstance(ipm, IPM) and any(
        Notifications.RECEIPT in one.notifications for one in ipm.heading.recipients
    ):
        return ipm.heading.this_ipm
    return None


def receipt_keys(apdu: Message | Probe) -> list[str]:
    """None for a notification of non-receipt: nobody has read the message, so it still needs attention."""
    if not isinstance(apdu, Message) or len(apdu.content) > _LONGEST_RECEIPT:
        return []
    ipn = _content(apdu, NOTIFICATION)
    if not (isinstance(ipn, IPN) and isinstance(ipn.outcome, Receipt)):
        return []
    named = [one.name for one in (ipn.originator, ipn.intended_recipient) if one and one.name]
    return sorted({receipt_key(ipn.subject_ipm, name) for name in named or [apdu.originator]})
