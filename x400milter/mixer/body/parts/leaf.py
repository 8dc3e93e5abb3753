"""A MIME part in canonical form: its fields, and its data without a transfer encoding."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from x400milter.base.limits import Limits
from x400milter.mail import mime_writer, transfer
from x400milter.mail.header import CRLF, Field, Header, field_from_text
from x400milter.mail.mime import Entity, media_type_of
from x400milter.mail.mime_writer import CONTENT_TYPE, MimeBody
from x400milter.mail.parameters import main_value, parameter_field, read_parameters
from x400milter.mail.sevenbit import ascii_field, guess_charset, to_7bit
from x400milter.mixer.body.parts import interchange

OCTET_STREAM = "application/octet-stream"
DISPOSITION = "Content-Disposition"
# These describe one encoding of a part, and so are never passed on.
ENCODING_FIELDS = ("MIME-Version", "Content-Transfer-Encoding", "Content-Length")
# RFC 2156 and RFC 1327 map these to the heading and the envelope.
_NOT_ABOUT_THE_BODY = frozenset({"content-language", "content-identifier", "content-return"})
_ONCE_ONLY = frozenset({"content-type", "content-disposition", "content-id", "content-description"})


class Leaf(Struct, frozen=True):
    header: Header  # in ASCII, with a Content-Type
    data: bytes

    @property
    def media_type(self) -> str:
        return media_type_of(self.header.value(CONTENT_TYPE) or "") or OCTET_STREAM

    @property
    def parameters(self) -> dict[str, str]:
        return read_parameters(self.header.value(CONTENT_TYPE) or "")


def make_leaf(
    media_type: str, data: bytes, parameters: Mapping[str, str] | None = None, fields: Iterable[Field] = ()
) -> Leaf:
    return Leaf(Header((mime_writer.content_type(media_type, parameters), *fields)), data)


def file_entity(name: str, media_type: str, data: bytes, charset: str | None = None) -> Entity:
    parameters = {"charset": charset} if charset else {}
    disposition = parameter_field(DISPOSITION, "attachment", {"filename": name} if name else {})
    header = Header((mime_writer.content_type(media_type, parameters), disposition))
    return Entity(header, media_type, parameters, "binary", data, 0, 0, len(data))


def is_content_field(field: Field) -> bool:
    return field.key.startswith("content-") and field.key not in _NOT_ABOUT_THE_BODY


def is_attachment(header: Header) -> bool:
    disposition = header.value(DISPOSITION) or ""
    content_type = header.value(CONTENT_TYPE) or ""
    return (
        main_value(disposition) == "attachment"
        or bool(read_parameters(disposition).get("filename"))
        or bool(read_parameters(content_type).get("name"))
        or media_type_of(content_type) in interchange.MEDIA_TYPES
    )


def has_private_encoding(entity: Entity) -> bool:
    """Whether the part has a transfer encoding that we cannot undo, and so must keep its label (RFC 2045
    6.4).

    Without the label the encoded data would pass for the file itself. Unknown labels that do not begin with
    "x-" are taken for misspellings of 7bit and 8bit.
    """
    return entity.encoding.startswith("x-") and entity.encoding not in transfer.UUENCODE


def first_of_each(fields: Iterable[Field]) -> tuple[Field, ...]:
    """Without repeats of the fields that a part has once, which readers would resolve differently."""
    seen: set[str] = set()
    kept = []
    for field in fields:
        if field.key not in seen:
            kept.append(field)
        if field.key in _ONCE_ONLY:
            seen.add(field.key)
    return tuple(kept)


def part_header(entity: Entity) -> Header:
    """The fields that travel with a part, with a sound Content-Type first."""
    declared = entity.header.get(CONTENT_TYPE)
    if declared is None or media_type_of(declared.value) != entity.media_type:
        declared = mime_writer.content_type(entity.media_type, entity.parameters)
    fields = first_of_each((declared, *entity.header.without(*ENCODING_FIELDS)))
    return Header(tuple(map(ascii_field, fields)))


def read_leaf(entity: Entity) -> Leaf:
    """An attachment keeps its exact bytes. Other text gets the line ends that it has in SMTP."""
    header = part_header(entity)
    is_text = entity.media_type.startswith("text/") and not is_attachment(header)
    if (is_text or entity.media_type.startswith("message/")) and entity.encoding not in ("base64", "binary"):
        data = transfer.decode(transfer.with_crlf(bytes(entity.body)), entity.encoding)
    else:
        data = entity.decoded()
    if (
        entity.media_type == "text/plain"
        and is_text
        and not (data.isascii() or "charset" in entity.parameters)
    ):
        parameters = {**entity.parameters, "charset": guess_charset(data)}
        return make_leaf(entity.media_type, data, parameters, header.without(CONTENT_TYPE))
    return Leaf(header, data)


def exact_encoding(leaf: Leaf) -> str:
    """The most readable encoding in which SMTP and mail stores cannot change the data."""
    # Stores change line ends, which an EDI order or a CSV file must not suffer.
    if not leaf.media_type.startswith("text/") or is_attachment(leaf.header):
        return "base64"
    unended = leaf.data[-2:] not in (b"", CRLF)
    return "quoted-printable" if unended and leaf.data.isascii() else "text"


def write_leaf(leaf: Leaf, limits: Limits, encoding: str | None = None) -> MimeBody:
    fields = first_of_each(leaf.header.without(*ENCODING_FIELDS))
    media_type, data = leaf.media_type, leaf.data
    if media_type == "message/rfc822" and not transfer.is_8bit(data):
        data = to_7bit(data, limits)
    if media_type.startswith("message/"):
        encoding = "identity"
    return mime_writer.encoded(fields, data, encoding or exact_encoding(leaf))


def to_lines(fields: Iterable[Field]) -> tuple[str, ...]:
    """The fields as an RFC822FieldList."""
    return tuple(f"{field.name}: {ascii_field(field).value}".rstrip() for field in fields)


def from_lines(lines: Iterable[str]) -> tuple[Field, ...]:
    """The fields of an RFC822FieldList, safe to write. A line that is no field is left out."""
    return tuple(ascii_field(field) for line in lines if (field := field_from_text(line)))
