"""The names that mail gives to character sets."""

import codecs
import re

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
    except (LookupError, ValueError, RuntimeError):  # CPython's ISO 2022 codecs raise the last
        return None
    return None if codec == "utf-7" and _SURROGATE.search(text) else text
