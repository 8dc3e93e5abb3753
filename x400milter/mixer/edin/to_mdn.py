"""An EDI notification as an MDN (RFC 8098).

Only a positive one says "processed", so that a program that reads no modifiers cannot take a refusal for it.
"""

from collections.abc import Iterator, Sequence

from x400milter.base.profile import Profile
from x400milter.base.text import printable
from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mail.mdn import Disposition, write_mdn
from x400milter.mail.report import Pair, typed_mail_address
from x400milter.mixer.context import MixerContext
from x400milter.mixer.edin.reason_field import FORWARDED_TO, REASON, format_reason
from x400milter.mixer.envelope.to_header import to_field
from x400milter.mixer.heading.descriptors import mail_address
from x400milter.mixer.original_ids import OriginalIds
from x400milter.mixer.report.to_dsn import text_with_original
from x400milter.mixer.x435.criticality import discarded_field
from x400milter.mixer.x435.identifiers import to_reference
from x400milter.x400.common import ORName
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.times import UNKNOWN_TIME
from x400milter.x400.x435.edin import EDIN, Forwarded, Negative, Positive
from x400milter.x400.x435.reasons import describe_reason

# The word for people, and the disposition.
_KINDS = {
    Positive: ("accepted", "processed"),
    Negative: ("refused", "deleted"),
    Forwarded: ("forwarded", "dispatched"),
}


def _shown(name: ORName, context: MixerContext) -> str:
    return mail_address(name, context.mapper) or str(name.address)


def _typed(name: ORName, context: MixerContext) -> str:
    address = mail_address(name, context.mapper)
    return typed_mail_address(address) if address else f"x400; {name.address}"


def _lines(edin: EDIN, author: str, context: MixerContext) -> Iterator[str]:
    outcome = edin.outcome
    yield f"Your EDI message to: {_shown(edin.first_recipient, context) if edin.first_recipient else author}"
    when = "" if edin.time == UNKNOWN_TIME else f" at {format_date(edin.time)}"
    yield f"was {_KINDS[type(outcome)][0]}{when}."
    if isinstance(outcome, Forwarded):
        yield f"Responsibility for it was passed to: {_shown(outcome.to, context)}"
    if not isinstance(outcome, Positive):
        yield f"The reason was: {describe_reason(outcome)}"
    # A remark may quote the interchange's header, so it stays out of the fields.
    if edin.remark:
        yield from ("", "The following extra information was given:", *edin.remark.splitlines())


def _details(edin: EDIN, context: MixerContext) -> Iterator[Pair]:
    outcome = edin.outcome
    if isinstance(outcome, Negative):
        yield "Error", describe_reason(outcome)
    if isinstance(outcome, Forwarded):
        yield FORWARDED_TO, _typed(outcome.to, context)
    if not isinstance(outcome, Positive):
        yield REASON, format_reason(outcome)


def edin_to_mail(
    edin: EDIN,
    message: Message,
    envelope_fields: Sequence[Field],
    context: MixerContext,
    profile: Profile,
    ids: OriginalIds,
) -> tuple[bytes, bool]:
    """The whole mail, and whether it is an MDN. Raises Refused for a critical extension."""
    word, disposition_type = _KINDS[type(edin.outcome)]
    addresses = (mail_address(name, context.mapper) for name in (edin.originator, message.originator))
    author = next(filter(None, addresses), context.postmaster)
    msg_id = ids.of(IPMIdentifier(edin.subject_edim.local)) or to_reference(edin.subject_edim)
    fields = [
        *envelope_fields,
        make_field("From", f"<{author}>"),
        to_field(message, context.mapper),
        make_field("Subject", f"X.400 EDI Notification ({word})"),
        make_field("References", msg_id),
        make_field("Auto-Submitted", "auto-replied"),
        *discarded_field(edin.extensions, *(["security elements"] if edin.has_proof else [])),
    ]
    text = "".join(f"{printable(line)}\n" for line in _lines(edin, author, context))
    if not (context.read_receipts and profile.reads_notifications):
        return text_with_original(fields, text, None, profile), False
    disposition = Disposition(
        type=disposition_type,
        automatic=True,
        modifiers=("error",) if isinstance(edin.outcome, Negative) else (),
        gateway=f"dns; {context.domain}",
        original_recipient=_typed(edin.first_recipient, context) if edin.first_recipient else None,
        final_recipient=typed_mail_address(author),
        original_message_id=msg_id,
        other=tuple(_details(edin, context)),
    )
    return write_mdn(fields, text, disposition), True
