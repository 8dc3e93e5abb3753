"""The BER of an EDIM's body (X.435 8.3). Data is copied once, and never passes through asn1tools.

Body       ::= SEQUENCE { Primary, SEQUENCE OF Additional OPTIONAL }
Primary    ::= CHOICE { interchange [0] OCTET STRING, forwarded [1] SEQUENCE {
                   parameters [0] SET OPTIONAL, data [1] SEQUENCE { EDIHeading, InnerBody } } }
Additional ::= SEQUENCE { reference [0] INTEGER OPTIONAL, [1] the extended body part of X.420 }
InnerBody  ::= SEQUENCE { CHOICE { removed [0] NULL, [1] EXPLICIT Primary },
                   SEQUENCE OF CHOICE { [0] Additional, removed [1] Additional } OPTIONAL }
"""

from msgspec.structs import replace

from x400milter.asn1 import ber
from x400milter.asn1.schema import leading_members, members, plain_without, present, unwritable, with_members
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits
from x400milter.x400.common_codec import optional, read_number
from x400milter.x400.p2.body import OtherBasicPart, PartTag
from x400milter.x400.p2.body_reader import BodyReader
from x400milter.x400.p2.body_writer import Pieces, write_part
from x400milter.x400.p2.delivery_codec import read_delivery_envelope, write_delivery_envelope
from x400milter.x400.p2.heading_codec import INTERPERSONAL
from x400milter.x400.times import read_utc_time, write_utc_time
from x400milter.x400.x435.edim import EDIM, AdditionalPart, ForwardedEDIM
from x400milter.x400.x435.heading_codec import read_heading, read_text, write_heading, write_text

_INTERCHANGE = _REMOVED_PRIMARY = _REFERENCE = 0x80
_PARAMETERS = _KEPT_PART = 0xA0
_FORWARDED = _DATA = _KEPT_PRIMARY = _PART = _REMOVED_PART = 0xA1
_REMARK = 2


class EDIMReader:
    """Reads one content, counting its parts and its nesting against the limits."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._parts = BodyReader(limits)

    def edim(self, element: ber.Element, depth: int = 0) -> EDIM:
        heading, body = leading_members(element, "EDIM", ber.SEQUENCE, ber.SEQUENCE)
        inside = ber.children(body)
        first, others = next(inside, None), next(inside, None)
        if first is None or next(inside, None) or (others and others.tag != ber.SEQUENCE):
            raise DecodeError("an EDIM's body is not a primary part and a list of additional ones")
        primary: bytes | ForwardedEDIM | None = None
        if not depth:
            primary = self._primary(first, depth)
        elif first.tag == _KEPT_PRIMARY:
            primary = self._primary(ber.inner(first), depth)
        elif first.tag != _REMOVED_PRIMARY or first.value:
            raise DecodeError("the primary part of a forwarded EDIM is neither there nor marked as removed")
        additional = tuple(map(self._additional, ber.children(others))) if others else ()
        return EDIM(read_heading(heading, self._limits), primary, additional)

    def _primary(self, element: ber.Element, depth: int) -> bytes | ForwardedEDIM:
        if element.tag & ~ber.CONSTRUCTED == _INTERCHANGE:
            return bytes(ber.octets(element))
        if element.tag != _FORWARDED:
            raise DecodeError(f"a primary body part is of an unknown kind, with tag {element.tag:#04x}")
        if depth >= self._limits.mime_depth:
            raise LimitExceeded(f"EDIMs are forwarded more than {depth} deep (limits.mime_depth)")
        (data,) = leading_members(element, "forwarded EDIM", _DATA)
        edim, parameters = self.edim(data, depth + 1), next(ber.children(element))
        if parameters.tag != _PARAMETERS:
            return ForwardedEDIM(edim)
        as_for_an_ipm, remark = plain_without(parameters, _REMARK, self._limits)
        found = members(INTERPERSONAL.read("MessageParameters", as_for_an_ipm))
        return ForwardedEDIM(
            edim,
            read_utc_time(found.get("deliveryTime")),
            optional(read_delivery_envelope, found.get("envelope")),
            read_text(bytes(ber.octets(remark)[: self._limits.header_size])) if remark else "",
        )

    def _additional(self, element: ber.Element) -> AdditionalPart:
        (extended,) = leading_members(element, "additional body part", _PART)
        first = next(ber.children(element))
        reference = read_number(ber.decode_integer(first.value)) if first.tag == _REFERENCE else None
        part = self._parts.part(replace(extended, tag=PartTag.EXTENDED))
        if isinstance(part, OtherBasicPart):  # malformed, and kept as an IPM would hold it
            part = replace(part, encoding=ber.tlv(PartTag.EXTENDED, extended.value))
        return AdditionalPart(part, reference, removed=element.tag == _REMOVED_PART)


def _write_additional(additional: AdditionalPart, tag: int) -> Pieces:
    header, *contents = write_part(additional.part, strict=True)
    if header[0] != PartTag.EXTENDED or not contents:
        raise unwritable("an additional body part of an EDIM is not of an extended type")
    number = additional.reference
    reference = [] if number is None else [ber.tlv(_REFERENCE, ber.encode_integer(number))]
    return ber.wrap(tag, *reference, *ber.wrap(_PART, *contents))


def _write_primary(primary: bytes | ForwardedEDIM) -> Pieces:
    if not isinstance(primary, ForwardedEDIM):
        return ber.wrap(_INTERCHANGE, primary)
    tree = present(
        deliveryTime=optional(write_utc_time, primary.delivery_time),
        envelope=write_delivery_envelope(primary.envelope, strict=True),
    )
    text = write_text(primary.remark)
    remark = [ber.tlv(0x80 | _REMARK, text)] if text else []
    parameters = with_members(_PARAMETERS, INTERPERSONAL.write("MessageParameters", tree), remark)
    data = write_edim(_DATA, primary.edim, is_forwarded=True)
    return ber.wrap(_FORWARDED, *(parameters if tree or remark else ()), *data)


def write_edim(tag: int, edim: EDIM, *, is_forwarded: bool = False) -> Pieces:
    if edim.primary is None:
        body = ber.wrap(_REMOVED_PRIMARY)
    elif is_forwarded:
        body = ber.wrap(_KEPT_PRIMARY, *_write_primary(edim.primary))
    else:
        body = _write_primary(edim.primary)
    others: Pieces = []
    for one in edim.additional:
        inner_tag = _REMOVED_PART if one.removed else _KEPT_PART
        others += _write_additional(one, inner_tag if is_forwarded else ber.SEQUENCE)
    if others:
        body += ber.wrap(ber.SEQUENCE, *others)
    return ber.wrap(tag, write_heading(edim.heading), *ber.wrap(ber.SEQUENCE, *body))
