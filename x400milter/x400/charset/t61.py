"""TeletexString as text. T.61 is not Latin-1: an accent is an octet of its own, before its letter."""

import re
import unicodedata
from functools import lru_cache

from x400milter.x400.charset import iso2022, t61_octets
from x400milter.x400.charset.stand_ins import stand_in

# Where T.61 and ASCII agree. T.61 has no \ ^ ` { } ~, and has # and $ elsewhere.
_SAME_AS_ASCII = re.compile(r"[ -\"%-\[\]_a-z|\r\n]*")
_SHIFT = re.compile(rb"[\x1b\x0e\x0f]")
_OTHER_ESCAPE = re.compile(r"\x1b[ -/]*[0-~]?")
# T.61 has the letter as the sign for ohms.
_OMEGA_IN_A_WORD = re.compile("[ΩΏ](?=[Ά-ώ])|(?<=[Ά-ώ])[ΩΏ]")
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
def _nearest(character: str, transliterate: bool) -> str:
    if can_encode(character):
        return character
    parts = unicodedata.normalize("NFKD", character.translate(_LOOK_ALIKES))
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    # Without its stroke, "≠" would say the opposite.
    if can_encode(bare) and not (transliterate and unicodedata.category(character) == "Sm" and bare != parts):
        return bare
    if not transliterate:
        return "?"
    return "".join(each if can_encode(each) else "_" for each in stand_in(character).translate(_LOOK_ALIKES))


def fit(text: str, octets: int, *, transliterate: bool = True) -> str:
    """The nearest text that T.61 can hold in so many octets, with look-alikes, bare letters and stand-ins.

    Without `transliterate`, "?" takes the place of each stand-in.
    """
    if _SAME_AS_ASCII.fullmatch(text):
        return text[:octets]
    if transliterate:
        text = _OMEGA_IN_A_WORD.sub("O", unicodedata.normalize("NFC", text))
    kept = []
    for character in unicodedata.normalize("NFC", text):
        # A mark that did not compose may be unencodable beside its letter, though it has a code.
        nearest = "" if unicodedata.combining(character) else _nearest(character, transliterate)
        octets -= len(encode(nearest))
        if octets < 0:
            break
        kept.append(nearest)
    return "".join(kept)
