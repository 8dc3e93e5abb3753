"""What a mail's header and SMTP parameters ask of X.400 (RFC 2156 5.1.5 to 5.1.7, Appendices A and C)."""

import re
from datetime import datetime

from x400milter.base.errors import AddressError
from x400milter.base.text import printable_ascii
from x400milter.mail import envelope as smtp
from x400milter.mail.header import Field, Header, make_field, one_line
from x400milter.mail.precedence import precedence_level
from x400milter.mail.priority import priority_in
from x400milter.mail.sevenbit import ascii_field
from x400milter.mixer.body.rules import Prohibitions
from x400milter.mixer.context import MixerContext
from x400milter.mixer.envelope.to_header import PRIORITY, PROHIBITION
from x400milter.mixer.field_list import FieldPool
from x400milter.mixer.heading.descriptors import sole_address
from x400milter.mixer.notation import parse_time
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import fault
from x400milter.x400.charset import stand_ins
from x400milter.x400.charset.printable import NOT_PRINTABLE, is_printable
from x400milter.x400.common import Extension, ORName, Priority
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.envelope import USUAL_RECIPIENT_FLAGS, MessageFlags, RecipientFlags
from x400milter.x400.p772.precedence import LEVELS, qualified_priority
from x400milter.x400.times import fits_utc_time

ENVID_CORRELATOR = "SMTP/NOTARY ENVID: "
_UB_CONTENT_IDENTIFIER = 16
_UB_CORRELATOR = 512
_UB_EXPANSIONS = 512
_UB_OPTION = 256
_ROUTINE = -2  # the MT-PRIORITY of a military message that says nothing of its urgency
_CODE = re.compile(r"\(([0-9]{1,3})\)")
_LABELLED_CODES = re.compile(rf"(?>[A-Za-z0-9\s-]*+{_CODE.pattern})++")

# X.411 wants an MTA report bit set even when the originator asks for no report.
NO_REPORT = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_NON_DELIVERY_REPORT
_ANY_REPORT = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_REPORT | RecipientFlags.ORIGINATOR_REPORT


def prohibitions_of(header: Header) -> Prohibitions:
    def prohibited(name: str) -> bool:
        return any(PROHIBITION.parse(field.value) for field in header.all(name))

    return Prohibitions(conversion=prohibited("Conversion"), loss=prohibited("Conversion-With-Loss"))


def message_flags(pool: FieldPool, envelope: smtp.Envelope, prohibitions: Prohibitions) -> MessageFlags:
    pool.read("Conversion", PROHIBITION.parse)
    no_return = pool.read("X400-Content-Return", PROHIBITION.parse) or pool.read(
        "Content-Return", PROHIBITION.parse
    )
    if envelope.ret:
        no_return = envelope.ret == "HDRS"
    wanted = {
        MessageFlags.DISCLOSE_RECIPIENTS: pool.read("Disclose-Recipients", PROHIBITION.parse) is False,
        MessageFlags.CONVERSION_PROHIBITED: prohibitions.conversion,
        MessageFlags.ALTERNATE_RECIPIENT_ALLOWED: not pool.read("Alternate-Recipient", PROHIBITION.parse),
        MessageFlags.RETURN_CONTENT: envelope.sender and not no_return,  # 5.2
    }
    return MessageFlags(sum(flag for flag, on in wanted.items() if on))


def priority(
    pool: FieldPool, header: Header, envelope: smtp.Envelope, p772: bool
) -> tuple[Priority, tuple[Extension, ...]]:
    """The envelope's priority, and its military qualifier if the mail has a precedence or is to be given
    one.
    """
    from_field = pool.read("Priority", PRIORITY.parse)
    level = priority_in(header, envelope)
    if precedence_level(header, ()) is None:
        level = level or (LEVELS[from_field] if from_field else None)
        if not p772:
            return _unqualified(level or 0), ()
    grade, qualifier = qualified_priority(_ROUTINE if level is None else level)
    return grade, (qualifier,)


def _unqualified(level: int) -> Priority:
    return Priority.URGENT if level > 0 else Priority.NON_URGENT if level < 0 else Priority.NORMAL


def usual_reports(pool: FieldPool, sender: str) -> RecipientFlags:
    """What the header asks for, which counts for each recipient without a NOTIFY."""
    generate, prevent = pool.take("Generate-Delivery-Report"), pool.take("Prevent-NonDelivery-Report")
    # JNT Mail: RFC 1327 Appendix B, section 4.
    acknowledge = pool.read("Acknowledge-To", lambda value: _is_address(value, sender) or None)
    if generate or acknowledge:
        return _ANY_REPORT
    return NO_REPORT if prevent else USUAL_RECIPIENT_FLAGS


def _is_address(value: str, address: str) -> bool:
    found = sole_address(value)
    return found is not None and found.lower() == address.lower()


def recipient_flags(recipient: smtp.Recipient, sender: str, usual: RecipientFlags) -> RecipientFlags:
    if not sender or "NEVER" in (recipient.notify or ()):
        return NO_REPORT
    if recipient.notify:
        return _ANY_REPORT if "SUCCESS" in recipient.notify else USUAL_RECIPIENT_FLAGS
    return usual


def with_delivery_report(flags: RecipientFlags) -> RecipientFlags:
    """The gateway asks as the originating MTA, so the sender still hears only what it has asked to hear."""
    return flags & ~RecipientFlags.MTA_NON_DELIVERY_REPORT | RecipientFlags.MTA_REPORT


def recipient_extensions(
    recipient: smtp.Recipient, address: ORAddress, context: MixerContext, now: datetime
) -> tuple[Extension, ...]:
    """ORCPT as a redirection, unless it only repeats the recipient, as those that Postfix adds do."""
    kind, _, text = (recipient.orcpt or "").partition(";")
    kind = kind.strip().lower()
    if kind not in ("rfc822", "x400") or text == recipient.address:
        return ()
    try:
        intended = ORAddress.from_text(text) if kind == "x400" else context.mapper.to_x400(text.strip())
    except AddressError:
        return ()
    if fault(intended) or intended.key == address.key:
        return ()
    step = mts.Redirection(ORName(intended), now, mts.RedirectionReason.ALIAS)
    return (mts.REDIRECTION_HISTORY.make((step,)),)


def content_identifier(pool: FieldPool, header: Header) -> str | None:
    for name in ("X400-Content-Identifier", "Content-Identifier"):
        if given := pool.read(name, lambda value: value if is_content_identifier(value) else None):
            return given
    subject = header.get("Subject")
    text = one_line(subject.text).strip()[: 4 * _UB_CONTENT_IDENTIFIER] if subject else ""
    text = NOT_PRINTABLE.sub("?", stand_ins.in_ascii(text).replace("\t", " "))
    return text[: _UB_CONTENT_IDENTIFIER - 3] + "..." if len(text) > _UB_CONTENT_IDENTIFIER else text or None


def is_content_identifier(text: str) -> bool:
    return 0 < len(text) <= _UB_CONTENT_IDENTIFIER and is_printable(text)


def correlator(header: Header, envelope: smtp.Envelope) -> list[Extension]:
    if envelope.envid:
        text = ENVID_CORRELATOR + printable_ascii(envelope.envid)
    else:
        fields = filter(None, map(header.get, ("Subject", "Message-ID", "Date", "To")))
        text = b"".join([_readable(field).to_bytes() for field in fields]).decode().rstrip()
    return [mts.CONTENT_CORRELATOR.make(text[:_UB_CORRELATOR])] if text else []


def _readable(field: Field) -> Field:
    return field if field.raw.isascii() else ascii_field(make_field(field.name, field.value[:_UB_CORRELATOR]))


def deadline(envelope: smtp.Envelope) -> datetime | None:
    """The time of a DELIVERBY that asks for the mail's return. X.400 has no deadline that only notifies."""
    by = envelope.deliver_by
    return by.deadline if by and by.mode == "R" and fits_utc_time(by.deadline) else None


def header_extensions(pool: FieldPool, prohibitions: Prohibitions, context: MixerContext) -> list[Extension]:
    """The envelope extensions for header fields whose services X.400 gained in 1988."""
    extensions = []
    pool.read("Conversion-With-Loss", PROHIBITION.parse)
    if prohibitions.loss:
        extensions.append(mts.CONVERSION_WITH_LOSS_PROHIBITED.make(True))
    if address := pool.read("Originator-Return-Address", lambda value: _or_address(value, context)):
        extensions.append(mts.ORIGINATOR_RETURN_ADDRESS.make(address))
    if latest := pool.read("Latest-Delivery-Time", parse_time):
        extensions.append(mts.LATEST_DELIVERY_TIME.make(latest))
    history = []
    for field in pool.take("DL-Expansion-History"):
        if step := _expansion(field.value, context):
            history.append(step)
        else:
            pool.add([field])
    if history:
        extensions.append(mts.DL_EXPANSION_HISTORY.make(tuple(reversed(history[:_UB_EXPANSIONS]))))
    return extensions


def delivery_method(pool: FieldPool) -> tuple[Extension, ...]:
    """The field of RFC 1148 and RFC 1327, as an extension for each recipient."""
    methods = pool.read("Requested-Delivery-Method", _methods)
    return (mts.REQUESTED_DELIVERY_METHOD.make(methods),) if methods else ()


def _methods(value: str) -> tuple[int, ...] | None:
    codes = tuple(map(int, _CODE.findall(value))) if _LABELLED_CODES.fullmatch(value) else ()
    return codes if any(codes) and max(codes) <= _UB_OPTION else None


def _or_address(mailbox: str, context: MixerContext) -> ORAddress | None:
    try:
        return context.mapper.to_x400(sole_address(mailbox) or "", role="heading")
    except AddressError:
        return None


def _expansion(value: str, context: MixerContext) -> mts.Expansion | None:
    mailbox, _, date = value.rstrip("; ").rpartition(";")
    time = parse_time(date)
    address = _or_address(mailbox.strip(), context) if time else None
    return mts.Expansion(ORName(address), time) if address and time else None
