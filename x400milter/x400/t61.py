"""TeletexString as text. T.61 is not Latin-1: an accent is an octet of its own, before its letter."""

import codecs
import re
import unicodedata
from functools import cache, lru_cache

# Where T.61 and ASCII agree. T.61 has no \ ^ ` { } ~, and has # and $ elsewhere.
_SAME_AS_ASCII = re.compile(r"[ -\"%-\[\]_a-z|\r\n]*")
_ESCAPE = re.compile(rb"(\x1b[ -/]*[0-~]?|[\x0e\x0f])")
# Sets that senders designate in place of T.61's own halves, by the end of the escape sequence.
_RIGHT_HALVES = {
    b"A": "latin-1",
    b"B": "iso8859-2",
    b"C": "iso8859-3",
    b"D": "iso8859-4",
    b"F": "iso8859-7",
    b"G": "iso8859-6",
    b"H": "iso8859-8",
    b"L": "iso8859-5",
    b"M": "iso8859-9",
    b"b": "iso8859-15",
}
_TWO_OCTET_SETS = {b"@": "euc-jp", b"B": "euc-jp", b"A": "gb2312", b"C": "euc-kr"}
_SET_TOP_BIT = bytes(octet | 0x80 if 0x20 < octet < 0x7F else octet for octet in range(256))
_LOOK_ALIKES = str.maketrans("\t{}\\`‘’‚“”„‐‑‒–—−~", " ()/''''\"\"\"-------")
_STRAYS = "x400milter.t61"


def _read_as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


@cache
def _codec() -> codecs.CodecInfo:
    import t61codec  # slow to import, and most text is ASCII

    codecs.register_error(_STRAYS, _read_as_latin_1)
    return t61codec.getregentry()


def _decode_run(data: bytes) -> str:
    # T.61 reads 0x24 as the currency sign, but those who send it mean a dollar.
    if data.isascii():
        return data.decode("ascii")
    return _codec().decode(data.replace(b"$", b"\xa4"), _STRAYS)[0]


def decode(data: bytes) -> str:
    """Never fails: an octet that T.61 leaves unused is read as Latin-1.

    ISO 2022 escape sequences are removed. Those that bring in a half of ISO 8859, or a Japanese, Chinese
    or Korean set as G0, are obeyed.
    """
    runs = _ESCAPE.split(data)
    text = [_decode_run(runs[0])]
    left = right = None
    for escape, run in zip(runs[1::2], runs[2::2], strict=True):
        designation, final = escape[1:-1], escape[-1:]
        if designation in (b"$", b"$("):
            left = _TWO_OCTET_SETS.get(final)
        elif designation == b"(":
            left = None
        elif designation in (b"-", b".", b"/", b")", b"*", b"+"):
            right = _RIGHT_HALVES.get(final) if designation in b"-./" else None
        if left:
            text.append(run.translate(_SET_TOP_BIT).decode(left, "replace"))
        else:
            text.append(run.decode(right, "replace") if right else _decode_run(run))
    return "".join(text)


def encode(text: str) -> bytes:
    """Raises UnicodeEncodeError for a character that T.61 lacks."""
    if _SAME_AS_ASCII.fullmatch(text):
        return text.encode("ascii")
    return _codec().encode(text)[0]


def can_encode(text: str) -> bool:
    try:
        encode(text)
    except UnicodeEncodeError:
        return False
    return True


@lru_cache(maxsize=1024)
def _nearest(character: str) -> str:
    if can_encode(character):
        return character
    parts = unicodedata.normalize("NFKD", character.translate(_LOOK_ALIKES))
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    return bare if can_encode(bare) else "?"


def fit(text: str, octets: int) -> str:
    """The nearest text that T.61 can hold in so many octets: look-alikes, bare letters or "?" stand in."""
    if _SAME_AS_ASCII.fullmatch(text):
        return text[:octets]
    kept = []
    for character in unicodedata.normalize("NFC", text):
        # A mark that did not compose may be unencodable beside its letter, though it has a code.
        nearest = "" if unicodedata.combining(character) else _nearest(character)
        octets -= len(encode(nearest))
        if octets < 0:
            break
        kept.append(nearest)
    return "".join(kept)
