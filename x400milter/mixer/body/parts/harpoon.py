"""HARPOON: a MIME part, with its header, as the text of an IA5 body part (RFC 2157 3.1.3, RFC 1496).

It is the only mapping that keeps a part's transfer encoding, which a signature depends on.
"""

import re

from msgspec.structs import replace

from x400milter.base.limits import Limits
from x400milter.mail import mime_writer, transfer
from x400milter.mail.header import Field, Header, make_field
from x400milter.mail.mime import SECURITY_MULTIPARTS, Entity, parse
from x400milter.mail.mime_writer import CONTENT_TYPE, MIME_VERSION, TRANSFER_ENCODING, MimeBody
from x400milter.mail.parameters import is_token
from x400milter.mail.sevenbit import seven_bit_entity
from x400milter.mixer.body.parts.leaf import Leaf, exact_encoding, part_header
from x400milter.x400.p2.body import IA5Text

_START = re.compile(rb"MIME-Version[ \t]*:[ \t]*1\.0", re.IGNORECASE)
_BLANK_LINE = (b"\n\n", b"\n\r\n")


def encapsulate(leaf: Leaf) -> IA5Text:
    # A message may not be encoded if it can be helped (RFC 2046 5.2).
    plain_message = leaf.media_type.startswith("message/") and transfer.is_7bit(leaf.data)
    encoding = "identity" if plain_message else exact_encoding(leaf)
    return _part(mime_writer.encoded(leaf.header.fields, leaf.data, encoding))


def encapsulate_exactly(entity: Entity) -> IA5Text | None:
    """The entity in the encoding that it came in. None if IA5 cannot hold that."""
    body = exact_body(entity)
    if not (body.isascii() and transfer.is_lines(body)):
        return None
    label = () if entity.encoding in transfer.IDENTITY else _label(entity.encoding)
    return _part(MimeBody((*part_header(entity), *label), (body,)))


def exact_body(entity: Entity) -> bytes:
    """The body as SMTP has it. A bare LF is the line end of a file, except in a binary part."""
    body = bytes(entity.body)
    return body if _has_binary(entity) else transfer.with_crlf(body)


def _has_binary(entity: Entity) -> bool:
    return any(part.encoding == "binary" and not part.parts for part in entity.walk())


def _part(body: MimeBody) -> IA5Text:
    header = Header(body.fields)
    encoding = header.get(TRANSFER_ENCODING) or make_field(TRANSFER_ENCODING, "7bit")
    others = header.without(CONTENT_TYPE, TRANSFER_ENCODING)
    fields = (MIME_VERSION, *header.all(CONTENT_TYPE), encoding, *others)
    return IA5Text(MimeBody(fields, body.chunks).to_bytes())


def find(part: IA5Text, limits: Limits) -> Entity | None:
    """The entity that the text holds, if it is one with a sound header (RFC 2157 2.2)."""
    if not _START.match(part.data):
        return None
    entity = parse(bytes(part.data), limits)
    sound = entity.source.endswith(_BLANK_LINE, 0, entity.body_start)
    return entity if sound else None


def to_mail(entity: Entity) -> MimeBody:
    """The entity unchanged, unless it is not legal mail and no signature depends on it."""
    entity = replace(entity, header=Header((*part_header(entity), *_label(entity.encoding))))
    if entity.media_type in SECURITY_MULTIPARTS:
        body = exact_body(entity)
        if transfer.is_lines(body) or _has_binary(entity):
            encoding = "binary" if not transfer.is_lines(body) else "7bit" if body.isascii() else "8bit"
            return MimeBody((*entity.header.without(TRANSFER_ENCODING), *_label(encoding)), (body,))
    return seven_bit_entity(entity)


def _label(encoding: str) -> tuple[Field, ...]:
    return (make_field(TRANSFER_ENCODING, encoding),) if encoding != "7bit" and is_token(encoding) else ()
