"""An interpersonal notification as mail: the text of RFC 2156 5.3.5, within an MDN (RFC 8098)."""

from collections.abc import Iterator, Sequence

from x400milter.base.errors import DecodeError, Refused
from x400milter.base.profile import Profile
from x400milter.base.text import printable
from x400milter.mail import mime_writer
from x400milter.mail.address import Mailbox
from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mail.mdn import Disposition, write_mdn
from x400milter.mail.mime_writer import MimeBody
from x400milter.mail.report import typed_mail_address
from x400milter.mail.words import decode_words
from x400milter.mixer.context import MixerContext
from x400milter.mixer.envelope.to_header import to_field
from x400milter.mixer.heading.descriptors import mail_address, to_mailbox
from x400milter.mixer.identifiers import to_msg_id, to_reference
from x400milter.mixer.ipm.to_mail import IPMToMail
from x400milter.mixer.ipn.advices import describe_advices
from x400milter.mixer.ipn.from_mdn import DISCARD_MODIFIERS
from x400milter.mixer.notation import format_labelled, format_oid
from x400milter.mixer.original_ids import OriginalIds
from x400milter.mixer.report.fields import types_text
from x400milter.mixer.report.text import content_return
from x400milter.mixer.report.to_dsn import text_with_original
from x400milter.x400.common import Extension
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p2.heading import ORDescriptor
from x400milter.x400.p2.ipn import (
    IPN,
    DiscardReason,
    NonReceipt,
    NonReceiptReason,
    OtherNotification,
    Receipt,
)
from x400milter.x400.p2.ipn_advices import Absence, Advice, read_advice

_SUBJECT = "X.400 Inter-Personal Notification"
_DISCARD_REASONS: dict[int | None, str] = {
    None: "None was given",
    DiscardReason.EXPIRED: "Expired",
    DiscardReason.OBSOLETED: "Obsoleted",
    DiscardReason.SUBSCRIPTION_TERMINATED: "User Subscription Terminated",
    DiscardReason.DELETED: "IPM Deleted",
}


def _lines(ipn: IPN, recipient: str, advice_lines: Sequence[str], returns_content: bool) -> Iterator[str]:
    """The text for a person, in the ipn-body-format of RFC 2156 5.3.5."""
    outcome = ipn.outcome
    yield f"Your message to: {recipient}"
    if isinstance(outcome, Receipt):
        yield from (f"was received at {format_date(outcome.time)}", "")
        yield f"This notification was generated {'Automatically' if outcome.automatic else 'Manually'}"
        if outcome.supplementary_information:
            yield from ("The following extra information was given:", outcome.supplementary_information)
    elif advice_lines:
        yield from ("was answered automatically.", *advice_lines)
    elif not isinstance(outcome, NonReceipt):
        yield "caused a notification of a kind that has no form in Internet mail."
    elif outcome.reason == NonReceiptReason.AUTO_FORWARDED:
        yield "was automatically forwarded."
        if outcome.auto_forward_comment:
            yield from ("The following comment was made:", f"  {outcome.auto_forward_comment}")
    else:
        reason = _DISCARD_REASONS.get(outcome.discard_reason) or format_labelled(outcome.discard_reason or 0)
        yield f"was discarded for the following reason: {reason}"
    if types := types_text(ipn.conversion_types):
        yield from ("", f"The following information types were converted: {types}")
    if isinstance(outcome, NonReceipt):
        yield from ("", content_return(returns_content))


def _advices(ipn: IPN, context: MixerContext) -> tuple[list[Advice], list[Extension]]:
    """The advices that a notification gives, and its other extensions."""
    advices, others = [], list(ipn.extensions)
    for extension in ipn.outcome.extensions:
        if isinstance(ipn.outcome, OtherNotification) and (advice := read_advice(extension, context.limits)):
            advices.append(advice)
        else:
            others.append(extension)
    return advices, others


def _subject(ipn: IPN, advices: Sequence[Advice]) -> str:
    if advices:
        return f"{_SUBJECT} ({'absence' if isinstance(advices[0], Absence) else 'change of address'})"
    return f"{_SUBJECT} (failure)" if isinstance(ipn.outcome, NonReceipt) else _SUBJECT


def _returned(ipn: IPN, context: MixerContext, profile: Profile, ids: OriginalIds) -> MimeBody | None:
    if not isinstance(ipn.outcome, NonReceipt) or ipn.outcome.returned_ipm is None:
        return None
    ipm = ipn.outcome.returned_ipm
    try:
        return mime_writer.message(IPMToMail(context, profile, ids=ids).whole(ipm))
    except DecodeError, Refused:
        return None  # the sender has the original, and has only this to learn what became of it


def _typed(descriptor: ORDescriptor | None, context: MixerContext) -> str | None:
    address = mail_address(descriptor.name, context.mapper) if descriptor and descriptor.name else None
    return typed_mail_address(address) if address else None


def _disposition(
    ipn: IPN, outcome: Receipt | NonReceipt, author: ORDescriptor, context: MixerContext, ids: OriginalIds
) -> Disposition:
    modifiers: tuple[str, ...] = ()
    if isinstance(outcome, Receipt):
        kind, automatic = "displayed", outcome.automatic
    elif outcome.reason == NonReceiptReason.AUTO_FORWARDED:
        kind, automatic = "dispatched", True
    else:
        kind, automatic = "deleted", outcome.discard_reason != DiscardReason.DELETED
        modifiers = tuple(word for word, code in DISCARD_MODIFIERS.items() if code == outcome.discard_reason)
    return Disposition(
        type=kind,
        automatic=automatic,
        modifiers=modifiers,
        gateway=f"dns; {context.domain}",
        original_recipient=_typed(ipn.intended_recipient, context),
        final_recipient=_typed(author, context) or typed_mail_address(context.postmaster),
        original_message_id=ids.of(ipn.subject_ipm) or to_msg_id(ipn.subject_ipm),
    )


def ipn_to_mail(
    ipn: IPN,
    message: Message,
    envelope_fields: Sequence[Field],
    context: MixerContext,
    profile: Profile,
    ids: OriginalIds,
) -> tuple[bytes, bool]:
    """The whole mail, and whether it is an MDN, which must go with a null sender (RFC 8098 3)."""
    outcome = ipn.outcome
    author = ipn.originator or ORDescriptor()
    if not (author.name and mail_address(author.name, context.mapper)):
        author = ORDescriptor(message.originator, author.free_form_name, author.telephone)
    known = _typed(author, context) is not None
    advices, extensions = _advices(ipn, context)
    fields = [
        *envelope_fields,
        make_field("From", to_mailbox(author, context.mapper) if known else str(Mailbox(context.postmaster))),
        to_field(message, context.mapper),
        make_field("Subject", _subject(ipn, advices)),
        make_field("Message-Type", "InterPersonal Notification"),
        make_field("References", ids.of(ipn.subject_ipm) or to_reference(ipn.subject_ipm)),
        make_field("Auto-Submitted", "auto-replied"),
    ]
    if discarded := dict.fromkeys(str(extension.type) for extension in extensions):
        fields.append(make_field("Discarded-X400-IPMS-Extensions", ", ".join(map(format_oid, discarded))))
    advice_lines, attached = describe_advices(advices, context, profile)
    original = attached or _returned(ipn, context, profile, ids)
    recipient = decode_words(to_mailbox(ipn.intended_recipient or author, context.mapper))
    text = "".join(
        f"{printable(line)}\n" for line in _lines(ipn, recipient, advice_lines, original is not None)
    )
    if context.read_receipts and profile.reads_notifications and isinstance(outcome, Receipt | NonReceipt):
        return write_mdn(fields, text, _disposition(ipn, outcome, author, context, ids), original), True
    return text_with_original(fields, text, original, profile), False
