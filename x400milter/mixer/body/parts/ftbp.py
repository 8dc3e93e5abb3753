"""Attachments as File Transfer Body Parts (RFC 2157 2.3, 3.1.1, 3.3, 6.4; RFC 2158; RFC 2160)."""

import re

from x400milter.base.errors import Error
from x400milter.mail.dates import format_date, parse_date
from x400milter.mail.header import Field, Header, make_field, text_field
from x400milter.mail.mime import media_type_of
from x400milter.mail.mime_writer import CONTENT_TYPE, content_type
from x400milter.mail.parameters import main_value, parameter_field, read_parameters
from x400milter.mail.words import decode_8bit, encode_words
from x400milter.mixer.body.parts import file_names, oids
from x400milter.mixer.body.parts.leaf import DISPOSITION, OCTET_STREAM, Leaf, from_lines, to_lines
from x400milter.mixer.identifiers import to_ipm_identifier, to_msg_id
from x400milter.x400.charset import iso2022
from x400milter.x400.p2.body import FileTransfer, RelatedFile
from x400milter.x400.p2.ipm_extensions import RFC822_FIELDS, RFC1327_FIELDS

_APPLICATIONS = {
    OCTET_STREAM: oids.EMA_UNKNOWN,
    "image/jpeg": oids.EMA_JPEG,
    "image/gif": oids.EMA_GIF,
    "application/postscript": oids.FTBP_POSTSCRIPT,
}
_MEDIA_TYPES = {oid: media_type for media_type, oid in _APPLICATIONS.items()} | {
    oids.EMA_UNKNOWN_IN_DRAFTS: OCTET_STREAM,
    oids.FTBP_MIME: OCTET_STREAM,
}
_BY_NUMBER = "application/x-ftbp."
_MIME_BODY_PART = b"Internet MIME Body Part"
_ID = "Content-ID"
_DESCRIPTION = "Content-Description"
_DATES = ("creation-date", "modification-date", "read-date")
# A field that the parameters cannot give back exactly travels whole, under a name that no other
# gateway turns into a duplicate. An empty one says that the mail had no such field.
_ORIGINAL = "Original-"
_RESTORED = frozenset((_ORIGINAL + name).lower() for name in (CONTENT_TYPE, DISPOSITION, _ID, _DESCRIPTION))
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_MESSAGE_ID = re.compile(r"<[!-;=?-~]+>")


def application_for(media_type: str) -> str | None:
    """The application reference that stands for the type, if it has an equivalence."""
    number = media_type.removeprefix(_BY_NUMBER)
    return number if number != media_type and oids.is_oid(number) else _APPLICATIONS.get(media_type)


def to_x400(leaf: Leaf, application: str | None = None) -> FileTransfer:
    media_type, type_parameters = leaf.media_type, leaf.parameters
    application = application or application_for(media_type) or oids.FTBP_MIME
    disposition = leaf.header.value(DISPOSITION) or ""
    details = read_parameters(disposition)
    given_name = details.get("filename") or type_parameters.get("name")
    name = given_name or file_names.USUAL.get(media_type, "")
    pathname = _graphic(file_names.in_latin(name))
    dates = [parse_date(details.get(key, "")) for key in _DATES]
    description = leaf.header.get(_DESCRIPTION)
    related = _related(leaf.header.value(_ID))

    others = list(leaf.header.without(CONTENT_TYPE, DISPOSITION, _ID, _DESCRIPTION))
    own_type = leaf.header.all(CONTENT_TYPE)[0]
    if application == oids.FTBP_MIME:
        others.insert(0, own_type)
    elif type_parameters or _media_type(application) != media_type:
        others.append(_original(CONTENT_TYPE, own_type.value))
    mapped = {"size", *(key for key, date in zip(_DATES, dates, strict=True) if date)}
    if _text(pathname) == details.get("filename"):
        mapped.add("filename")
    if main_value(disposition) != "attachment" or details.keys() - mapped or (name and not given_name):
        others.append(_original(DISPOSITION, disposition))
    if (content_id := leaf.header.value(_ID)) and content_id != _content_id(related):
        others.append(_original(_ID, content_id))

    size = details.get("size", "")
    return FileTransfer(
        data=leaf.data,
        application=application,
        related=related,
        user_visible=_user_visible(description.text if description else ""),
        pathname=(pathname,) if pathname else (),
        created=dates[0],
        modified=dates[1],
        read=dates[2],
        size=int(size) if size.isdecimal() and len(size) < 10 else len(leaf.data),
        extensions=(RFC822_FIELDS.make(to_lines(others)),) if others else (),
    )


def to_mail(part: FileTransfer) -> Leaf:
    """The first of each field counts: an original, then the parameters' own, then the extension's."""
    carried = Header(
        from_lines(RFC822_FIELDS.get(part.extensions) or RFC1327_FIELDS.get(part.extensions) or ())
    )
    originals = Header(
        tuple(
            make_field(field.name[len(_ORIGINAL) :], field.value)
            for field in carried
            if field.key in _RESTORED
        )
    )
    types = [*originals.all(CONTENT_TYPE), *carried.all(CONTENT_TYPE)]
    fields = [field for field in types if media_type_of(field.value)][:1] or [
        content_type(_media_type(part.application))
    ]
    disposition = originals.get(DISPOSITION) or _disposition(part, carried.value(DISPOSITION))
    if disposition and disposition.value:
        fields.append(disposition)
    if content_id := originals.value(_ID) or _content_id(part.related):
        fields.append(make_field(_ID, content_id))
    if part.user_visible and (description := _text(part.user_visible[0])):
        fields.append(text_field(_DESCRIPTION, description))
    return Leaf(Header((*fields, *carried.without(CONTENT_TYPE, DISPOSITION, *_RESTORED))), part.data)


def _media_type(application: str | tuple[bytes, ...] | None) -> str:
    if not isinstance(application, str):
        return OCTET_STREAM
    return _MEDIA_TYPES.get(application, _BY_NUMBER + application)


def _original(name: str, value: str) -> Field:
    return make_field(_ORIGINAL + name, value)


def _disposition(part: FileTransfer, carried: str | None) -> Field:
    details = read_parameters(carried or "")
    # The elements before the last are directories.
    if part.pathname and (name := _text(part.pathname[-1])):
        details["filename"] = name
    for key, date in zip(_DATES, (part.created, part.modified, part.read), strict=True):
        if date:
            details[key] = format_date(date)
    if part.size is not None and part.size >= 0:
        details["size"] = str(part.size)
    kind = "inline" if main_value(carried or "") == "inline" else "attachment"
    return parameter_field(DISPOSITION, kind, details)


def _related(content_id: str | None) -> tuple[RelatedFile, ...]:
    if content_id is None or not _MESSAGE_ID.fullmatch(content_id):
        return ()
    return (RelatedFile(message=to_ipm_identifier(content_id), relationship=_MIME_BODY_PART),)


def _content_id(related: tuple[RelatedFile, ...]) -> str | None:
    for file in related:
        if file.message and file.relationship == _MIME_BODY_PART:
            try:
                return to_msg_id(file.message)
            except Error:
                return None
    return None


def _user_visible(description: str) -> tuple[bytes, ...]:
    text = _CONTROLS.sub(" ", description)
    return (_graphic(text) or encode_words(text).encode(),) if text else ()


def _graphic(text: str) -> bytes:
    """A GraphicString, which is empty if the text does not fit in one."""
    if _CONTROLS.search(text):
        return b""
    if text.isascii():
        return text.encode()
    encoded = iso2022.encode(text, graphic=True)
    return encoded[1] if encoded else b""


def _text(graphic: bytes) -> str:
    """RFC 2157 2.3.1."""
    text = iso2022.decode(bytes(graphic))
    if text is None:
        text = decode_8bit(re.sub(rb"\x1b[ -/]*[0-~]|[\x80-\xff]", _unknown_character, graphic))
    return _CONTROLS.sub(" ", text).strip()


def _unknown_character(found: re.Match[bytes]) -> bytes:
    return b"" if found[0].startswith(b"\x1b") else b"_"
