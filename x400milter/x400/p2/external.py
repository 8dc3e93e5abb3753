"""EXTERNAL (RFC 2157 5.5). asn1tools cannot read its usual form, and would copy the data."""

import re

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.x400.p2.body import External

GENERAL_STRING = 0x1B
PARAMETERS = 0xA0  # the tag of the first EXTERNAL of an extended body part

_SINGLE_TYPE = 0xA0
_OCTET_ALIGNED = 0x81
_ARBITRARY = 0x82
# ESC is also the tag of a GeneralString, so 42 octets that begin with "ESC ( B" look like one.
_DESIGNATION = re.compile(rb"\x1b[!$(-][@-_]")


class ExternalView(Struct, frozen=True):
    """An EXTERNAL in place. `type` is None when it has no direct reference."""

    type: str | None
    value: memoryview
    octet_aligned: bool
    origin: ber.Element  # the value itself, or the string that holds it

    def element(self) -> ber.Element:
        """The value of a structured type, which is BER in either form."""
        return ber.embedded(self.value, self.origin) if self.octet_aligned else self.origin

    def string(self, tag: int) -> memoryview:
        """The contents of a string type. Octet-aligned data may be its BER, or the bare contents."""
        if not self.octet_aligned:
            return string_contents(self.origin)
        if self.value and self.value[0] & ~ber.CONSTRUCTED == tag and not _DESIGNATION.match(self.value):
            try:
                return string_contents(self.element())
            except LimitExceeded:
                raise
            except DecodeError:
                pass
        return self.value

    def copy(self) -> External:
        if self.type is None:
            raise DecodeError("an EXTERNAL has no direct reference")
        return External(self.type, bytes(self.value), self.octet_aligned)


def string_contents(element: ber.Element) -> memoryview:
    """The octets of any universal string type: senders do not all pick the right one."""
    if element.tag & ~ber.CONSTRUCTED not in (ber.OCTET_STRING, 12, *range(18, 23), 25, 26, GENERAL_STRING):
        raise DecodeError(f"a value with tag {element.tag:#04x} stands where a string should")
    return ber.octets(element)


def read_external(external: ber.Element) -> ExternalView:
    oid = None
    for member in ber.children(external):
        if member.tag == ber.OBJECT_IDENTIFIER:
            oid = ber.decode_oid(member.value)
        elif member.tag == _SINGLE_TYPE:
            value = ber.inner(member)
            return ExternalView(oid, value.raw, False, value)
        elif member.tag & ~ber.CONSTRUCTED == _OCTET_ALIGNED:
            return ExternalView(oid, ber.octets(member), True, member)
        elif member.tag & ~ber.CONSTRUCTED == _ARBITRARY:
            return ExternalView(oid, memoryview(ber.bit_string(member)[0]), True, member)
    raise DecodeError("an EXTERNAL holds no value")


def write_external(
    oid: str, *value: ber.Octets, tag: int = ber.EXTERNAL, octet_aligned: bool = False
) -> list[ber.Octets]:
    reference = ber.tlv(ber.OBJECT_IDENTIFIER, ber.encode_oid(oid))
    return ber.wrap(tag, reference, *ber.wrap(_OCTET_ALIGNED if octet_aligned else _SINGLE_TYPE, *value))


def holding_octets(oid: str, data: ber.Octets) -> External:
    """The data of an extended body part whose type is OCTET STRING."""
    return External(oid, ber.tlv(ber.OCTET_STRING, data))


def octets_of(external: External) -> bytes | None:
    """The reverse of `holding_octets`, in either encoding. None if the value is not a string."""
    tag = _OCTET_ALIGNED if external.octet_aligned else _SINGLE_TYPE
    try:
        view = read_external(ber.parse(ber.tlv(ber.EXTERNAL, *ber.wrap(tag, external.value))))
        return bytes(view.string(ber.OCTET_STRING))
    except DecodeError:
        return None
