"""The object identifiers of RFC 2157 Appendix B and of RFC 2158 to RFC 2161."""

import re

from x400milter.x400 import oids as x420

_DATA = "1.3.6.1.7.1.2.1"
BP15_MIME = x420.MIME_BODY
BP15_POSTSCRIPT = f"{_DATA}.2"
BP15_JPEG = f"{_DATA}.3"
BP15_GIF = f"{_DATA}.4"
FTBP_MIME = f"{_DATA}.5"
FTBP_POSTSCRIPT = f"{_DATA}.6"

_EMA = "2.16.840.1.113694.2.2.1"
EMA_UNKNOWN = f"{_EMA}.1"
EMA_GIF = f"{_EMA}.4"
EMA_JPEG = f"{_EMA}.6"
EMA_UNKNOWN_IN_DRAFTS = "1.2.840.1.113694.2.2.1.1"

X420_PARTS = "2.6.1.4."
GENERAL_TEXT = x420.GENERAL_TEXT
FILE_TRANSFER = x420.FILE_TRANSFER
ODA = "2.8.1.0.1"
ODA_PROFILE_Q112 = "1.3.16.2.6.0.1"

# RFC 2157 4.2 names this heading extension but gives it no number. This is the next free one.
WANTED_MIME_CONVERSIONS = "1.3.6.1.7.1.1.4"

EIT_ODA = "2.8.0.0"

_ARC = r"(?:0|[1-9][0-9]{0,17})"
_DOTTED = re.compile(rf"(?:[01]\.[1-3]?[0-9]|2\.{_ARC})(?:\.{_ARC}){{0,30}}")


def is_oid(text: str) -> bool:
    return len(text) <= 200 and _DOTTED.fullmatch(text) is not None
