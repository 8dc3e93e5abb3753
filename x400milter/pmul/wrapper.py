"""The Compressed Data Type of STANAG 4406, which every message is wrapped in (RFC 8494 3.2)."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from itertools import accumulate

from x400milter.asn1 import ber
from x400milter.base.buffer import Buffer
from x400milter.base.errors import DecodeError, LimitExceeded

P1 = 2
MULE = 25

_ZLIB = 0
# A message for several nodes starts with an empty block, which inflates to nothing (RFC 1951 3.2.4).
# The address list cannot tell a receiver so: it may hear none until the others have been left out.
_EMPTY_BLOCK = b"\0\0\0\xff\xff"
_ZLIB_HEADER = 2
# P1 has no place to say which node a recipient is for. So a list of positions and node IDs follows the zlib
# stream, where no inflater looks (RFC 1950 2.2). It ends with its length and this mark.
_NODES_MARK = b"x400milter-nodes-1"
_NODE, _COUNT = struct.Struct(">HI"), struct.Struct(">H")
_START = 1024 * 1024
_STEP = 256 * 1024  # octets that are read or made at a time
_IMPLICIT_0, _EXPLICIT_0 = 0x80, 0xA0


class TooLarge(LimitExceeded):
    def __init__(self, content_type: int, start: bytes, limit: int) -> None:
        super().__init__(f"the content inflates to more than {limit} bytes (limits.message_size)")
        self.content_type = content_type
        self.start = start  # of the content: enough to report on it


def wrap(
    content_type: int, content: bytes, shared: bool = False, nodes: Mapping[int, int] | None = None
) -> bytes:
    """With implicit tags. Read literally, the RFC's module has explicit ones, which Wireshark rejects.

    `nodes` gives the node of each recipient, by its position in the envelope.
    """
    stream = memoryview(zlib.compress(content, 9))
    parts = [stream[:_ZLIB_HEADER], memoryview(_EMPTY_BLOCK if shared else b""), stream[_ZLIB_HEADER:]]
    if nodes:
        listed = b"".join(_NODE.pack(*each) for each in sorted(nodes.items()))
        parts.append(memoryview(listed + _COUNT.pack(len(nodes)) + _NODES_MARK))
    compressed = ber.wrap(_EXPLICIT_0, *ber.wrap(ber.OCTET_STRING, *parts))
    info = ber.wrap(ber.SEQUENCE, ber.tlv(_IMPLICIT_0, ber.encode_integer(content_type)), *compressed)
    return ber.tlv(ber.SEQUENCE, ber.tlv(_IMPLICIT_0, ber.encode_integer(_ZLIB)), *info)


def _pair(sequence: ber.Element) -> tuple[ber.Element, ber.Element]:
    if sequence.tag == ber.SEQUENCE:
        members = ber.children(sequence)
        if (first := next(members, None)) and (second := next(members, None)):
            return first, second
    raise DecodeError("the message is not in the compression wrapper of RFC 8494")


def _short_form(choice: ber.Element, what: str) -> int:
    if choice.tag == _EXPLICIT_0:
        return ber.decode_integer(ber.parse(choice.value).value)
    if choice.tag == _IMPLICIT_0:
        return ber.decode_integer(choice.value)
    raise DecodeError(f"the {what} is not given as a number")


def _open(message: bytes) -> tuple[int, bytes | memoryview]:
    """The content type and the zlib stream."""
    algorithm, info = _pair(ber.read(message))
    content_type, tagged = _pair(info)
    if (number := _short_form(algorithm, "compression algorithm")) != _ZLIB:
        raise DecodeError(f"the compression algorithm {number} is not zlib")
    if tagged.tag != _EXPLICIT_0:
        raise DecodeError("the compression wrapper holds no content")
    return _short_form(content_type, "content type"), ber.octets(ber.parse(tagged.value))


def is_shared(message: bytes) -> bool:
    """Whether it was wrapped as `shared`. Raises DecodeError."""
    return _open(message)[1][_ZLIB_HEADER : _ZLIB_HEADER + len(_EMPTY_BLOCK)] == _EMPTY_BLOCK


def recipients_nodes(message: bytes) -> dict[int, int]:
    """The `nodes` that it was wrapped with, if any. Raises DecodeError."""
    stream = _open(message)[1]
    end = len(stream) - len(_NODES_MARK) - _COUNT.size
    if end < 0 or stream[end + _COUNT.size :] != _NODES_MARK:
        return {}
    if (start := end - _COUNT.unpack_from(stream, end)[0] * _NODE.size) < 0:
        raise DecodeError("the list of its recipients' nodes is cut short")
    return dict(_NODE.iter_unpack(stream[start:end]))


def _inflate(stream: ber.Octets) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for at in range(0, len(stream), _STEP):
        unread = stream[at : at + _STEP]
        try:
            while not inflater.eof and (piece := inflater.decompress(unread, _STEP)):
                unread = inflater.unconsumed_tail
                yield piece
        except zlib.error as error:
            raise DecodeError(f"the content cannot be inflated: {error}") from None
    if not inflater.eof:
        raise DecodeError("the compressed content is cut short")


def inflates_past(message: bytes, size: int) -> bool:
    """Raises DecodeError."""
    return any(made > size for made in accumulate(map(len, _inflate(_open(message)[1]))))


def unwrap_into(content: Buffer, message: bytes, limit: int) -> int:
    """The content type. Inflating stops at `limit` bytes. Raises DecodeError."""
    content_type, stream = _open(message)
    start = b""
    for piece in _inflate(stream):
        start += piece[: min(_START, limit + 1) - len(start)]
        if len(content) + len(piece) > limit:
            raise TooLarge(content_type, start, limit)
        content.append(piece)
    return content_type


def unwrap(message: bytes, limit: int) -> tuple[int, bytes]:
    """The content type and the content, in memory. Raises DecodeError."""
    content_type = unwrap_into(content := Buffer(), message, limit)
    return content_type, bytes(content.finish())
