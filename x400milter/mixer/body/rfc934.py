"""Several parts in one plain body, as gateways wrote them before MIME (RFC 934; RFC 1327 5.3.4)."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from msgspec.structs import replace

from x400milter.base.limits import Limits
from x400milter.mail import transfer
from x400milter.mail.header import CRLF, Header, make_field
from x400milter.mail.mime import Entity, parse
from x400milter.mail.mime_writer import MimeBody

MESSAGE_TYPE = make_field("Message-Type", "Multiple Part")

_RULE = "-" * 30
_BOUNDARY = re.compile(rb"^-(?! )[^\n]*+\n?", re.MULTILINE)
_STUFFED = re.compile(rb"^- ", re.MULTILINE)
_DASH = re.compile(rb"^-", re.MULTILINE)
_MESSAGE_START = re.compile(rb"\A(?>\r\n)*+(?=(?:[!-9;-~]++:[^\n]*+\n(?>[ \t][^\n]*+\n)*+)*?From:)", re.I)


def write(parts: Sequence[MimeBody]) -> MimeBody | None:
    """None unless every part is ASCII text or a message, with nothing to say beyond its type."""
    chunks: list[bytes] = []
    for number, part in enumerate(parts, 1):
        fields = [field.value.lower() for field in part.fields]
        if fields not in (["message/rfc822"], ["text/plain; charset=us-ascii"]):
            return None
        kind = "forwarded message" if fields == ["message/rfc822"] else "body part"
        content = _DASH.sub(b"- -", b"".join(part.chunks))
        chunks += (
            f"{_RULE} Start of {kind} {number}\r\n\r\n".encode(),
            content if content.endswith(CRLF) else content + CRLF,
            f"\r\n{_RULE} End of {kind} {number}\r\n\r\n".encode(),
        )
    body = b"".join(chunks).removesuffix(CRLF)
    return MimeBody((MESSAGE_TYPE,), (body,)) if transfer.is_7bit(body) else None


def read(message: Entity, limits: Limits) -> Entity:
    """The message as a multipart if it says that it has several parts, and otherwise as it is."""
    says_so = (message.get(MESSAGE_TYPE.name) or "").lower() == MESSAGE_TYPE.value.lower()
    if not says_so or message.get("Content-Type") or message.encoding not in transfer.IDENTITY:
        return message
    body = transfer.with_crlf(bytes(message.body))
    if not _BOUNDARY.search(body):
        return message
    # One part past the limit is enough for the caller to refuse the message.
    parts = tuple(islice(_parts(body, limits), limits.parts + 1))
    if not parts:
        return message
    all_messages = len(parts) > 1 and all(part.parts for part in parts)
    media_type = "multipart/digest" if all_messages else "multipart/mixed"
    header = message.header.without(MESSAGE_TYPE.name)
    return replace(message, header=header, media_type=media_type, parameters={}, parts=parts)


def _parts(body: bytes, limits: Limits) -> Iterator[Entity]:
    at, label = 0, b""
    for boundary in _BOUNDARY.finditer(body):
        yield from _part(body[at : boundary.start()], label, limits)
        at, label = boundary.end(), boundary[0].lower()
    yield from _part(body[at:], label, limits)


def _part(piece: bytes, label: bytes, limits: Limits) -> Iterator[Entity]:
    if not piece.strip():
        return
    piece = _STUFFED.sub(b"", piece).removeprefix(CRLF)
    if piece.endswith(CRLF + CRLF):
        piece = piece.removesuffix(CRLF)
    unlabelled = bool(label) and b"body part" not in label and b"end of" not in label
    if b"start of forwarded message" in label or (unlabelled and _MESSAGE_START.match(piece)):
        yield parse(b"Content-Type: message/rfc822\r\n\r\n" + piece.lstrip(CRLF), limits)
    else:
        yield Entity(Header(), "text/plain", {}, "7bit", piece, 0, 0, len(piece))
