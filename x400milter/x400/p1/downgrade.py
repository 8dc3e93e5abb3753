"""Envelopes for an MTA of 1984 (X.419 Annex B, with the addresses of RFC 1328). Content is not touched."""

from typing import Any

from msgspec.structs import replace

from x400milter.asn1 import ber
from x400milter.base.errors import AddressError, Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.x400.address.downgrade import downgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import (
    BuiltInType,
    ContentType,
    Criticality,
    EncodedTypes,
    Extension,
    ORName,
    OtherActions,
    Trace,
)
from x400milter.x400.p1.envelope import Envelope, Message, Probe, Recipient
from x400milter.x400.p1.mixer_marker import without_mixer_marker
from x400milter.x400.p1.mts_extensions import SECURITY_LABEL, name_of
from x400milter.x400.p1.report import Report, ReportedRecipient
from x400milter.x400.p2.external import write_external

# X.411 also gives each built-in encoded information type an object identifier.
_BUILT_IN_BY_OID = {f"2.6.3.4.{bit}": BuiltInType(1 << bit) for bit in range(10)}
_ADMD_TAG = 0x62


def _cannot(cause: str, status: str, diagnostic: Diagnostic) -> Refused:
    text = f"the next system is X.400 of 1984, and {cause}"
    return Refused(Failure(status, text, Reason.UNABLE_TO_TRANSFER, diagnostic))


def _check_none_critical(extensions: tuple[Extension, ...]) -> None:
    for extension in extensions:
        if extension.type == SECURITY_LABEL.type:  # critical or not, it must not vanish
            raise _cannot(
                "has no place for a security label", "5.3.3", Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION
            )
        if extension.criticality & (Criticality.TRANSFER | Criticality.DELIVERY):
            cause = f"cannot honour the critical extension {name_of(extension)}"
            raise _cannot(cause, "5.3.3", Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION)


def _name(name: ORName, gateway: ORAddress | None) -> ORName:
    try:
        return ORName(downgrade_address(name.address, gateway))
    except AddressError as error:
        raise _cannot(str(error), "5.1.0", Diagnostic.UNABLE_TO_DOWNGRADE) from None


def _types(types: EncodedTypes | None) -> EncodedTypes | None:
    if types is None:
        return None
    built_in = types.built_in
    for oid in types.extended:
        built_in |= _BUILT_IN_BY_OID.get(oid, BuiltInType.UNDEFINED)
    return replace(types, built_in=built_in, extended=())


def _trace(trace: tuple[Trace, ...]) -> tuple[Trace, ...]:
    return tuple(
        replace(element, converted_types=_types(element.converted_types), other_actions=OtherActions(0))
        for element in trace
    )


def _as_external(content_type: str, content: ber.Octets) -> bytes:
    return b"".join(write_external(content_type, content, octet_aligned=True))


def _is_for_an_admd(bilateral_information: bytes) -> bool:
    """1984 has no bilateral information for a private domain."""
    element = ber.parse(bilateral_information)
    domain = list(ber.children(element))[1:2] if element.constructed else []
    return bool(domain) and domain[0].tag == _ADMD_TAG


def recipient_to_1984(recipient: Recipient, gateway: ORAddress | None = None) -> Recipient:
    """One recipient in the form of 1984. Raises Refused if it has none.

    A caller that tries each recipient first can fail some and still send to the others.
    """
    if recipient.responsible:
        _check_none_critical(recipient.extensions)
    return replace(recipient, name=_name(recipient.name, gateway), extensions=())


def _recipients(envelope: Envelope, gateway: ORAddress | None) -> tuple[Recipient, ...]:
    kept = []
    for recipient in envelope.recipients:
        try:
            kept.append(recipient_to_1984(recipient, gateway))
        except Refused:
            # One that another MTA serves is listed only for information.
            if recipient.responsible:
                raise
    return tuple(kept)


def _envelope_changes(envelope: Envelope, gateway: ORAddress | None) -> dict[str, Any]:
    changes = {
        "originator": _name(envelope.originator, gateway),
        "recipients": _recipients(envelope, gateway),
        "bilateral_information": tuple(filter(_is_for_an_admd, envelope.bilateral_information)),
    }
    if isinstance(envelope, Message) and isinstance(envelope.content_type, str):
        return changes | {"content": _as_external(envelope.content_type, envelope.content)}
    return changes


def _reported_recipient(recipient: ReportedRecipient, gateway: ORAddress | None) -> ReportedRecipient:
    _check_none_critical(recipient.extensions)
    return replace(
        recipient,
        name=_name(recipient.name, gateway),
        intended_name=_name(recipient.intended_name, gateway) if recipient.intended_name else None,
        converted_types=_types(recipient.converted_types),
        extensions=(),
    )


def _report_changes(report: Report, gateway: ORAddress | None) -> dict[str, Any]:
    _check_none_critical(report.content_extensions)
    returned = report.returned_content
    if returned is not None and isinstance(report.content_type, str):
        returned = _as_external(report.content_type, returned)
    return {
        "destination": _name(report.destination, gateway),
        "recipients": tuple(_reported_recipient(recipient, gateway) for recipient in report.recipients),
        "subject_trace": _trace(report.subject_trace),
        "returned_content": returned,
        "content_extensions": (),
        # The reports of 1984 have no place for these two.
        "content_type": None,
        "original_types": None,
    }


def to_1984[A: Message | Report | Probe](apdu: A, gateway: ORAddress | None = None) -> A:
    """Raises Refused if a label or a critical extension would be lost, or an address has no form for 1984.

    `gateway` is where addresses wrapped in DD.X400-88 are sent to be unwrapped. Content of an extended
    type is wrapped in an EXTERNAL that names the type.
    """
    _check_none_critical(apdu.extensions)
    # The marker says nothing of the content, so it must not turn into the type "undefined".
    apdu = without_mixer_marker(replace(apdu, extensions=()))
    changes: dict[str, Any] = {
        "trace": _trace(apdu.trace),
        "original_types": _types(apdu.original_types),
        "content_type": ContentType.EXTERNAL if isinstance(apdu.content_type, str) else apdu.content_type,
    }
    if isinstance(apdu, Report):
        changes |= _report_changes(apdu, gateway)
    else:
        changes |= _envelope_changes(apdu, gateway)
    return replace(apdu, **changes)
