"""Input far past each default limit. A key starts with the limit's name."""

import zlib

from tests.support import mixer
from x400milter.asn1 import ber
from x400milter.base.limits import MEGABYTE
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient

MEMORY, CPU_SECONDS = 600 * MEGABYTE, 20
MULTIPART = b"MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n"
HEADING, _ = (bytes(member.raw) for member in ber.children(ber.parse(mixer.content())))


def message_with(parts):
    return encode_apdu(mixer.message(ber.tlv(0xA0, HEADING, ber.tlv(ber.SEQUENCE, parts))))


def forwarded(depth):
    return (b"\xa9\x80\x31\x00\x30\x80" + HEADING + b"\x30\x80") * depth + bytes(6 * depth)


def in_segments(segments):
    envelope, _ = ber.children(ber.parse(message_with(b"")))
    return ber.tlv(0xA0, envelope.raw, ber.tlv(0x24, segments))


def in_strings_within_strings(depth, size):
    """Forwarded messages as extended parts, each octet-aligned and in segments: every level is a copy."""
    part = ber.tlv(0x8E, bytes(size))
    for _ in range(depth):
        value = ber.tlv(ber.OCTET_STRING, ber.tlv(ber.SEQUENCE, HEADING, ber.tlv(ber.SEQUENCE, part)))
        oid = ber.tlv(ber.OBJECT_IDENTIFIER, ber.encode_oid("2.6.1.4.7"))
        part = ber.tlv(0xAF, ber.tlv(ber.EXTERNAL, oid, ber.tlv(0xA1, value)))
    return message_with(part)


def to_many(count):
    name = mixer.name("bob@smtp.example")
    return encode_apdu(mixer.message(recipients=tuple(Recipient(name, n + 1) for n in range(count))))


MAILS = {
    "header_size": lambda: b"a:\r\n" * 5_000_000,
    "header_size in all parts": lambda: MULTIPART + (b"--b\r\n" + b"a: %b\r\n" % (b"b" * 60) * 10_000) * 50,
    "parts": lambda: MULTIPART + b"--b\r\n\r\n" * 3_000_000,
    "mime_depth": lambda: b"Content-Type: message/rfc822\r\n\r\n" * 500_000,
}
APDUS = {
    "recipients": lambda: to_many(10_001),
    "header_size": lambda: ber.tlv(0xA2, b"\x05\x00" * 10_000_000),
    "parts": lambda: message_with(b"\x8e\x00" * 10_000_000),
    "mime_depth": lambda: message_with(forwarded(40)),
    "ber_depth": lambda: b"\xa0\x80" * 10_000_000,
    "ber_values in segments": lambda: in_segments(b"\x04\x00" * 50_000_000),
    "ber_values in all parts": lambda: message_with(ber.tlv(0xAE, b"\x04\x00" * 5000) * 9000),
    "ber_values before an end": lambda: b"\xa0\x80" + b"\x05\x00" * 50_000_000,
    "message_size in nested strings": lambda: in_strings_within_strings(20, 30 * MEGABYTE),
}


def bomb(content_type, start=b""):
    """A P_Mul message of 10 MB that inflates to `start` and 10 GB of zeros."""
    deflater = zlib.compressobj()
    first, again = (
        deflater.compress(piece) + deflater.flush(zlib.Z_FULL_FLUSH) for piece in (start, bytes(MEGABYTE))
    )
    content = ber.tlv(0xA0, ber.tlv(ber.OCTET_STRING, first, again * 10_000))
    info = ber.tlv(ber.SEQUENCE, ber.tlv(0x80, bytes([content_type])), content)
    return ber.tlv(ber.SEQUENCE, b"\x80\x01\x00", info)
