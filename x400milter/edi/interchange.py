"""Knowing an interchange by its first octets."""

import codecs
import re
from collections.abc import Iterator
from enum import Enum

# Blank lines before the header, and the header itself, must fit in this.
OPENING_OCTETS = 4096
_PIECE_OCTETS = 1 << 16

EBCDIC = "cp500"
OCTETS = "latin-1"  # one character for each octet, whatever the real character set is


class Standard(Enum):
    """With its media type from RFC 1767, and the usual ending of its files' names."""

    EDIFACT = ("application/EDIFACT", ".edi")
    X12 = ("application/EDI-X12", ".x12")
    TRADACOMS = ("application/EDI-consent", ".edi")

    def __init__(self, media_type: str, suffix: str) -> None:
        self.media_type = media_type
        self.suffix = suffix


# Each pattern asks for more than the tag, since a letter can begin with "ISA-95" or "UNA Smith".
_OPENINGS = (
    (Standard.EDIFACT, re.compile(r"UNA(?::\+[.,]|[^\w ]([^\w ]).{1,4}\s*UNB\1)", re.ASCII)),
    (Standard.EDIFACT, re.compile(r"UNB(?:\+[A-Z]{4}[:+]|\x1d[A-Z]{4}[\x1f\x1d])")),
    (Standard.X12, re.compile(r"ISA(?:\*\d\d\*|([^\w ])0\d\1(?:(?!\1).){0,10}\1\d\d\1.{0,10}\1)", re.ASCII)),
    (Standard.TRADACOMS, re.compile(r"STX=[A-Z]{3,4}:\d")),
)
_MARKS = (
    (codecs.BOM_UTF8, OCTETS),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_EBCDIC_TAGS = tuple(tag.encode(EBCDIC) for tag in ("UNA", "UNB", "ISA", "STX"))
# Rules out most other data before any is decoded. Byte order marks and EBCDIC letters are beyond ASCII.
_MAY_OPEN = re.compile(rb"[\x80-\xff]|[ \t\r\n]*+[UIS][\r\n]*+[NST]")


def encoding_of(octets: bytes) -> tuple[str, int]:
    """The codec in which the separators and tags can be read, and the length of a byte order mark."""
    for mark, encoding in _MARKS:
        if octets.startswith(mark):
            return encoding, len(mark)
    return EBCDIC if octets.startswith(_EBCDIC_TAGS) else OCTETS, 0


def text_pieces(octets: bytes, size: int = _PIECE_OCTETS) -> Iterator[str]:
    encoding, start = encoding_of(octets)
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for offset in range(start, len(octets), size):
        piece = decoder.decode(octets[offset : offset + size])
        # A mainframe ends its lines with NEL.
        yield piece.replace("\x85", "\n") if encoding == EBCDIC else piece


def opening(octets: bytes) -> str:
    """The first text, without the blank space before it."""
    return next(text_pieces(octets, OPENING_OCTETS), "").lstrip(" \t\r\n")


def unfolded(text: str) -> str:
    """Some systems break an interchange into lines of a fixed length, even inside a value."""
    return text.replace("\r", "").replace("\n", "")


def recognise(octets: bytes) -> Standard | None:
    """The standard that the octets claim to follow. Their header may still be malformed."""
    if not _MAY_OPEN.match(octets):
        return None
    text = unfolded(opening(octets))
    return next((standard for standard, pattern in _OPENINGS if pattern.match(text)), None)
