"""MIME in body part 15: any type (RFC 2157 3.1.2), and images and PostScript (RFC 2158, RFC 2160)."""

from x400milter.mail.header import Header, make_field
from x400milter.mail.mime import media_type_of
from x400milter.mail.mime_writer import CONTENT_TYPE
from x400milter.mail.parameters import is_token, quoted, written_parameters
from x400milter.mail.sevenbit import ascii_field
from x400milter.mixer.body.parts import oids
from x400milter.mixer.body.parts.leaf import OCTET_STREAM, Leaf, from_lines, make_leaf, to_lines
from x400milter.x400.p2.body import ExtendedPart, MimePart
from x400milter.x400.p2.external import holding_octets, octets_of

OWN_PARTS = {
    "image/jpeg": oids.BP15_JPEG,
    "image/gif": oids.BP15_GIF,
    "application/postscript": oids.BP15_POSTSCRIPT,
}
_MEDIA_TYPES = {oid: media_type for media_type, oid in OWN_PARTS.items()}


def encapsulate(leaf: Leaf) -> MimePart:
    parameters = tuple(written_parameters(leaf.header.value(CONTENT_TYPE) or ""))
    return MimePart(leaf.media_type, parameters, to_lines(leaf.header.without(CONTENT_TYPE)), leaf.data)


def decapsulate(part: MimePart) -> Leaf:
    parameters = [f"{name}={quoted(value)}" for name, value in part.parameters if is_token(name)]
    media_type = media_type_of(part.content_type) or OCTET_STREAM
    own = ascii_field(make_field(CONTENT_TYPE, "; ".join([media_type, *parameters])))
    return Leaf(Header((own, *Header(from_lines(part.fields)).without(CONTENT_TYPE))), part.data)


def octets_to_x400(oid: str, data: bytes) -> ExtendedPart:
    return ExtendedPart(holding_octets(oid, data))


def octets_to_mail(part: ExtendedPart) -> Leaf | None:
    media_type = _MEDIA_TYPES.get(part.data.type)
    data = octets_of(part.data) if media_type else None
    return None if media_type is None or data is None else make_leaf(media_type, data)
