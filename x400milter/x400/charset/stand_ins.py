"""ASCII that a person can read in place of a character that X.400 cannot hold."""

import unicodedata

from anyascii import anyascii

_UNKNOWN = "_"
_PLAINER = {
    "‐‑‒–−": "-",
    "—―": "--",
    "‘’‚‛′": "'",
    "“”„‟″": '"',
    "‹": "<",
    "›": ">",
    "…": "...",
    "•‣⁃▪●◦": "*",
    "™": "(TM)",
    "№": "No.",
    "→": "->",
    "←": "<-",
    "≤": "<=",
    "≥": ">=",
    "\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f": " ",
    "\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufeff\ufffc": "",
}
# What mail programs put in unasked, as a table for str.translate.
TYPOGRAPHY = {ord(character): plain for group, plain in _PLAINER.items() for character in group}
# A transliteration that would change what an amount or a formula says.
_MEANINGS = {"≠": "!=", "±": "+/-", "¼": " 1/4", "½": " 1/2", "¾": " 3/4", "²": "^2", "³": "^3"}


def stand_in(character: str) -> str:
    """EUR for €, Zh for Ж, :thumbsup: for the emoji. Empty for what is invisible, "_" for the unknown."""
    if "\x80" <= character <= "\x9f":  # Windows text under an ISO label, or under none
        character = character.encode("latin-1").decode("cp1252", "replace")
    if character == "\ufffd" or unicodedata.category(character) in ("Cc", "Cs", "Co"):
        return _UNKNOWN
    if (plain := TYPOGRAPHY.get(ord(character), _MEANINGS.get(character))) is not None:
        return plain
    return anyascii(character) or (_UNKNOWN if unicodedata.category(character) == "Cn" else "")


def in_ascii(text: str) -> str:
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", text)
    return text.translate({ord(each): stand_in(each) for each in set(text) if not each.isascii()})
