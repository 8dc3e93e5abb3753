"""The BER of a report."""

from x400milter.asn1 import ber
from x400milter.asn1.schema import Tree, members, plain, plain_without, present, with_members
from x400milter.base.limits import Limits
from x400milter.x400.common_codec import (
    optional,
    read_content_type,
    read_extensions,
    read_number,
    read_types,
    write_content_type,
    write_extensions,
    write_types,
)
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.p1.envelope_codec import check_recipients, read_recipient_flags, write_recipient_flags
from x400milter.x400.p1.report import Delivery, NonDelivery, Report, ReportedRecipient, UserType
from x400milter.x400.times import read_mandatory_time, write_utc_time
from x400milter.x400.trace_codec import TRANSFER, read_identifier, read_trace, write_identifier, write_trace

_RETURNED_CONTENT = 1


def _read_outcome(tree: Tree) -> Delivery | NonDelivery:
    found = members(tree[1])
    if tree[0] == "delivery":
        return Delivery(
            read_mandatory_time(found["time"]), read_number(found.get("userType", UserType.PUBLIC))
        )
    return NonDelivery(read_number(found["reason"]), optional(read_number, found.get("diagnostic")))


def _write_outcome(outcome: Delivery | NonDelivery) -> Tree:
    if isinstance(outcome, Delivery):
        # The type of user has a default, but PP 6.0 crashes on a report that leaves it out.
        return "delivery", present(time=write_utc_time(outcome.time), userType=int(outcome.user_type))
    return "nonDelivery", present(reason=outcome.reason, diagnostic=outcome.diagnostic)


def _read_recipient(tree: Tree) -> ReportedRecipient:
    found = members(tree)
    last = members(found["lastTrace"])
    return ReportedRecipient(
        name=read_name(found["name"]),
        number=read_number(found["number"]),
        flags=read_recipient_flags(found["flags"]),
        arrival=read_mandatory_time(last["arrival"]),
        outcome=_read_outcome(last["outcome"]),
        converted_types=read_types(last.get("converted")),
        intended_name=optional(read_name, found.get("intended")),
        supplementary_information=found.get("supplementary"),
        extensions=read_extensions(found.get("extensions")),
    )


def _write_recipient(recipient: ReportedRecipient, strict: bool) -> Tree:
    return present(
        name=write_name(recipient.name, strict),
        number=recipient.number,
        flags=write_recipient_flags(recipient.flags),
        lastTrace=present(
            arrival=write_utc_time(recipient.arrival),
            converted=write_types(recipient.converted_types),
            outcome=_write_outcome(recipient.outcome),
        ),
        intended=write_name(recipient.intended_name, strict),
        supplementary=recipient.supplementary_information or None,
        extensions=write_extensions(recipient.extensions),
    )


def read_report(envelope: ber.Element, content: ber.Element, limits: Limits) -> Report:
    outer = members(TRANSFER.read("ReportEnvelope", plain(envelope, limits)))
    encoding, returned = plain_without(content, _RETURNED_CONTENT, limits)
    inner = members(TRANSFER.read("ReportContent", encoding))
    return Report(
        identifier=read_identifier(outer["identifier"]),
        destination=read_name(outer["destination"]),
        trace=read_trace(outer["trace"]),
        extensions=read_extensions(outer.get("extensions")),
        subject_identifier=read_identifier(inner["subject"]),
        recipients=tuple(map(_read_recipient, check_recipients(inner["recipients"], limits))),
        subject_trace=read_trace(inner.get("trace", ())),
        original_types=read_types(inner.get("originalTypes")),
        content_type=optional(read_content_type, inner.get("contentType")),
        content_identifier=inner.get("contentIdentifier"),
        returned_content=None if returned is None else ber.octets(returned),
        additional_information=optional(bytes, inner.get("additional")),
        content_extensions=read_extensions(inner.get("extensions")),
    )


def write_report(report: Report, strict: bool) -> list[ber.Octets]:
    """The envelope and the content."""
    envelope = present(
        identifier=write_identifier(report.identifier),
        destination=write_name(report.destination, strict),
        trace=write_trace(report.trace),
        extensions=write_extensions(report.extensions),
    )
    content = present(
        subject=write_identifier(report.subject_identifier),
        trace=write_trace(report.subject_trace) or None,
        originalTypes=write_types(report.original_types),
        contentType=optional(write_content_type, report.content_type),
        contentIdentifier=report.content_identifier or None,
        additional=report.additional_information,
        extensions=write_extensions(report.content_extensions),
        recipients=[_write_recipient(recipient, strict) for recipient in report.recipients],
    )
    returned = report.returned_content
    return [
        TRANSFER.write("ReportEnvelope", envelope, strict),
        *with_members(
            ber.SET,
            TRANSFER.write("ReportContent", content, strict),
            () if returned is None else ber.wrap(0x80 | _RETURNED_CONTENT, returned),
        ),
    ]
