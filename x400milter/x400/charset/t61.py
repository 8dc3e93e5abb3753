"""TeletexString as text. T.61 is not Latin-1: an accent is an octet of its own, before its letter."""

import re
import unicodedata
from functools import lru_cache

from x400milter.x400.charset import iso2022, t61_octets

# Where T.61 and ASCII agree. T.61 has no \ ^ ` { } ~, and has # and $ elsewhere.
_SAME_AS_ASCII = re.compile(r"[ -\"%-\[\]_a-z|\r\n]*")
_SHIFT = re.compile(rb"[\x1b\x0e\x0f]")
_OTHER_ESCAPE = re.compile(r"\x1b[ -/]*[0-~]?")
_LOOK_ALIKES = str.maketrans("\t{}\\`‘’‚“”„‐‑‒–—−~", " ()/''''\"\"\"-------")


def decode(data: bytes) -> str:
    """Never fails. Escape sequences are obeyed or removed, and a character of an unknown set is U+FFFD."""
    if not _SHIFT.search(data):
        return t61_octets.decode(data)
    return _OTHER_ESCAPE.sub("", iso2022.decode_teletex(data, "replace"))


def encode(text: str) -> bytes:
    """Raises UnicodeEncodeError for a character that T.61 lacks."""
    if _SAME_AS_ASCII.fullmatch(text):
        return text.encode("ascii")
    return t61_octets.encode(text)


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
