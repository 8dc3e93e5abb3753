"""PrintableString, and the ways of RFC 2156 chapter 3 to put other text into it."""

import re
import unicodedata

from x400milter.base.errors import AddressError
from x400milter.x400.charset.stand_ins import in_ascii

_RESTRICTED = r"A-Za-z0-9 '+,\-./:=?"
_CHARACTERS = _RESTRICTED + "()"  # for use inside [...]

_PRINTABLE = re.compile(f"[{_CHARACTERS}]*")
_NOT_RESTRICTED = re.compile(f"[^{_RESTRICTED}]")
NOT_PRINTABLE = re.compile(f"[^{_CHARACTERS}]")
_NOT_PRINTABLE_RUN = re.compile(f"[^{_CHARACTERS}]+")
_ESCAPE = re.compile(r"\(([apbqulr]|0[0-9][0-9]|1[01][0-9]|12[0-7])\)", re.IGNORECASE | re.ASCII)
_TELETEX = re.compile(rf"(?>[{_CHARACTERS}]|\{{(?>[01][0-9][0-9]|2[0-4][0-9]|25[0-5])++\}})*+")
_OCTETS = re.compile(r"\{([0-9]+)\}")
_NAMED = {"a": "@", "p": "%", "b": "!", "q": '"', "u": "_", "l": "(", "r": ")"}
_NAMES = {character: f"({name})" for name, character in _NAMED.items()}
_LOOKALIKES = str.maketrans({"@": "(a)", "_": "(u)"} | dict(zip('<[{>]};"!#', "((())),'. ", strict=True)))


def is_printable(text: str) -> bool:
    return _PRINTABLE.fullmatch(text) is not None


def _escape(found: re.Match[str]) -> str:
    character = found[0]
    if not character.isascii():
        raise AddressError(f"{character!r} is not ASCII, so a PrintableString cannot hold it")
    return _NAMES.get(character) or f"({ord(character):03})"


def encode_ascii(text: str) -> str:
    """RFC 2156 3.4: `a_b@c` becomes `a(u)b(a)c`. Raises AddressError beyond ASCII."""
    return _NOT_RESTRICTED.sub(_escape, text)


def complete_encoding(text: str) -> str:
    """Like `encode_ascii`, for text in which a person may have typed some escapes already."""
    return NOT_PRINTABLE.sub(_escape, text)


def readable(text: str, longest: int, *, transliterate: bool = True) -> str:
    """The nearest PrintableString for a person to read. It cannot be reversed."""
    text = " ".join(text[: 4 * longest].split())
    if transliterate:
        text = " ".join(in_ascii(text).split())
    else:  # only accents are taken off
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = NOT_PRINTABLE.sub("?", text.translate(_LOOKALIKES))
    return text if len(text) <= longest else text[: longest - 3] + "..."


def decode_ascii(text: str) -> str:
    """The reverse of `encode_ascii`. A bracket that starts no escape stands for itself."""
    if "(" not in text:
        return text
    return _ESCAPE.sub(lambda found: _NAMED.get(found[1].lower()) or chr(int(found[1])), text)


def encode_teletex(octets: bytes) -> str:
    """RFC 2156 3.3.4: the octets 61 A5 62 become `a{165}b`."""
    return _NOT_PRINTABLE_RUN.sub(
        lambda run: "{" + "".join(f"{ord(octet):03}" for octet in run[0]) + "}", octets.decode("latin-1")
    )


def decode_teletex(text: str) -> bytes:
    if not _TELETEX.fullmatch(text):
        raise AddressError(f"{text!r} is not a teletex string such as 'M{{200}}uller'")
    return _OCTETS.sub(
        lambda run: "".join(chr(int(run[1][at : at + 3])) for at in range(0, len(run[1]), 3)), text
    ).encode("latin-1")
