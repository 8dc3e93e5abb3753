"""Makes a mail fit for a server that takes only short lines of ASCII (RFC 6152 3).

Only the parts and fields that are at fault are written anew.
"""

import re

from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.mail import mime_writer, transfer
from x400milter.mail.header import CRLF, PREFERRED_LINE, Field, make_field, text_field
from x400milter.mail.mime import SECURITY_MULTIPARTS, Entity, media_type_of, parse
from x400milter.mail.mime_writer import CONTENT_TYPE, MIME_VERSION, TRANSFER_ENCODING, MimeBody
from x400milter.mail.parameters import is_token, main_value, parameter_field, read_parameters, unquoted
from x400milter.mail.transfer import Chunk
from x400milter.mail.words import as_encoded_words

_ADDRESS_FIELD = re.compile(r"(resent-)?(from|sender|to|cc|bcc)|reply-to|disposition-notification-to")
# An address in brackets, a quoted string, a comment, or a run of words.
_ADDRESS_PIECE = re.compile(r'<[^<>]*+>|"(?>[^"\\]|\\.)*+"?|\([^()]*+\)|[^\s<>"(),:;][^<>"(),:;]*+')


def to_7bit(content: bytes, limits: Limits = DEFAULT_LIMITS) -> bytes:
    if transfer.is_7bit(content):
        return content
    return b"".join(_rewritten(parse(content, limits), is_message=True))


def seven_bit_entity(entity: Entity) -> MimeBody:
    """The entity's fields and body, each as it was unless it does not fit."""
    fields = tuple(ascii_field(field) for field in entity.fields)
    # In a binary part an LF is data, and not the line end of a file.
    has_binary = any(part.encoding == "binary" for part in entity.walk())
    body = bytes(entity.body) if has_binary else transfer.with_crlf(bytes(entity.body))
    unlabelled = tuple(field for field in fields if field.key != TRANSFER_ENCODING.lower())
    if entity.encoding in ("8bit", "binary"):
        fields = unlabelled
    # A long line may yet get through, whereas encoding it is sure to break the signature.
    protected = entity.media_type in SECURITY_MULTIPARTS and body.isascii() and transfer.is_lines(body)
    if protected or transfer.is_7bit(body):
        return MimeBody(fields, (body,))
    if entity.is_multipart and entity.parameters["boundary"].isascii():
        return MimeBody(unlabelled, _rewritten_parts(entity))
    if entity.is_multipart:
        parts = [seven_bit_entity(part) for part in entity.parts]
        others = [field for field in unlabelled if field.key != CONTENT_TYPE.lower()]
        return mime_writer.multipart(entity.media_type.partition("/")[2], parts, entity.parameters, others)
    if entity.parts:
        return MimeBody(unlabelled, _rewritten(entity.parts[0], is_message=True))
    data = body if entity.encoding in transfer.IDENTITY else entity.decoded()
    if not (data.isascii() or entity.header.get(CONTENT_TYPE)):
        unlabelled += (mime_writer.content_type("text/plain", {"charset": guess_charset(data)}),)
    is_text = entity.media_type.startswith(("text/", "message/")) and entity.encoding != "base64"
    return mime_writer.encoded(unlabelled, data, "text" if is_text else "base64")


def guess_charset(data: bytes) -> str:
    """A label for 8-bit text that came without one (RFC 1428)."""
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "unknown-8bit"
    return "UTF-8"


def ascii_field(field: Field) -> Field:
    """The field in short lines of ASCII that read the same."""
    if transfer.is_7bit(field.name.encode() + b":" + field.raw):
        return field
    field = Field(field.name[:PREFERRED_LINE], field.raw)
    value = field.value
    if field.key == "content-type":
        return parameter_field(field.name, media_type_of(value) or "text/plain", read_parameters(value))
    if field.key == "content-disposition":
        kind = main_value(value)
        return parameter_field(field.name, kind if is_token(kind) else "attachment", read_parameters(value))
    if value.isascii():
        return make_field(field.name, value)
    if _ADDRESS_FIELD.fullmatch(field.key):
        value = _ADDRESS_PIECE.sub(_ascii_piece, value)
        if value.isascii():
            return make_field(field.name, value)
    return text_field(field.name, field.text)


def _ascii_piece(found: re.Match[str]) -> str:
    piece = found[0]
    if piece.isascii():
        return piece
    if piece.startswith("("):
        return f"({as_encoded_words(piece[1:-1])})"
    return as_encoded_words(unquoted(piece.strip())) + " "


def _rewritten(entity: Entity, is_message: bool) -> tuple[Chunk, ...]:
    written = seven_bit_entity(entity)
    names = {field.key for field in written.fields}
    if is_message and TRANSFER_ENCODING.lower() in names and MIME_VERSION.key not in names:
        written = MimeBody((*written.fields, MIME_VERSION), written.chunks)
    return written.to_chunks()


def _rewritten_parts(entity: Entity) -> tuple[Chunk, ...]:
    """The preamble and the epilogue are left out: no reader sees them, and they cannot be encoded."""
    delimiter = b"--" + entity.parameters["boundary"].rstrip().encode()
    chunks: list[Chunk] = []
    for part in entity.parts:
        raw = bytes(part.raw)
        written = (raw,) if transfer.is_7bit(raw) else _rewritten(part, is_message=False)
        if any(b"\n" + delimiter in b"\n" + chunk for chunk in written) and not part.parts:
            # A soft line break can put the boundary at the start of a line; base64 cannot.
            fields = tuple(ascii_field(field) for field in part.header.without(TRANSFER_ENCODING))
            written = mime_writer.encoded(fields, part.decoded(), "base64").to_chunks()
        chunks += (delimiter + CRLF, *written, CRLF)
    return (*chunks, delimiter + b"--" + CRLF)
