"""An MDN (RFC 8098) as an interpersonal notification. RFC 2156 is older, and has no such mapping."""

from datetime import datetime

from x400milter.base.profile import Profile
from x400milter.mail.header import Header
from x400milter.mail.mdn import Disposition, read_mdn
from x400milter.mail.mime import Entity
from x400milter.mail.report import returned_fields
from x400milter.mixer.context import MixerContext
from x400milter.mixer.identifiers import split_references, to_ipm_identifier
from x400milter.mixer.notation import parse_time
from x400milter.mixer.report.names import recipient_name
from x400milter.x400.address.downgrade import is_1984
from x400milter.x400.charset.printable import readable
from x400milter.x400.common import ContentType, ORName
from x400milter.x400.p2.heading import ORDescriptor
from x400milter.x400.p2.ipn import IPN, DiscardReason, NonReceipt, NonReceiptReason, Receipt

# The modifiers of RFC 2298 3.2.6.3, which RFC 8098 still allows as extensions.
DISCARD_MODIFIERS = {
    "expired": DiscardReason.EXPIRED,
    "superseded": DiscardReason.OBSOLETED,
    "mailbox-terminated": DiscardReason.SUBSCRIPTION_TERMINATED,
}

_UB_COMMENT = 256
# An IPN has no place for these. The last is the proof of receipt of EDI (RFC 3335).
_TOO_IMPORTANT_TO_LOSE = {"error", "failure", "warning", "received-content-mic"}


def _outcome(
    mdn: Disposition, time: datetime, remark: str | None, profile: Profile
) -> Receipt | NonReceipt | None:
    if not set(mdn.modifiers) <= set(DISCARD_MODIFIERS):
        return None
    if mdn.type in ("displayed", "processed"):
        return Receipt(time, mdn.automatic or mdn.type == "processed", remark)
    if mdn.type == "dispatched":
        if mdn.automatic:
            return NonReceipt(NonReceiptReason.AUTO_FORWARDED, auto_forward_comment=remark)
        return Receipt(time, False, remark)  # a person has dealt with it
    if mdn.type == "deleted" and mdn.modifiers:
        return NonReceipt(NonReceiptReason.DISCARDED, DISCARD_MODIFIERS[mdn.modifiers[0]])
    if mdn.type == "deleted" and profile.knows_ipm_deleted:
        return NonReceipt(NonReceiptReason.DISCARDED, DiscardReason.DELETED)
    return None


def subject_msg_id(mdn: Disposition, mail: Entity, context: MixerContext) -> str | None:
    returned = Header(returned_fields(mail, context.limits)).value("Message-ID")
    for value in (mdn.original_message_id, returned, mail.get("In-Reply-To"), mail.get("References")):
        if found := split_references(value or ""):
            return found[-1]
    return None


def explanation(mail: Entity) -> str:
    """The MDN's text for people."""
    return next((part.text() for part in mail.parts[0].walk() if part.media_type == "text/plain"), "")


def notifier_names(
    mdn: Disposition, mail: Entity, context: MixerContext, profile: Profile
) -> tuple[ORName | None, ORName | None]:
    """Who notifies, and to whom the message was sent if that is somebody else."""
    final, intended, author = (
        recipient_name(value, context.mapper, profile)
        for value in (mdn.final_recipient, mdn.original_recipient, mail.get("From"))
    )
    originator = final or author
    redirected = originator and intended and intended.address.key != originator.address.key
    return originator, intended if redirected else None


def mdn_to_ipn(mail: Entity, context: MixerContext, profile: Profile, now: datetime) -> IPN | None:
    """None if the mail is not an MDN, or says something that only an IPM can carry."""
    mdn = read_mdn(mail, context.limits) if context.read_receipts else None
    if mdn is None or any(name.lower() in _TOO_IMPORTANT_TO_LOSE for name, _ in mdn.other):
        return None
    remark = readable(explanation(mail), _UB_COMMENT) or None
    outcome = _outcome(mdn, parse_time(mail.get("Date") or "") or now, remark, profile)
    subject = subject_msg_id(mdn, mail, context)
    originator, intended = notifier_names(mdn, mail, context, profile)
    if outcome is None or subject is None or originator is None:
        return None
    return IPN(
        subject_ipm=to_ipm_identifier(subject),
        outcome=outcome,
        originator=ORDescriptor(originator),
        intended_recipient=ORDescriptor(intended) if intended else None,
    )


def content_type_of(ipn: IPN) -> ContentType:
    """The content type of 1984, unless the IPN needs that of 1988 (X.420 20.2)."""
    people = (person.name for person in (ipn.originator, ipn.intended_recipient) if person)
    plain = all(is_1984(name.address) for name in (*people, ipn.subject_ipm.user) if name)
    deleted = isinstance(ipn.outcome, NonReceipt) and ipn.outcome.discard_reason == DiscardReason.DELETED
    return ContentType.IPM_1984 if plain and not deleted else ContentType.IPM_1988
