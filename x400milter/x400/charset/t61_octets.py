"""The two halves of T.61 itself, without ISO 2022. An accent is an octet of its own, before its letter."""

import codecs
from functools import cache

_STRAYS = "x400milter.t61"


def _read_as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


@cache
def _codec() -> codecs.CodecInfo:
    import t61codec  # slow to import, and most text is ASCII

    codecs.register_error(_STRAYS, _read_as_latin_1)
    return t61codec.getregentry()


def decode(data: bytes) -> str:
    """Never fails: an octet that T.61 leaves unused is read as Latin-1."""
    # T.61 reads 0x24 as the currency sign, but those who send it mean a dollar.
    if data.isascii():
        return data.decode("ascii")
    return _codec().decode(data.replace(b"$", b"\xa4"), _STRAYS)[0]


def encode(text: str) -> bytes:
    """Raises UnicodeEncodeError for a character that T.61 lacks."""
    return _codec().encode(text)[0]
