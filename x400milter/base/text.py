"""Text from messages and from files that people edit."""

import codecs
import re

from x400milter.base.errors import ConfigError

_NOT_PRINTABLE_ASCII = re.compile(r"[^ -~]")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _escape(character: str) -> str:
    return character.encode("unicode_escape").decode("ascii")


def printable(text: str) -> str:
    """One line that is safe in a log or on a terminal: control characters are spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else _escape(c) for c in text)


def printable_ascii(text: str) -> str:
    """One line that is safe in an SMTP reply or a header field."""
    return _NOT_PRINTABLE_ASCII.sub(lambda found: _escape(found[0]), text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our files start with an ASCII character, so a NUL beside it means UTF-16 without a mark.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"


def decode_saved(data: bytes, name: str) -> str:
    """The text of a file, however an editor saved it, with LF line ends."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ConfigError(f"{name}:{line}: this is not {encoding.upper()}; save the file as UTF-8") from None
    return re.sub(r"\r*\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")
