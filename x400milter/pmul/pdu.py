"""The four PDUs of static groups, and their octets."""

import struct
from collections.abc import Iterable, Iterator

from msgspec import Struct

from x400milter.base.errors import DecodeError
from x400milter.pmul import checksum
from x400milter.pmul.checksum import Checksum

_COMMON = struct.Struct(">HBBHH")  # length, priority, MAP and type, a number, checksum
_NAME = struct.Struct(">II")
_ADDRESS = struct.Struct(">IIIHH")
_ACK = struct.Struct(">IH")
_ACK_ENTRY = struct.Struct(">HII")

_DATA_TYPE, _ACK_TYPE, _ADDRESS_TYPE, _DISCARD_TYPE, _EXTRA_ADDRESS_TYPE = 0, 1, 2, 3, 0x12
_NOT_FIRST, _NOT_LAST = 0x80, 0x40
_LEFT_OUT = dict.fromkeys((4, 5, 6, 7), "dynamic groups") | dict.fromkeys((0x08, 0x18), "FEC")

DATA_HEADER = _COMMON.size + _NAME.size
ADDRESS_HEADER = _COMMON.size + _ADDRESS.size
DESTINATION_SIZE = _NAME.size
ACK_HEADER = _COMMON.size + _ACK.size
ACK_ENTRY_HEADER = _ACK_ENTRY.size
MOST_FRAGMENTS = 0xFFFF


class Data(Struct, frozen=True):
    priority: int
    source: int
    message: int
    number: int  # from 1
    fragment: bytes


class Address(Struct, frozen=True):
    priority: int
    source: int
    message: int
    total: int
    expiry: int
    destinations: tuple[tuple[int, int], ...]  # each node, with its sequence number
    first: bool = True  # of the PDUs that a long list is split over
    last: bool = True


class Discard(Struct, frozen=True):
    priority: int
    source: int
    message: int


class AckEntry(Struct, frozen=True):
    source: int
    message: int
    missing: tuple[range, ...] = ()  # ascending; none if the message is complete

    @property
    def size(self) -> int:
        return ACK_ENTRY_HEADER + 2 * len(_missing_words(self.missing))


class Ack(Struct, frozen=True):
    priority: int
    source: int  # the node that acknowledges
    entries: tuple[AckEntry, ...]


PDU = Data | Address | Discard | Ack


def gaps(present: Iterable[int], total: int, room: int) -> tuple[range, ...]:
    """The first of the missing fragments: as many as an Ack entry of `room` octets can name."""
    found = []
    words = (room - ACK_ENTRY_HEADER) // 2 - 1  # one is for the marker
    previous = 0
    for number in (*sorted(present), total + 1):
        if gap := range(previous + 1, number):
            words -= min(len(gap), 3)
            if words < 0:
                break
            found.append(gap)
        previous = number
    return tuple(found)


def _missing_words(missing: tuple[range, ...]) -> list[int]:
    words = [word for gap in missing for word in (gap if len(gap) < 3 else (gap[0], 0, gap[-1]))]
    # A number that does not ascend ends the list. This one misleads no peer that knows no marker.
    return words + words[:1]


def _missing_ranges(words: tuple[int, ...]) -> Iterator[range]:
    at = highest = 0
    while at < len(words):
        first = last = words[at]
        if words[at + 1 : at + 2] == (0,):
            at += 2
            last = words[at] if at < len(words) else 0
        if not 0 < first <= last:
            raise DecodeError("an Ack has a zero or a range out of place in its missing list")
        if last > highest:
            yield range(max(first, highest + 1), last + 1)
            highest = last
        at += 1


def _ack_entry(entry: AckEntry) -> bytes:
    words = _missing_words(entry.missing)
    head = _ACK_ENTRY.pack(ACK_ENTRY_HEADER + 2 * len(words), entry.source, entry.message)
    return head + struct.pack(f">{len(words)}H", *words)


def encode(pdu: PDU, kind: Checksum = "internet") -> bytes:
    number = 0
    match pdu:
        case Data():
            code, number, body = _DATA_TYPE, pdu.number, _NAME.pack(pdu.source, pdu.message) + pdu.fragment
        case Address():
            code = _ADDRESS_TYPE | (0 if pdu.first else _NOT_FIRST) | (0 if pdu.last else _NOT_LAST)
            number = pdu.total
            body = _ADDRESS.pack(pdu.source, pdu.message, pdu.expiry, len(pdu.destinations), 0)
            body += b"".join(_NAME.pack(*destination) for destination in pdu.destinations)
        case Discard():
            code, body = _DISCARD_TYPE, _NAME.pack(pdu.source, pdu.message)
        case Ack():
            code = _ACK_TYPE
            body = _ACK.pack(pdu.source, len(pdu.entries)) + b"".join(map(_ack_entry, pdu.entries))
    octets = _COMMON.pack(_COMMON.size + len(body), pdu.priority, code, number, 0) + body
    return octets[:6] + checksum.compute(octets, kind) + body


def decode(datagram: bytes) -> PDU:
    """Raises DecodeError."""
    try:
        length, priority, code, number, _ = _COMMON.unpack_from(datagram)
        if not _COMMON.size <= length <= len(datagram):
            raise DecodeError(f"a PDU claims {length} octets in a datagram of {len(datagram)}")
        octets = datagram[:length]
        if not checksum.is_good(octets):
            raise DecodeError("a PDU has a wrong checksum")
        return _decode_body(octets, priority, code, number)
    except struct.error:
        raise DecodeError("a PDU is cut short") from None


def _decode_body(octets: bytes, priority: int, code: int, number: int) -> PDU:
    kind = code & ~(_NOT_FIRST | _NOT_LAST)
    if kind == _ACK_TYPE:
        return _decode_ack(octets, priority)
    if kind in (_ADDRESS_TYPE, _EXTRA_ADDRESS_TYPE):
        return _decode_address(octets, priority, code, number)
    if kind in _LEFT_OUT:
        raise DecodeError(f"PDU type {kind} is for {_LEFT_OUT[kind]}, which this gateway does not support")
    source, message = _NAME.unpack_from(octets, _COMMON.size)
    if kind == _DISCARD_TYPE:
        return Discard(priority, source, message)
    if kind != _DATA_TYPE:
        raise DecodeError(f"PDU type {kind} is unknown")
    if not number:
        raise DecodeError("a Data PDU has the number 0")
    return Data(priority, source, message, number, octets[DATA_HEADER:])


def _decode_address(octets: bytes, priority: int, code: int, total: int) -> Address:
    source, message, expiry, count, reserved = _ADDRESS.unpack_from(octets, _COMMON.size)
    if count and not total:
        raise DecodeError("an Address PDU announces a message without fragments")
    step = DESTINATION_SIZE + reserved
    destinations = tuple(_NAME.unpack_from(octets, ADDRESS_HEADER + n * step) for n in range(count))
    first, last = not code & _NOT_FIRST, not code & _NOT_LAST
    return Address(priority, source, message, total, expiry, destinations, first, last)


def _decode_ack(octets: bytes, priority: int) -> Ack:
    """What follows the last entry is the timestamp option, which we have no use for."""
    node, count = _ACK.unpack_from(octets, _COMMON.size)
    at, entries = ACK_HEADER, []
    for _ in range(count):
        length, source, message = _ACK_ENTRY.unpack_from(octets, at)
        if length < ACK_ENTRY_HEADER or length % 2:
            raise DecodeError(f"an Ack entry claims {length} octets")
        words = struct.unpack_from(f">{(length - ACK_ENTRY_HEADER) // 2}H", octets, at + ACK_ENTRY_HEADER)
        entries.append(AckEntry(source, message, tuple(_missing_ranges(words))))
        at += length
    return Ack(priority, node, tuple(entries))
