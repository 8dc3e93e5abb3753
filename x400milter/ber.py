"""The tag-length-value layer of BER (X.690), for what asn1tools cannot do or would copy.

A tag is its identifier octets as one big-endian number: 0x30 is a SEQUENCE, 0xA1 a constructed [1].
"""

import re
import sys
from collections.abc import Iterator
from functools import lru_cache

from msgspec import Struct

from x400milter.errors import DecodeError, LimitExceeded
from x400milter.limits import DEFAULT_LIMITS

Octets = bytes | memoryview

BOOLEAN = 0x01
INTEGER = 0x02
BIT_STRING = 0x03
OCTET_STRING = 0x04
NULL = 0x05
OBJECT_IDENTIFIER = 0x06
IA5_STRING = 0x16
EXTERNAL = 0x28
SEQUENCE = 0x30
SET = 0x31
CONSTRUCTED = 0x20

_DEPTH = DEFAULT_LIMITS.ber_depth
_INDEFINITE = -1
_LONGEST_TAG = 5
_LONGEST_NUMBER = 128
# OCTET STRING, ObjectDescriptor, UTF8String, and the character strings and times.
_SEGMENTED_STRINGS = frozenset(CONSTRUCTED | tag for tag in (4, 7, 12, *range(18, 29), 30))
_DOTTED = re.compile(r"([01]\.[1-3]?[0-9]|2\.[0-9]{1,40})(\.[0-9]{1,40})*")


class Element(Struct, frozen=True):
    """One value, as views of the input."""

    tag: int
    value: memoryview  # the contents, without end-of-contents octets
    raw: memoryview  # the whole encoding

    @property
    def constructed(self) -> bool:
        return bool(self.raw[0] & CONSTRUCTED)


def _cut_short() -> DecodeError:
    return DecodeError("a BER value is cut short, or runs past the one that holds it")


def _too_deep(max_depth: int) -> LimitExceeded:
    return LimitExceeded(f"BER values are nested more than {max_depth} deep (limits.ber_depth)")


def _header(data: Octets, at: int, end: int) -> tuple[int, int, int]:
    """The tag, the length and where the contents start."""
    if at + 2 > end:
        raise _cut_short()
    tag = first = data[at]
    at += 1
    if first & 0x1F == 0x1F:
        for _ in range(_LONGEST_TAG):
            tag = tag << 8 | data[at]
            at += 1
            if at >= end:
                raise _cut_short()
            if not tag & 0x80:
                break
        else:
            raise DecodeError("a BER tag is too long")
    length = data[at]
    at += 1
    if length == 0x80:
        if not first & CONSTRUCTED:
            raise DecodeError("a primitive BER value has an indefinite length")
        return tag, _INDEFINITE, at
    if length > 0x80:
        size = length & 0x7F
        length = int.from_bytes(data[at : at + size])
        at += size
    if at + length > end:
        raise _cut_short()
    return tag, length, at


def _end_of_indefinite(data: Octets, at: int, max_depth: int) -> int:
    end, depth = len(data), 1
    while depth:
        tag, length, at = _header(data, at, end)
        if length == _INDEFINITE:
            depth += 1
            if depth > max_depth:
                raise _too_deep(max_depth)
        elif tag == length == 0:
            depth -= 1
        else:
            at += length
    return at


def read(data: Octets, at: int = 0, max_depth: int = _DEPTH) -> Element:
    """The value that starts at `at`. Other bytes may follow it."""
    view = memoryview(data)
    tag, length, start = _header(view, at, len(view))
    if length != _INDEFINITE:
        return Element(tag, view[start : start + length], view[at : start + length])
    end = _end_of_indefinite(view, start, max_depth)
    return Element(tag, view[start : end - 2], view[at:end])


def begun(data: Octets) -> tuple[int, memoryview]:
    """The tag of a value whose end may be missing, and all that follows its header."""
    try:
        tag, _, start = _header(data, 0, sys.maxsize)
    except IndexError:
        raise _cut_short() from None
    return tag, memoryview(data)[start:]


def parse(data: Octets, max_depth: int = _DEPTH) -> Element:
    """The one value that fills `data`."""
    element = read(data, 0, max_depth)
    if len(element.raw) != len(data):
        raise DecodeError(f"{len(data) - len(element.raw)} stray bytes follow a BER value")
    return element


def children(parent: Element, max_depth: int = _DEPTH) -> Iterator[Element]:
    if not parent.constructed:
        raise DecodeError(f"the BER value with tag {parent.tag:#04x} should be constructed")
    at = 0
    while at < len(parent.value):
        child = read(parent.value, at, max_depth)
        at += len(child.raw)
        yield child


def _segments(string: Element, max_depth: int) -> Iterator[memoryview]:
    data, at = string.value, 0
    ends = [len(data)]
    while at < len(data):
        constructed = data[at] & CONSTRUCTED
        tag, length, at = _header(data, at, len(data))
        if constructed:
            ends.append(length if length == _INDEFINITE else at + length)
            if len(ends) > max_depth:
                raise _too_deep(max_depth)
        elif tag == length == 0 and ends[-1] == _INDEFINITE:
            ends.pop()
        else:
            yield data[at : at + length]
            at += length
        while len(ends) > 1 and ends[-1] == at:
            ends.pop()
    if len(ends) > 1:
        raise _cut_short()


def octets(string: Element, max_depth: int = _DEPTH) -> memoryview:
    """The contents of a string. Only one that came in segments is copied."""
    if not string.constructed:
        return string.value
    joined = bytearray()
    for segment in _segments(string, max_depth):
        joined += segment
    return memoryview(joined).toreadonly()


def bit_string(string: Element, max_depth: int = _DEPTH) -> tuple[bytes, int]:
    """The octets of a BIT STRING, and how many bits of the last are unused."""
    joined, unused = bytearray(), 0
    for segment in _segments(string, max_depth) if string.constructed else (string.value,):
        if segment:
            joined += segment[1:]
            unused = segment[0] & 7
    return bytes(joined), unused if joined else 0


def _is_plain(data: bytes, max_depth: int) -> bool:
    """Whether `data` has only definite lengths and whole strings. Checks the nesting on the way."""
    at, end = 0, len(data)
    outer: list[int] = []
    while True:
        while at == end:
            if not outer:
                return True
            end = outer.pop()
        first = data[at]
        # Nearly every header is two octets, and a call costs more than the rest of this loop.
        if at + 2 <= end and (length := data[at + 1]) < 0x80 and first & 0x1F != 0x1F:
            at += 2
            if at + length > end:
                raise _cut_short()
        else:
            _, length, at = _header(data, at, end)
        if not first & CONSTRUCTED:
            at += length
        elif length == _INDEFINITE or first in _SEGMENTED_STRINGS:
            return False
        else:
            outer.append(end)
            end = at + length
            if len(outer) > max_depth:
                raise _too_deep(max_depth)


def _rewrite(
    data: memoryview, at: int, end: int, out: list[Octets], room: int, limit: int
) -> tuple[int, int]:
    """Append the plain form of one value. Gives where it ended, and its new size."""
    tag, length, start = _header(data, at, end)
    if not data[at] & CONSTRUCTED:
        out.append(data[at : start + length])
        return start + length, start + length - at
    if room <= 0:
        raise _too_deep(limit)
    slot, size = len(out), 0
    out.append(b"")
    if tag in _SEGMENTED_STRINGS:
        string = read(data[:end], at, limit)
        out.append(octets(string, limit))
        tag, size, at = tag & ~CONSTRUCTED, len(out[-1]), at + len(string.raw)
    elif length == _INDEFINITE:
        at = start
        while at + 2 > end or data[at] or data[at + 1]:
            at, added = _rewrite(data, at, end, out, room - 1, limit)
            size += added
        at += 2
    else:
        at = start
        while at < start + length:
            at, added = _rewrite(data, at, start + length, out, room - 1, limit)
            size += added
    out[slot] = header(tag, size)
    return at, len(out[slot]) + size


def definite(data: Octets, max_depth: int = _DEPTH) -> bytes:
    """The same values with definite lengths, and with untagged strings in one piece."""
    data = bytes(data)
    if _is_plain(data, max_depth):
        return data
    out: list[Octets] = []
    at, view = 0, memoryview(data)
    while at < len(data):
        at, _ = _rewrite(view, at, len(data), out, max_depth, max_depth)
    return b"".join(out)


def header(tag: int, length: int) -> bytes:
    if length < 0x80 and tag <= 0xFF:
        return bytes((tag, length))
    identifier = tag.to_bytes((tag.bit_length() + 7) // 8 or 1)
    if length < 0x80:
        return identifier + bytes((length,))
    size = (length.bit_length() + 7) // 8
    return identifier + bytes((0x80 | size,)) + length.to_bytes(size)


def wrap(tag: int, *pieces: Octets) -> list[Octets]:
    """A value as pieces to be joined once, so that large contents are not copied at each level."""
    return [header(tag, sum(map(len, pieces))), *pieces]


def tlv(tag: int, *pieces: Octets) -> bytes:
    return b"".join(wrap(tag, *pieces))


def decode_integer(contents: Octets) -> int:
    if not 0 < len(contents) <= _LONGEST_NUMBER:
        raise DecodeError(f"an INTEGER has {len(contents)} octets")
    return int.from_bytes(contents, signed=True)


def encode_integer(number: int) -> bytes:
    """The contents octets of an INTEGER."""
    return number.to_bytes((number + (number < 0)).bit_length() // 8 + 1, signed=True)


def decode_oid(contents: Octets) -> str:
    """An OBJECT IDENTIFIER in dotted form."""
    if not 0 < len(contents) <= _LONGEST_NUMBER or contents[-1] & 0x80:
        raise DecodeError("an OBJECT IDENTIFIER is empty, cut short or far too long")
    arcs, arc = [], 0
    for octet in contents:
        arc = arc << 7 | octet & 0x7F
        if not octet & 0x80:
            arcs.append(arc)
            arc = 0
    top = min(arcs[0] // 40, 2)
    return ".".join(map(str, (top, arcs[0] - 40 * top, *arcs[1:])))


@lru_cache(maxsize=256)
def encode_oid(dotted: str) -> bytes:
    """The contents octets of an OBJECT IDENTIFIER."""
    if not _DOTTED.fullmatch(dotted):
        raise DecodeError(f"{dotted!r} is not an object identifier")
    top, second, *rest = map(int, dotted.split("."))
    out = bytearray()
    for arc in (40 * top + second, *rest):
        out += bytes(0x80 | arc >> shift & 0x7F for shift in range((arc.bit_length() - 1) // 7 * 7, 0, -7))
        out.append(arc & 0x7F)
    return bytes(out)
