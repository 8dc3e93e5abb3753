"""Writes MIME entities that are legal whatever their content is."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence

from msgspec import Struct

from x400milter.mail import transfer
from x400milter.mail.header import CRLF, Field, make_field, write_fields
from x400milter.mail.parameters import parameter_field
from x400milter.mail.transfer import Chunk

CONTENT_TYPE = "Content-Type"
TRANSFER_ENCODING = "Content-Transfer-Encoding"
MIME_VERSION = make_field("MIME-Version", "1.0")


class MimeBody(Struct, frozen=True):
    """The fields of an entity, and its encoded body in pieces, so that it is joined only once."""

    fields: tuple[Field, ...]
    chunks: tuple[Chunk, ...]

    def to_chunks(self) -> tuple[Chunk, ...]:
        return (write_fields(self.fields) + CRLF, *self.chunks)

    def to_bytes(self) -> bytes:
        return b"".join(self.to_chunks())


def content_type(media_type: str, parameters: Mapping[str, str] | None = None) -> Field:
    return parameter_field(CONTENT_TYPE, media_type, parameters or {})


def text(value: str, subtype: str = "plain") -> MimeBody:
    data = transfer.with_crlf(value.encode("utf-8", "replace"))
    return leaf(f"text/{subtype}", data, {"charset": "US-ASCII" if data.isascii() else "UTF-8"})


def leaf(
    media_type: str, data: Chunk, parameters: Mapping[str, str] | None = None, fields: Iterable[Field] = ()
) -> MimeBody:
    return encoded((content_type(media_type, parameters), *fields), data, _default_encoding(media_type))


def _default_encoding(media_type: str) -> str:
    if media_type.startswith("text/"):
        return "text"
    return "identity" if media_type.startswith(("message/", "multipart/")) else "base64"


def encoded(fields: tuple[Field, ...], data: Chunk, encoding: str) -> MimeBody:
    """The data under `fields`, with a Content-Transfer-Encoding added where it needs one.

    `encoding` is "base64", "quoted-printable", "text" for whatever reads best, or "identity" for
    none if SMTP can carry the data so.
    """
    chunks: tuple[Chunk, ...]
    if encoding == "text":
        encoding, chunks = transfer.encode_text(bytes(data))
    elif encoding == "quoted-printable":
        chunks = (transfer.to_quoted_printable(bytes(data)),)
    elif encoding == "identity" and transfer.is_8bit(lines := bytes(data)):
        encoding, chunks = "7bit" if lines.isascii() else "8bit", (lines,)
    else:
        encoding, chunks = "base64", transfer.to_base64(data)
    return MimeBody((*fields, *_label(encoding)), chunks)


def message(chunks: Sequence[Chunk], fields: Iterable[Field] = ()) -> MimeBody:
    """A message/rfc822 that holds the mail which `chunks` make up."""
    seven_bit = all(bytes(chunk).isascii() for chunk in chunks)
    label = _label("7bit" if seven_bit else "8bit")
    return MimeBody((content_type("message/rfc822"), *fields, *label), tuple(chunks))


def multipart(
    subtype: str,
    parts: Sequence[MimeBody],
    parameters: Mapping[str, str] | None = None,
    fields: Iterable[Field] = (),
) -> MimeBody:
    written = [part.to_chunks() for part in parts]
    # No content can hold its own digest, and the same content always gives the same mail.
    digest = hashlib.sha256()
    for chunks in written:
        for chunk in chunks:
            digest.update(chunk)
    boundary = f"=_{digest.hexdigest()[:32]}"
    delimiter = f"--{boundary}".encode()
    body: list[Chunk] = []
    for chunks in written:
        body += (delimiter + CRLF, *chunks, CRLF)
    body.append(delimiter + b"--" + CRLF)
    own = content_type(f"multipart/{subtype}", {**(parameters or {}), "boundary": boundary})
    return MimeBody((own, *fields, *_label(_widest_encoding(parts))), tuple(body))


def _widest_encoding(parts: Sequence[MimeBody]) -> str:
    used = {
        field.value.lower()
        for part in parts
        for field in part.fields
        if field.key == "content-transfer-encoding"
    }
    return "binary" if "binary" in used else "8bit" if "8bit" in used else "7bit"


def _label(encoding: str) -> tuple[Field, ...]:
    return () if encoding == "7bit" else (make_field(TRANSFER_ENCODING, encoding),)
