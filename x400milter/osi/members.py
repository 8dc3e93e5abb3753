"""Reading the small BER structures of the upper layers, in which unknown members are ignored."""

from itertools import islice

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError

_MOST_MEMBERS = 64


def listed(parent: ber.Element) -> list[ber.Element]:
    found = list(islice(ber.children(parent), _MOST_MEMBERS + 1))
    if len(found) > _MOST_MEMBERS:
        raise DecodeError(f"a structure has more than {_MOST_MEMBERS} members")
    return found


def inner(tagged: ber.Element) -> ber.Element:
    """The value inside an explicit tag."""
    for child in ber.children(tagged):
        return child
    raise DecodeError(f"the value with tag {tagged.tag:#04x} is empty")


def expect(element: ber.Element, tag: int, name: str) -> ber.Element:
    if element.tag != tag:
        raise DecodeError(f"the {name} has tag {element.tag:#04x}, not {tag:#04x}")
    return element


def integer(tag: int, number: int) -> bytes:
    return ber.tlv(tag, ber.encode_integer(number))


def oid(tag: int, dotted: str) -> bytes:
    return ber.tlv(tag, ber.encode_oid(dotted))


class TaggedMembers:
    """The members of a SET or SEQUENCE, by tag. A string may be primitive or constructed."""

    def __init__(self, parent: ber.Element) -> None:
        self._found = {child.tag | ber.CONSTRUCTED: child for child in listed(parent)}

    def get(self, tag: int) -> ber.Element | None:
        return self._found.get(tag | ber.CONSTRUCTED)

    def need(self, tag: int, name: str) -> ber.Element:
        if (found := self.get(tag)) is None:
            raise DecodeError(f"the {name} is missing")
        return found

    def integer(self, tag: int, default: int) -> int:
        return ber.decode_integer(found.value) if (found := self.get(tag)) else default

    def octets(self, tag: int) -> bytes:
        return bytes(ber.octets(found)) if (found := self.get(tag)) else b""
