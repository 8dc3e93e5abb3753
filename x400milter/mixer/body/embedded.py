"""Files and mails that are written into a text, where MIME's structure does not show them."""

import re
from collections.abc import Iterator
from itertools import islice

from x400milter.base.limits import Limits
from x400milter.mail import transfer
from x400milter.mail.header import CRLF
from x400milter.mail.mime import Entity, parse
from x400milter.mixer.body import reading
from x400milter.mixer.body.leaf import file_entity

_PICTURE = re.compile(  # RFC 2397
    rb"""\bsrc\s*+=\s*+["']?data:(image/[\w.+-]{1,40})(?>;[\w-]++=[\w.%-]*+)*+;base64,([\w+/=\s]++)""",
    re.IGNORECASE,
)
_UUENCODED = re.compile(
    rb"^begin [0-7]{3,4} ([^\r\n]{1,255})\r?\n(?>[ -`]*+\r?\n)++end[ \t]*+(?:\r?\n|\Z)", re.MULTILINE
)
_FIELDS = re.compile(rb"^(?>[A-Za-z][\w-]{0,60}:.*+\n(?>[ \t].*+\n)*+)++", re.MULTILINE)
_IS_ENCODED = re.compile(
    rb"^content-(?:type:\s*+multipart/|transfer-encoding:\s*+base64)", re.MULTILINE | re.IGNORECASE
)
_IS_OF_A_MAIL = re.compile(rb"^(?:from|subject|received|mime-version):", re.MULTILINE | re.IGNORECASE)
_BASE64 = re.compile(rb"\s*+[A-Za-z0-9+/]{4}[A-Za-z0-9+/=\r\n]*+\s*+")
_MOST_HEADERS_TRIED = 8


def pictures_in(part: Entity) -> Iterator[Entity]:
    """Those that HTML holds in itself, as webmail and programs paste them. Each comes once."""
    if reading.is_body_text(part, reading.HTML):
        for kind, data in dict.fromkeys(_PICTURE.findall(part.decoded())):
            yield file_entity("", kind.decode().lower(), transfer.decode(data, "base64"))


def split_text(data: bytes, limits: Limits) -> tuple[bytes, list[Entity]]:
    """Plain text without the MIME mail that it quotes whole and its uuencoded files, and then those."""
    data, mails = _without_mail(data, limits)
    data, files = without_uuencoded(data)
    return data, [*files, *mails]


def without_uuencoded(data: bytes) -> tuple[bytes, list[Entity]]:
    files = []

    def take(found: re.Match[bytes]) -> bytes:
        decoded = transfer.decode(found[0], "uuencode")
        if decoded == found[0]:  # damaged
            return decoded
        files.append(file_entity(found[1].decode("latin-1").strip(), "application/octet-stream", decoded))
        return b""

    return _UUENCODED.sub(take, data), files


def _without_mail(data: bytes, limits: Limits) -> tuple[bytes, list[Entity]]:
    """The bounces of qmail and other old MTAs end so. One that quotes only a header stays as it is."""
    runs = _FIELDS.finditer(data)
    headers = (run for run in runs if _IS_ENCODED.search(run[0]) and _IS_OF_A_MAIL.search(run[0]))
    for found in islice(headers, _MOST_HEADERS_TRIED):
        if len(found[0]) > limits.header_size or not data.startswith((CRLF, b"\n"), found.end()):
            continue
        enclosure = parse(b"Content-Type: message/rfc822" + CRLF + CRLF + data[found.start() :], limits)
        (mail,) = enclosure.parts
        if mail.is_multipart:
            closing = f"--{mail.parameters['boundary'].rstrip()}--".encode()
            after = mail.source[mail.parts[-1].end :].partition(closing)[2]
            return data[: found.start()] + after.lstrip(), [enclosure]
        if mail.encoding == "base64" and _BASE64.fullmatch(mail.body):
            return data[: found.start()], [enclosure]
    return data, []
