"""The universal attributes of X.411 (1999), which hold names in Unicode.

An ORAddress keeps them as it keeps any attribute that RFC 2156 does not list: as their BER. So they are
relayed unchanged, and the text form of an address, which the queue hashes, tells any two apart. This module
reads the text in them. One that is malformed, empty or repeated says nothing.
"""

import re
from collections import Counter
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import astuple

from x400milter.asn1 import ber
from x400milter.base.errors import AddressError, DecodeError
from x400milter.x400.address.attributes import DDA, AddressAttributes, PersonalName, UnknownAttribute
from x400milter.x400.charset.printable import NOT_PRINTABLE, is_printable

COMMON_NAME, ORGANIZATION, PERSONAL_NAME, UNITS, DDAS = range(24, 29)
# Each postal attribute, and the type of its form of 1988.
POSTAL = {number: number - 19 for number in range(29, 41)}

_BMP_STRING, _UNIVERSAL_STRING = 0x1E, 0x1C
_ENCODINGS = {_BMP_STRING: "utf-16-be", _UNIVERSAL_STRING: "utf-32-be"}
_NAME_TAGS = (0xA0, 0xA1, 0xA2, 0xA3)
_MOST_MEMBERS = 4  # of units, and of domain-defined attributes

# RFC 2156 has no keys for them. Ours are the usual ones after "U-", with Unicode's numbers in braces.
_TEXT_KEYS = {COMMON_NAME: "U-CN", ORGANIZATION: "U-O"}
_NAME_KEYS = ("U-S", "U-G", "U-I", "U-GQ")
_UNIT_KEYS = ("U-OU1", "U-OU2", "U-OU3", "U-OU4")
KEYS = (*_TEXT_KEYS.values(), *_NAME_KEYS, *_UNIT_KEYS)
_NUMBERED = re.compile(r"\{([0-9]{1,7})\}")


class Universal(Struct, frozen=True, kw_only=True):
    """What the universal attributes of an address say."""

    common_name: str | None = None
    organization: str | None = None
    personal_name: PersonalName | None = None
    units: tuple[str, ...] = ()
    ddas: tuple[DDA, ...] = ()
    postal: tuple[tuple[int, str], ...] = ()  # by the keys of POSTAL


_NONE = Universal()


def _text(holder: ber.Element) -> str:
    """UniversalOrBMPString. Its language code plays no part in an address's identity (X.402 18.2)."""
    members = list(ber.children(holder))
    if len(members) == 1 and members[0].tag == ber.SET:  # under an explicit tag
        members = list(ber.children(members[0]))
    strings = [member for member in members if member.tag & ~ber.CONSTRUCTED in _ENCODINGS]
    if len(strings) == 1:
        with suppress(UnicodeDecodeError):
            if text := str(ber.octets(strings[0]), _ENCODINGS[strings[0].tag & ~ber.CONSTRUCTED]):
                return text
    raise DecodeError("malformed UniversalOrBMPString")


def _members(holder: ber.Element) -> list[ber.Element]:
    members = list(ber.children(holder))
    if not 0 < len(members) <= _MOST_MEMBERS:
        raise DecodeError("a universal attribute has no members, or too many")
    return members


def _personal_name(holder: ber.Element) -> PersonalName:
    members = _members(holder)
    parts = {member.tag: _text(member) for member in members}
    if _NAME_TAGS[0] not in parts or len(parts.keys() & _NAME_TAGS) != len(members):
        raise DecodeError("malformed UniversalPersonalName")
    return PersonalName(parts[_NAME_TAGS[0]], *map(parts.get, _NAME_TAGS[1:]))


def _dda(holder: ber.Element) -> DDA:
    members = _members(holder)
    if len(members) != 2:
        raise DecodeError("malformed UniversalDomainDefinedAttribute")
    return DDA(*map(_text, members))


def universal_of(address: AddressAttributes) -> Universal:
    if not address.unknown_attributes:
        return _NONE
    counts = Counter(attribute.type for attribute in address.unknown_attributes)
    texts: dict[int, str] = {}
    name, units, ddas = None, tuple[str, ...](), tuple[DDA, ...]()
    for attribute in address.unknown_attributes:
        number = attribute.type
        if counts[number] > 1 or not COMMON_NAME <= number <= max(POSTAL):
            continue
        with suppress(DecodeError):
            value = ber.parse(attribute.value)
            if number == PERSONAL_NAME:
                name = _personal_name(value)
            elif number == UNITS:
                units = tuple(map(_text, _members(value)))
            elif number == DDAS:
                ddas = tuple(map(_dda, _members(value)))
            else:
                texts[number] = _text(value)
    return Universal(
        common_name=texts.get(COMMON_NAME),
        organization=texts.get(ORGANIZATION),
        personal_name=name,
        units=units,
        ddas=ddas,
        postal=tuple((number, texts[number]) for number in POSTAL if number in texts),
    )


def display_name(address: AddressAttributes) -> str:
    """The universal personal or common name, for a person to read. Empty if there is none."""
    said = universal_of(address)
    if name := said.personal_name:
        parts = (name.given_name, name.initials, name.surname, name.generation_qualifier)
        return " ".join(filter(None, parts))
    return said.common_name or ""


def universal_pairs(address: AddressAttributes) -> dict[int, list[tuple[str, str]]]:
    """The keys and values for each attribute that has keys, by its type."""
    said = universal_of(address)
    name = astuple(said.personal_name) if said.personal_name else ()
    spelt = {
        COMMON_NAME: zip([_TEXT_KEYS[COMMON_NAME]], [said.common_name], strict=True),
        PERSONAL_NAME: zip(_NAME_KEYS, name, strict=False),
        UNITS: zip(_UNIT_KEYS, said.units, strict=False),
        ORGANIZATION: zip([_TEXT_KEYS[ORGANIZATION]], [said.organization], strict=True),
    }
    found = {
        number: [(key, NOT_PRINTABLE.sub(lambda c: f"{{{ord(c[0])}}}", text)) for key, text in pairs if text]
        for number, pairs in spelt.items()
    }
    return {number: pairs for number, pairs in found.items() if pairs}


def _string(tag: int, key: str, value: str) -> bytes:
    if value and is_printable(_NUMBERED.sub("", value)):
        with suppress(ValueError):  # a number that is no character's
            text = _NUMBERED.sub(lambda found: chr(int(found[1])), value)
            kind = _BMP_STRING if max(text) <= "\uffff" else _UNIVERSAL_STRING
            return ber.tlv(tag, ber.tlv(kind, text.encode(_ENCODINGS[kind])))
    raise AddressError(f"{key} needs text with Unicode's numbers in braces, such as 'M{{252}}ller'")


def take_universal(values: dict[str, str]) -> list[UnknownAttribute]:
    """The reverse of `universal_pairs`. It removes the keys that it reads. Raises AddressError."""
    encodings = {
        number: _string(ber.SET, key, values.pop(key)) for number, key in _TEXT_KEYS.items() if key in values
    }
    if given := [(tag, key) for tag, key in zip(_NAME_TAGS, _NAME_KEYS, strict=True) if key in values]:
        if _NAME_KEYS[0] not in values:
            raise AddressError("a universal personal name needs its surname, U-S")
        parts = [_string(tag, key, values.pop(key)) for tag, key in given]
        encodings[PERSONAL_NAME] = ber.tlv(ber.SET, *parts)
    if units := [_string(ber.SET, key, values.pop(key)) for key in _UNIT_KEYS if key in values]:
        encodings[UNITS] = ber.tlv(ber.SEQUENCE, *units)
    return [UnknownAttribute(number, encoding) for number, encoding in encodings.items()]
