"""The tag-length-value layer of BER (X.690), for what asn1tools cannot do or would copy.

A tag is its identifier octets as one big-endian number: 0x30 is a SEQUENCE, 0xA1 a constructed [1].
"""

import re
import sys
from collections.abc import Iterator
from functools import lru_cache

from msgspec import Struct

from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import DEFAULT_LIMITS, Limits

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

_INDEFINITE = -1
_LONGEST_TAG = 5
_LONGEST_NUMBER = 128
_SHORT = 64  # octets; scanning so short a value again is cheaper than remembering its size
# Joining segments may copy this many times limits.message_size, since a file can lie in a segmented string
# that lies in two others.
_JOINS = 3
# OCTET STRING, ObjectDescriptor, UTF8String, and the character strings and times.
_SEGMENTED_STRINGS = frozenset(CONSTRUCTED | tag for tag in (4, 7, 12, *range(18, 29), 30))
ONE_OCTET_TAGS = frozenset(tag for tag in range(1, 256) if tag & 0x1F != 0x1F)
_PRIMITIVE = frozenset(tag for tag in ONE_OCTET_TAGS if not tag & CONSTRUCTED)
_STRUCTURED = ONE_OCTET_TAGS - _PRIMITIVE - _SEGMENTED_STRINGS
# An arc that `decode_oid` gives may fill all of _LONGEST_NUMBER.
_DOTTED = re.compile(r"([01]\.[1-3]?[0-9]|2\.[0-9]{1,270})(\.[0-9]{1,270})*")


class _Reading(Struct, gc=False):
    """What the values of one input share, so that the limits hold for all of them together."""

    limits: Limits
    values: int = 0
    scanned: int = 0  # values that `_find_sizes` has passed; most are later counted in `values` too
    joined: int = 0  # octets copied out of segments

    def count(self, values: int) -> None:
        self.values += values
        if self.values > self.limits.ber_values:
            raise self.too_many()

    def too_many(self) -> LimitExceeded:
        return LimitExceeded(f"there are more than {self.limits.ber_values} BER values (limits.ber_values)")

    def too_deep(self) -> LimitExceeded:
        return LimitExceeded(
            f"BER values are nested more than {self.limits.ber_depth} deep (limits.ber_depth)"
        )


class Element(Struct, frozen=True):
    """One value, as views of the input."""

    tag: int
    value: memoryview  # the contents, without end-of-contents octets
    raw: memoryview  # the whole encoding
    _reading: _Reading
    # The sizes of the indefinite-length values inside this one, as `_find_sizes` gave them.
    _sizes: dict[int, int] | None = None
    _start: int = 0  # the offset of `value`, on the scale of the keys of `_sizes`

    @property
    def constructed(self) -> bool:
        return bool(self.raw[0] & CONSTRUCTED)


def _cut_short() -> DecodeError:
    return DecodeError("a BER value is cut short, or runs past the one that holds it")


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


def _find_sizes(data: Octets, at: int, reading: _Reading) -> dict[int, int]:
    """Finds the end of the indefinite-length value whose contents start at `at`.

    Returns its size, and the sizes of the longer indefinite values inside it, by where their contents
    start. Those need not be scanned again when they are read.
    """
    end, starts, sizes = len(data), [at], {}
    for scanned in range(reading.scanned, 2 * reading.limits.ber_values):  # each may have its end mark
        tag, length, at = _header(data, at, end)
        if length == _INDEFINITE:
            starts.append(at)
            if len(starts) > reading.limits.ber_depth:
                raise reading.too_deep()
        elif tag == length == 0:
            start = starts.pop()
            if at - start > _SHORT or not starts:
                sizes[start] = at - start - 2
            if not starts:
                reading.scanned = scanned + 1 if at - start > _SHORT else reading.scanned
                return sizes
        else:
            at += length
    raise reading.too_many()


def _read(view: memoryview, at: int, reading: _Reading, holder: Element | None = None) -> Element:
    """The value at `at`. If `holder` is given, `view` is its contents, and the sizes that it knows are
    used.
    """
    reading.count(1)
    tag, length, start = _header(view, at, len(view))
    if length != _INDEFINITE:
        return Element(tag, view[start : start + length], view[at : start + length], reading)
    if holder and holder._sizes and holder._start + start in holder._sizes:
        sizes, key = holder._sizes, holder._start + start
    else:
        sizes, key = _find_sizes(view, start, reading), start
    end = start + sizes[key]
    return Element(tag, view[start:end], view[at : end + 2], reading, sizes, key)


def _filling(element: Element, size: int) -> Element:
    if len(element.raw) != size:
        raise DecodeError(f"{size - len(element.raw)} stray bytes follow a BER value")
    return element


def read(data: Octets, limits: Limits = DEFAULT_LIMITS) -> Element:
    """The first value. Other bytes may follow it. The limits hold for all that is read from it."""
    return _read(memoryview(data), 0, _Reading(limits))


def begun(data: Octets) -> tuple[int, memoryview]:
    """The tag of a value whose end may be missing, and all that follows its header."""
    try:
        tag, _, start = _header(data, 0, sys.maxsize)
    except IndexError:
        raise _cut_short() from None
    return tag, memoryview(data)[start:]


def parse(data: Octets, limits: Limits = DEFAULT_LIMITS) -> Element:
    """The one value that fills `data`."""
    return _filling(read(data, limits), len(data))


def inner(holder: Element) -> Element:
    """The one value under an explicit tag."""
    return _filling(_read(holder.value, 0, holder._reading, holder), len(holder.value))


def embedded(data: Octets, string: Element) -> Element:
    """The one value that fills `data`, the octets of `string`."""
    return _filling(_read(memoryview(data), 0, string._reading), len(data))


def children(parent: Element) -> Iterator[Element]:
    if not parent.constructed:
        raise DecodeError(f"the BER value with tag {parent.tag:#04x} should be constructed")
    at = 0
    while at < len(parent.value):
        child = _read(parent.value, at, parent._reading, parent)
        at += len(child.raw)
        yield child


def _segments(string: Element) -> Iterator[memoryview]:
    data, at, reading = string.value, 0, string._reading
    reading.joined += len(data)
    if reading.joined > (most := _JOINS * reading.limits.message_size):
        raise LimitExceeded(
            f"nested strings add up to over {most} bytes ({_JOINS} times limits.message_size)"
        )
    ends = [len(data)]
    while at < len(data):
        constructed = data[at] & CONSTRUCTED
        tag, length, at = _header(data, at, len(data))
        if constructed:
            reading.count(1)
            ends.append(length if length == _INDEFINITE else at + length)
            if len(ends) > reading.limits.ber_depth:
                raise reading.too_deep()
        elif tag == length == 0 and ends[-1] == _INDEFINITE:
            ends.pop()
        else:
            reading.count(1)
            yield data[at : at + length]
            at += length
        while len(ends) > 1 and ends[-1] == at:
            ends.pop()
    if len(ends) > 1:
        raise _cut_short()


def octets(string: Element) -> memoryview:
    """The contents of a string. Only one that came in segments is copied."""
    if not string.constructed:
        return string.value
    joined = bytearray()
    for segment in _segments(string):
        joined += segment
    return memoryview(joined).toreadonly()


def bit_string(string: Element) -> tuple[bytes, int]:
    """The octets of a BIT STRING, and how many bits of the last are unused."""
    joined, unused = bytearray(), 0
    for segment in _segments(string) if string.constructed else (string.value,):
        if segment:
            joined += segment[1:]
            unused = segment[0] & 7
    return bytes(joined), unused if joined else 0


def _is_plain(data: bytes, reading: _Reading) -> bool:
    """Whether `data` has only definite lengths and whole strings. Checks the limits on the way."""
    at, end, max_depth = 0, len(data), reading.limits.ber_depth
    data += b"\0"  # so that every tag has a length to look at
    outer: list[int] = []
    for values in range(reading.values, reading.limits.ber_values + 1):
        while at >= end:
            if at > end:
                raise _cut_short()
            if not outer:
                reading.values = values
                return True
            end = outer.pop()
        first, length = data[at], data[at + 1]
        # Nearly every header is two octets, and a call costs more than the rest of this loop.
        if length < 0x80 and first in _PRIMITIVE:
            at += length + 2
            continue
        if length < 0x80 and first in _STRUCTURED and at + length + 2 <= end:
            at += 2
        else:
            _, length, at = _header(data, at, end)
            if not first & CONSTRUCTED:
                at += length
                continue
            if length == _INDEFINITE or first in _SEGMENTED_STRINGS:
                return False
        outer.append(end)
        end = at + length
        if len(outer) > max_depth:
            raise reading.too_deep()
    raise reading.too_many()


def _rewrite(data: memoryview, at: int, end: int, out: bytearray, room: int, reading: _Reading) -> int:
    """Append the plain form of one value. Gives where it ended."""
    reading.count(1)
    tag, length, start = _header(data, at, end)
    if not data[at] & CONSTRUCTED:
        out += data[at : start + length]
        return start + length
    if room <= 0:
        raise reading.too_deep()
    slot = len(out)
    if tag in _SEGMENTED_STRINGS:
        string = _read(data[:end], at, reading)
        out += octets(string)
        tag, at = tag & ~CONSTRUCTED, at + len(string.raw)
    elif length == _INDEFINITE:
        at = start
        while at + 2 > end or data[at] or data[at + 1]:
            at = _rewrite(data, at, end, out, room - 1, reading)
        at += 2
    else:
        at = start
        while at < start + length:
            at = _rewrite(data, at, start + length, out, room - 1, reading)
    out[slot:slot] = header(tag, len(out) - slot)
    return at


def definite(data: Octets, part_of: Element | None = None) -> bytes:
    """The same values with definite lengths, and with untagged strings in one piece.

    The limits are those of `part_of`, which the data was taken from.
    """
    data, reading = bytes(data), part_of._reading if part_of else _Reading(DEFAULT_LIMITS)
    if _is_plain(data, reading):
        return data
    at, view, out = 0, memoryview(data), bytearray()
    while at < len(data):
        at = _rewrite(view, at, len(data), out, reading.limits.ber_depth, reading)
    return bytes(out)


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
    return _dotted(bytes(contents))


@lru_cache(maxsize=256)
def _dotted(contents: bytes) -> str:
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
