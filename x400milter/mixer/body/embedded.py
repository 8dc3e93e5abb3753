"""Files and mails that are written into a text, where MIME's structure does not show them."""

import html
import re
from collections.abc import Iterator
from itertools import islice
from urllib.parse import unquote_to_bytes

from x400milter.base.limits import Limits
from x400milter.mail import transfer
from x400milter.mail.header import CRLF
from x400milter.mail.mime import Entity, parse
from x400milter.mail.words import decode_8bit
from x400milter.mixer.body import reading
from x400milter.mixer.body.parts.leaf import file_entity

_PICTURE = re.compile(  # RFC 2397
    rb"""\bsrc\s*+=\s*+["']?data:(image/[\w.+-]{1,40})(?>;[\w-]++=[\w.%-]*+)*+;base64,"""
    rb"((?:[\w+/=\s]++|&#?\w{1,8};|%[0-9a-f]{2})++)",
    re.IGNORECASE,
)
_UUENCODED = re.compile(
    rb"^begin [0-7]{3,4} ([^\r\n]{1,255})\r?\n(?>[ -`]*+\r?\n)++end[ \t]*+(?:\r?\n|\Z)", re.MULTILINE
)
# It begins with a name that no writer would put before a colon, as one might "Urgent" or "Note".
_FIELDS = re.compile(
    rb"^(?=(?:from|sender|to|cc|date|subject|received|[a-z]{1,30}-[\w-]{1,60}):)"
    rb"(?>[a-z][\w-]{0,60}:.*+\n(?>[ \t].*+\n)*+)++",
    re.MULTILINE | re.IGNORECASE,
)
_IS_ENCODED = re.compile(
    rb"^content-(?:type:\s*+multipart/|transfer-encoding:\s*+base64)", re.MULTILINE | re.IGNORECASE
)
_IS_OF_A_MAIL = re.compile(rb"^(?:from|subject|received|mime-version):", re.MULTILINE | re.IGNORECASE)
# Full lines and a last one. A few short words, such as a greeting and a name, are not taken for it.
_BASE64 = re.compile(
    rb"\s*+(?=[A-Za-z0-9+/]{16})(?:(?:[A-Za-z0-9+/]{4}){15,}+\r?\n)*+"
    rb"(?:[A-Za-z0-9+/]{4})*+(?:[A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==)?\s*+"
)
_MOST_HEADERS_TRIED = 8


def pictures_in(part: Entity) -> Iterator[Entity]:
    """Those that HTML holds in itself, as webmail and programs paste them. Each comes once."""
    if reading.is_body_text(part, reading.HTML):
        for kind, data in dict.fromkeys(_PICTURE.findall(part.decoded())):
            unescaped = unquote_to_bytes(html.unescape(data.decode()))
            yield file_entity("", kind.decode().lower(), transfer.decode(unescaped, "base64"))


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
        files.append(file_entity(decode_8bit(found[1]).strip(), "application/octet-stream", decoded))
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
            return _around(mail, data, found.start()), [enclosure]
        if mail.encoding == "base64" and _BASE64.fullmatch(mail.body):
            return data[: found.start()], [enclosure]
    return data, []


def _around(mail: Entity, data: bytes, start: int) -> bytes:
    """What may be the writer's own words, in a text that quotes this multipart from `start` on."""
    delimiter = f"--{mail.parameters['boundary'].rstrip()}".encode()
    _, closed, after = mail.source[mail.parts[-1].end :].partition(delimiter + b"--")
    if not closed:  # nothing tells where its last part ends
        return data
    preamble = mail.source[mail.body_start : mail.parts[0].start].partition(delimiter)[0]
    is_for_old_readers = b"MIME" in preamble  # RFC 2046 5.1.1
    return data[:start] + (b"" if is_for_old_readers else preamble.lstrip()) + after.lstrip()
