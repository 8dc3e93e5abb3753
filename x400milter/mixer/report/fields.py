"""The contents of an X.400 report as the fields of a DSN (RFC 2156 5.3.8.1)."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from x400milter.base.failure import Diagnostic, Reason
from x400milter.mail.dates import format_date
from x400milter.mail.dsn import DeliveryStatus, RecipientStatus
from x400milter.mail.lexer import comment, quote
from x400milter.mail.report import Pair, typed_mail_address
from x400milter.mixer import notation
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.content_types import format_content_type
from x400milter.mixer.context import MixerContext
from x400milter.mixer.envelope.criticality import extension_label
from x400milter.mixer.envelope.to_x400 import ENVID_CORRELATOR
from x400milter.mixer.envelope.trace_text import format_x400_received
from x400milter.mixer.heading.descriptors import mail_address, name_to_mailbox
from x400milter.mixer.report.status import code_label, labelled, status_for_codes
from x400milter.x400.address import directory_name
from x400milter.x400.common import EncodedTypes, Extension, ORName
from x400milter.x400.extension import ExtensionKind, unsupported
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.report import Delivery, NonDelivery, Report, ReportedRecipient, UserType

_OF_A_REPORT = (
    mts.CONTENT_CORRELATOR,
    mts.INTERNAL_TRACE,
    mts.ORIGINATOR_AND_DL_EXPANSION_HISTORY,
    mts.REPORTING_DL_NAME,
    mts.REPORTING_MTA_NAME,
)
_OF_A_RECIPIENT = (mts.PHYSICAL_FORWARDING_ADDRESS, mts.REDIRECTION_HISTORY)


def report_extensions(report: Report) -> tuple[Extension, ...]:
    """MTAs differ on which extensions go in the envelope and which in the content."""
    return report.content_extensions + report.extensions


def correlator(report: Report) -> str | None:
    found = mts.CONTENT_CORRELATOR.get(report_extensions(report))
    return found if isinstance(found, str) else None


def reporting_mta(report: Report) -> str | None:
    if named := mts.REPORTING_MTA_NAME.get(report.extensions):
        return named.mta
    internal = mts.INTERNAL_TRACE.get(report.extensions)
    # Internal trace that begins in a later domain does not name the MTA that made the report.
    if internal and report.trace and internal[0].domain.key == report.trace[0].domain.key:
        return internal[0].mta
    return None


def report_point(report: Report, context: MixerContext) -> str:
    domain = notation.format_domain(report.trace[0].domain if report.trace else context.global_domain)
    mta = reporting_mta(report)
    return f"mta {quote(mta)} in {domain}" if mta else domain


def types_text(types: EncodedTypes | None) -> str:
    return notation.format_types(types) if types else ""


def last_trace(recipient: ReportedRecipient) -> str:
    return f"{types_text(recipient.converted_types)} {format_date(recipient.arrival)}".lstrip()


def redirections(extensions: tuple[Extension, ...], mapper: AddressMapper) -> list[str]:
    """The earliest first. RFC 2156 forgot to define their syntax, so it is that of RFC 1148."""
    return [
        f"{name_to_mailbox(step.name, mapper)}; reason={code_label(mts.RedirectionReason, step.reason)}; "
        f"{format_date(step.time)}"
        for step in mts.REDIRECTION_HISTORY.get(extensions) or ()
    ]


def subject_pairs(report: Report, mapper: AddressMapper, *, before_mixer: bool = False) -> Iterator[Pair]:
    """What the report says of the message, under the names of RFC 1327. RFC 2156 puts X400- before them."""
    extensions = report_extensions(report)
    if report.content_identifier:
        yield "Content-Identifier", report.content_identifier
    if report.content_type is not None:
        yield "Content-Type", format_content_type(report.content_type)
    if types := types_text(report.original_types):
        yield "Original-Encoded-Information-Types", types
    history = mts.ORIGINATOR_AND_DL_EXPANSION_HISTORY.get(extensions) or ()
    steps = [(name_to_mailbox(step.name, mapper), format_date(step.time)) for step in history]
    if steps and before_mixer:  # their dl-history is one list
        yield "Originator-and-DL-Expansion-History", ", ".join(f"{who} ({when})" for who, when in steps)
    else:
        yield from (("Originator-and-DL-Expansion-History", f"{who}; {when};") for who, when in steps[::-1])
    if name := mts.REPORTING_DL_NAME.get(extensions):
        yield "Reporting-DL-Name", name_to_mailbox(name, mapper)
    if (text := correlator(report)) and not text.startswith(ENVID_CORRELATOR):
        yield "Content-Correlator", " ".join(text.split())
    for hop in reversed(report.subject_trace):
        yield "Subject-Intermediate-Trace-Information", format_x400_received(hop)


def _discarded(extensions: tuple[Extension, ...], mapped: Sequence[ExtensionKind[Any]]) -> Iterator[Pair]:
    if labels := dict.fromkeys(map(extension_label, unsupported(extensions, mapped))):
        yield "X400-Discarded-DR-Extensions", ", ".join(labels)


def _as_x400(name: ORName) -> str:
    remark = f" {comment(directory_name.to_text(name.directory_name))}" if name.directory_name else ""
    return f"x400; {name.address}{remark}"


def _as_mail(name: ORName, mapper: AddressMapper) -> str | None:
    address = mail_address(name, mapper)
    return typed_mail_address(address) if address else None


def _diagnostic(outcome: NonDelivery) -> str:
    text = f"x400; Reason {outcome.reason:d} ({code_label(Reason, outcome.reason)})"
    if outcome.diagnostic is None:
        return text
    return f"{text}; Diagnostic {outcome.diagnostic:d} ({code_label(Diagnostic, outcome.diagnostic)})"


def _recipient_pairs(recipient: ReportedRecipient, mapper: AddressMapper) -> Iterator[Pair]:
    if recipient.intended_name:
        yield "X400-Redirect-Recipient", _as_x400(recipient.name)
        yield "X400-Mapped-Redirect-Recipient", _as_mail(recipient.name, mapper) or ""
    if types := types_text(recipient.converted_types):
        yield "X400-Converted-EITs", f"{types};"
    if isinstance(recipient.outcome, Delivery):
        yield "X400-Delivery-Time", format_date(recipient.outcome.time)
        yield "X400-Type-of-MTS-User", labelled(UserType, recipient.outcome.user_type)
    yield "X400-Last-Trace", last_trace(recipient)
    if recipient.supplementary_information:
        yield "X400-Supplementary-Info", f"{quote(recipient.supplementary_information)};"
    for item in redirections(recipient.extensions, mapper):
        yield "X400-Redirection-History", item
    if forwarded := mts.PHYSICAL_FORWARDING_ADDRESS.get(recipient.extensions):
        yield "X400-Physical-Forwarding-Address", name_to_mailbox(forwarded, mapper)
    yield "X400-Originally-Specified-Recipient-Number", str(recipient.number)
    yield from _discarded(recipient.extensions, _OF_A_RECIPIENT)


def _recipient_status(recipient: ReportedRecipient, mapper: AddressMapper) -> RecipientStatus:
    original: str | None
    if intended := recipient.intended_name:
        original, final = _as_x400(intended), _as_mail(intended, mapper) or _as_x400(intended)
    else:
        original, final = _as_mail(recipient.name, mapper), _as_x400(recipient.name)
    failed = recipient.outcome if isinstance(recipient.outcome, NonDelivery) else None
    return RecipientStatus(
        original_recipient=original,
        final_recipient=final,
        action="failed" if failed else "delivered",
        status=status_for_codes(failed.reason, failed.diagnostic) if failed else "2.0.0",
        diagnostic_code=_diagnostic(failed) if failed else None,
        other=tuple(_recipient_pairs(recipient, mapper)),
    )


def delivery_status(
    report: Report, recipients: Sequence[ReportedRecipient], context: MixerContext, now: datetime
) -> DeliveryStatus:
    envelope_id = notation.format_mts_identifier(report.subject_identifier)
    other = [("X400-Conversion-Date", format_date(now))]
    if (text := correlator(report)) and text.startswith(ENVID_CORRELATOR):
        other.append(("X400-Subject-Submission-Identifier", envelope_id))
        envelope_id = text.removeprefix(ENVID_CORRELATOR)
    other += ((f"X400-{name}", value) for name, value in subject_pairs(report, context.mapper))
    return DeliveryStatus(
        envelope_id=envelope_id,
        reporting_mta=f"x400; {report_point(report, context)}",
        gateway=f"dns; {context.domain}",
        arrival_date=format_date(recipients[0].arrival),
        other=(*other, *_discarded(report_extensions(report), _OF_A_REPORT)),
        recipients=tuple(_recipient_status(recipient, context.mapper) for recipient in recipients),
    )
