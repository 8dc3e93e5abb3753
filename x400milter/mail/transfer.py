"""Content transfer encodings (RFC 2045 6), and the tests that choose among them."""

import binascii
import re

import pybase64

from x400milter.mail.header import CRLF, LONGEST_LINE

Chunk = bytes | memoryview

IDENTITY = frozenset({"7bit", "8bit", "binary"})
UUENCODE = frozenset({"x-uuencode", "uuencode", "x-uue", "uue"})
# Whole base64 lines, so that a large attachment is never copied in one piece.
_BLOCK = 57 * 4096
_ALPHABET = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_NOT_BASE64 = bytes(set(range(256)) - set(_ALPHABET))
_ASCII = bytes(range(128))
_PADDING = re.compile(rb"=")
_AFTER_PADDING = re.compile(rb"[=\s]*+([A-Za-z0-9+/\r\n]++)(?==|\s*+\Z)")
_LINE = re.compile(rb"[^\r\n]+")
_UU_BEGIN = re.compile(rb"^begin [0-7]+ [^\n]*\n", re.MULTILINE)


def with_crlf(data: bytes) -> bytes:
    """The data with each bare LF made CRLF."""
    if data.count(b"\n") == data.count(CRLF):
        return data
    return data.replace(CRLF, b"\n").replace(b"\n", CRLF)


def has_long_line(data: bytes) -> bool:
    """Whether a line of CRLF-ended text is longer than SMTP allows."""
    at = 0
    while len(data) - at > LONGEST_LINE:
        at = data.rfind(b"\n", at, at + LONGEST_LINE + len(CRLF)) + 1
        if not at:
            return True
    return False


def is_lines(data: bytes) -> bool:
    """No NUL, and CR and LF only together."""
    return b"\0" not in data and data.count(b"\r") == data.count(b"\n") == data.count(CRLF)


def is_8bit(data: bytes) -> bool:
    """Whether SMTP with 8BITMIME can carry the data as it is (RFC 2045 2.8)."""
    return is_lines(data) and not has_long_line(data)


def is_7bit(data: bytes) -> bool:
    """Whether any SMTP server can carry the data as it is (RFC 2045 2.7)."""
    return data.isascii() and is_8bit(data)


def decode(body: Chunk, encoding: str) -> bytes:
    """What can be read of the body. An unknown encoding leaves it as it is."""
    if encoding == "base64":
        return _from_base64(body)
    if encoding == "quoted-printable":
        return binascii.a2b_qp(body)
    return _from_uuencode(bytes(body)) if encoding in UUENCODE else bytes(body)


def _from_base64(body: Chunk) -> bytes:
    padding = _PADDING.search(body)
    if padding is None:
        return _from_base64_run(body)
    view = memoryview(body)
    first, rest = _from_base64_run(view[: padding.start() + 2]), bytearray()
    # Some writers pad in mid-stream. Other text after the padding is a footer that a list added.
    at = padding.start()
    while more := _AFTER_PADDING.match(view, at):
        rest += _from_base64_run(more[1])
        at = more.end()
    return first + rest if rest else first


def _from_base64_run(run: Chunk) -> bytes:
    try:
        return pybase64.b64decode(run)
    except binascii.Error:
        digits = bytes(run).partition(b"=")[0].translate(None, _NOT_BASE64)
        if len(digits) % 4 == 1:
            digits = digits[:-1]
        return pybase64.b64decode(digits + b"=" * (-len(digits) % 4))


def _from_uuencode(body: bytes) -> bytes:
    begin = _UU_BEGIN.search(body)
    if not begin:
        return body
    decoded = bytearray()
    for found in _LINE.finditer(body, begin.end()):
        if (line := found[0]).strip() == b"end":
            break
        # The first character gives the length. Some writers put a checksum after the data.
        digits = (((line[0] - 32) & 63) * 4 + 2) // 3
        try:
            decoded += binascii.a2b_uu(line[: 1 + digits])
        except binascii.Error:
            return body
    return bytes(decoded)


def to_base64(data: Chunk) -> tuple[bytes, ...]:
    view = memoryview(data)
    return tuple(
        pybase64.encodebytes(view[at : at + _BLOCK]).replace(b"\n", CRLF)
        for at in range(0, len(view), _BLOCK)
    )


def to_quoted_printable(data: bytes) -> bytes:
    """Only CRLF is a line break. The result ends with one, which is soft if the data has none."""
    # In blocks, for a list of all of a large text's lines takes many times its size.
    blocks = []
    at = 0
    while at < len(data):
        line_end = data.find(CRLF, at + _BLOCK)
        end = len(data) if line_end < 0 else line_end + len(CRLF)
        blocks.append(_quoted_lines(data[at:end]))
        at = end
    return b"".join(blocks)


def _quoted_lines(data: bytes) -> bytes:
    lines = [binascii.b2a_qp(line, istext=False).replace(b"\n", CRLF) for line in data.split(CRLF)]
    if lines[-1]:
        # With an "=" to follow, a full last line would be too long: break before its last character.
        last = lines[-1]
        if len(last.rpartition(CRLF)[2]) > 75:
            cut = -3 if last[-3:-2] == b"=" else -1
            last = last[:cut] + b"=\r\n" + last[cut:]
        lines[-1] = last + b"=\r\n"
    return CRLF.join(lines)


def encode_text(data: bytes) -> tuple[str, tuple[bytes, ...]]:
    """The name of the encoding that keeps the text most readable in 7 bits, and the encoded text."""
    if is_7bit(data):
        return "7bit", (data,)
    if 3 * (len(data.translate(None, _ASCII)) + data.count(0)) > len(data) + 200:
        return "base64", to_base64(data)
    return "quoted-printable", (to_quoted_printable(data),)
