"""An MDN (RFC 8098) as an EDI notification.

A positive notification makes the recipient responsible for the order. So only "processed", with no sign of
an error, gives one. That a person has seen the mail says nothing of responsibility.
"""

from datetime import datetime

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.failure import Reason as NonDeliveryReason
from x400milter.base.profile import Profile
from x400milter.mail.header import one_line
from x400milter.mail.mdn import Disposition, read_mdn
from x400milter.mail.mime import Entity
from x400milter.mixer.context import MixerContext
from x400milter.mixer.edin.reason_field import FORWARDED_TO, REASON, parse_reason
from x400milter.mixer.ipn.from_mdn import explanation, notifier_names, subject_msg_id
from x400milter.mixer.notation import parse_time
from x400milter.mixer.report.names import recipient_name
from x400milter.mixer.x435.identifiers import Subject, parse_subject, to_edim_identifier
from x400milter.x400.charset import t61
from x400milter.x400.common import ORName
from x400milter.x400.x435.edin import EDIN, Forwarded, Initiator, Negative, Positive, Reason, Source

_UB_REMARK = 256
_UNSPECIFIED = Reason(Source.USER, 0)
_DISCARDED = Reason(Source.AGENT, 3)
# By the modifiers of RFC 2298 3.2.6.3.
_REASONS = {
    "expired": Reason(Source.AGENT, 3, 6),
    "superseded": Reason(Source.AGENT, 3, 7),
    "mailbox-terminated": Reason(Source.AGENT, 4),
}


def _refused(why: str) -> Refused:
    text = f"this MDN cannot become a notification of X.435: {why}"
    cause = NonDeliveryReason.CONVERSION_NOT_PERFORMED
    return Refused(Failure("5.6.1", text, cause, Diagnostic.CONVERSION_IMPRACTICAL))


def _outcome(
    mdn: Disposition, fields: dict[str, str], forwarded_to: ORName
) -> Positive | Negative | Forwarded:
    # EDI software adds a text to the modifier, as in "processed/error: decryption-failed" (RFC 4130 7.5).
    modifiers = [modifier.partition(":")[0] for modifier in mdn.modifiers]
    given = parse_reason(fields.get(REASON.lower(), ""))
    named = next((_REASONS[modifier] for modifier in modifiers if modifier in _REASONS), None)
    if mdn.type == "failed" or {"error", "failure"} & {*modifiers, *fields}:
        return Negative(given or named or _UNSPECIFIED)
    if mdn.type == "deleted" or named:
        return Negative(given or named or _DISCARDED)
    if mdn.type == "dispatched":
        return Forwarded(forwarded_to, given or _UNSPECIFIED)
    if mdn.type != "processed":
        raise _refused(f'it says "{mdn.type[:20]}", and only "processed" accepts an interchange')
    if set(modifiers) - {"warning"}:
        raise _refused('it qualifies "processed" in a way that the gateway does not know')
    return Positive()


def _remark(mdn: Disposition, fields: dict[str, str], mail: Entity) -> str:
    said = [*mdn.modifiers, *(fields.get(name, "") for name in ("error", "failure", "warning"))]
    text = "; ".join(filter(None, (*(one for one in said if one != "error"), explanation(mail))))
    return t61.fit(" ".join(one_line(text[: 8 * _UB_REMARK]).split()), _UB_REMARK)


def mdn_to_edin(
    mail: Entity, receiver: ORName, context: MixerContext, profile: Profile, now: datetime
) -> EDIN | None:
    """None unless the mail is an MDN about an EDIM, or for a `receiver` who reads only X.435.

    Raises Refused for such an MDN if no EDIN says what it says.
    """
    mdn = read_mdn(mail, context.limits) if context.read_receipts else None
    if mdn is None:
        return None
    msg_id = subject_msg_id(mdn, mail, context)
    subject = parse_subject(msg_id or "")
    if subject is None and not profile.reads_x435:
        return None
    originator, intended = notifier_names(mdn, mail, context, profile)
    if msg_id is None or originator is None:
        raise _refused("it does not name both the message and its recipient")
    subject = subject or Subject(to_edim_identifier(msg_id, receiver))
    fields = {name.lower(): value for name, value in reversed(mdn.other)}
    # An MDN need not say where the mail went, but an EDIN must.
    forwarded_to = recipient_name(fields.get(FORWARDED_TO.lower()), context.mapper, profile) or originator
    return EDIN(
        subject_edim=subject.edim,
        outcome=_outcome(mdn, fields, forwarded_to),
        originator=originator,
        time=parse_time(mail.get("Date") or "") or now,
        first_recipient=subject.first_recipient or intended,
        initiator=Initiator.EXTERNAL_AGENT,
        remark=_remark(mdn, fields, mail),
    )
