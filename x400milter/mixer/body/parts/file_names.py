"""The names under which files reach an X.400 reader, who cannot open one that has none."""

import re
import unicodedata

from x400milter.x400.charset import iso2022
from x400milter.x400.charset.stand_ins import stand_in

USUAL = {
    "text/plain": "message.txt",
    "text/html": "message.html",
    "text/calendar": "calendar.ics",
    "text/csv": "message.csv",
    "text/xml": "message.xml",
    "application/xml": "message.xml",
    "application/pdf": "message.pdf",
    "application/edifact": "message.edi",
    "application/edi-x12": "message.edi",
    "application/edi-consent": "message.edi",
    "image/png": "picture.png",
}
_ENDINGS = {
    "image/jpeg": "jpg",
    "image/svg+xml": "svg",
    "audio/basic": "au",
    "audio/mpeg": "mp3",
    "message/rfc822": "eml",
    "message/global": "eml",
    "application/octet-stream": "bin",
    "application/postscript": "ps",
    "application/msword": "doc",
    "application/pkcs7-mime": "p7m",
    "application/x-pkcs7-mime": "p7m",
    "application/ms-tnef": "dat",
}
_SHORT_SUBTYPE = re.compile(r"(?:x-)?([a-z0-9]{2,5})")
_NOT_IN_A_NAME = re.compile(r'[\\/:*?"<>|]')


def made_up(media_type: str, number: int) -> str:
    """For the file with this number in its message."""
    main, _, subtype = media_type.partition("/")
    if usual := USUAL.get(media_type):
        return usual if number == 1 else usual.replace(".", f"-{number}.")
    short = _SHORT_SUBTYPE.fullmatch(subtype)
    fallback = short[1] if short else "txt" if main in ("text", "message") else "bin"
    return f"attachment-{number}.{_ENDINGS.get(media_type, fallback)}"


def in_latin(name: str) -> str:
    """The name in Latin letters that a GraphicString can hold. Few clients switch to other scripts."""
    if name.isascii() and name.isprintable():
        return name
    name = unicodedata.normalize("NFC", name)
    letters = {each for each in set(name) if unicodedata.name(each, "").startswith("LATIN")}
    kept = letters if iso2022.single_set("".join(letters) + re.sub("[^\xa0-\xff]", "", name)) else set()
    return "".join(
        each
        if each in kept or " " <= each <= "~" or "\xa0" <= each <= "\xff"
        else _NOT_IN_A_NAME.sub("_", stand_in(each))
        for each in name
    )
