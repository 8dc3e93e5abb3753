"""The fields that an EDIM's heading copies from the header of its interchange.

They are optional, and X.435 allows less than some headers hold. A value that does not fit is left out, since
a reference that is cut short would be another reference.
"""

from datetime import UTC

from msgspec.structs import astuple, replace

from x400milter.edi.header import Header, Party, Separators
from x400milter.edi.interchange import EBCDIC, OCTETS, Standard, encoding_of, opening
from x400milter.x400.charset import t61
from x400milter.x400.charset.printable import is_printable
from x400milter.x400.times import fits_utc_time
from x400milter.x400.x435 import edim
from x400milter.x400.x435.edim import EDIHeading, Syntax

_BODY_TYPES = {
    Standard.EDIFACT: (edim.EDIFACT_ISO646, edim.EDIFACT_OCTETS),
    Standard.X12: (edim.X12_ISO646, edim.X12_OCTETS),
    Standard.TRADACOMS: (edim.UNTDI_ISO646, edim.UNTDI_OCTETS),
}


def body_type(octets: bytes, header: Header | None) -> str:
    if header is None:
        return edim.PRIVATE_OCTETS
    if header.standard is Standard.X12 and encoding_of(octets)[0] == EBCDIC:
        return edim.X12_EBCDIC
    seven_bit, eight_bit = _BODY_TYPES[header.standard]
    return seven_bit if octets.isascii() else eight_bit


def _fitting(text: str, octets: int) -> str:
    return text if t61.can_encode(text) and len(t61.encode(text)) <= octets else ""


def _party(party: Party) -> Party | None:
    identification = _fitting(party.identification, 35)
    if not identification:
        return None
    return Party(identification, _fitting(party.qualifier, 4), _fitting(party.routing_address, 14))


def _separators(octets: bytes, header: Header) -> Separators | None:
    """Only where the interchange states them, each in one octet."""
    if encoding_of(octets)[0] != OCTETS or not opening(octets).startswith(("UNA", "ISA")):
        return None
    separators = replace(header.separators, decimal=header.separators.decimal or ".")
    return separators if all(len(sign) <= 1 and sign <= "\xff" for sign in astuple(separators)) else None


def _syntax(header: Header) -> Syntax | None:
    identifier, version = _fitting(header.syntax, 4), _fitting(header.syntax_version, 5)
    return Syntax(identifier, version) if identifier and version and is_printable(version) else None


def with_interchange_fields(heading: EDIHeading, octets: bytes, header: Header | None) -> EDIHeading:
    heading = replace(heading, body_type=body_type(octets, header))
    if header is None:
        return heading
    recipients = tuple(
        replace(
            recipient,
            interchange_recipient=_party(header.recipient),
            control_reference=_fitting(header.control_reference, 14),
            priority=_fitting(header.priority, 1),
            acknowledgement_requested=header.acknowledgement_requested,
            agreement=_fitting(header.agreement, 35),
            test=header.test,
        )
        for recipient in heading.recipients
    )
    prepared = header.prepared
    return replace(
        heading,
        recipients=recipients,
        message_types=header.message_types,
        separators=_separators(octets, header),
        syntax=_syntax(header),
        interchange_sender=_party(header.sender),
        # UTCTime needs a zone, which no header names. This keeps the digits as they are.
        prepared=prepared.replace(tzinfo=UTC) if prepared and fits_utc_time(prepared) else None,
        application_reference=_fitting(header.application_reference, 14),
    )
