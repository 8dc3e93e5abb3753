"""The names that mail gives to character sets."""

import codecs
import re
from contextlib import suppress

# Labels that mail programs use for a larger set than they name, or that Python does not know.
_ALIASES = {
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "ks_c_5601-1987": "cp949",
    "euc-kr": "cp949",
    "iso-8859-8-i": "iso-8859-8",
    "windows-874": "cp874",
    "windows-31j": "cp932",
    "x-sjis": "cp932",
    "unicode-1-1-utf-7": "utf-7",
}
_NOT_CHARSETS = frozenset({"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"})
_LABEL = re.compile(r"[a-z0-9_.:+-]{1,40}")
_SURROGATE = re.compile("[\ud800-\udfff]")
# Windows-1252 for the C1 controls, and for the surrogates that stand for bytes which are not UTF-8.
_AS_WINDOWS = {
    base + byte: bytes([byte]).decode("cp1252", "replace") for base in (0, 0xDC00) for byte in range(128, 256)
}
_NOT_TEXT = re.compile("[\x80-\x9f\udc80-\udcff]")


def codec_name(charset: str) -> str | None:
    """Python's own name for the charset, if it knows it."""
    label = charset.strip().lower()
    if not _LABEL.fullmatch(label):
        return None
    try:
        name = codecs.lookup(_ALIASES.get(label, label)).name
    except LookupError:
        return None
    return None if name in _NOT_CHARSETS else name


def decode_text(data: bytes, charset: str) -> str | None:
    """None if the charset is unknown or the data is not in it."""
    codec = codec_name(charset)
    if codec is None:
        return None
    try:
        text = data.decode(codec)
    except LookupError, ValueError, RuntimeError:  # CPython's ISO 2022 codecs raise the last
        return None
    return None if codec == "utf-7" and _SURROGATE.search(text) else text


def decode_leniently(data: bytes, charset: str) -> str:
    """The likeliest text, as a mail program shows it, even if the charset is unknown or wrong."""
    codec = codec_name(charset)
    if codec in (None, "ascii") and b"\x1b$" in data:
        codec = charset = "iso2022_jp"
    text = decode_text(data, charset)
    if text is None and codec is not None and codec not in ("ascii", "utf-8"):
        with suppress(LookupError, ValueError, RuntimeError):
            text = _SURROGATE.sub("\ufffd", data.decode(codec, "replace"))
    if text is None:
        text = data.decode("utf-8", "surrogateescape")
    return (text.translate(_AS_WINDOWS) if _NOT_TEXT.search(text) else text).removeprefix("\ufeff")
