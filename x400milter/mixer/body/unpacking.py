"""Takes a mail apart into what a person wants of it: its texts, and its files and forwarded mails.

Multiparts, signatures and winmail.dat are opened. Whatever cannot be opened stays a file, and whatever is
left out gets a note. flat_body.py makes body parts of the result.
"""

import re
from collections.abc import Iterable, Sequence

from msgspec import Struct, field
from msgspec.structs import replace

from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits
from x400milter.mail.formatted import tnef
from x400milter.mail.formatted.html_text import html_to_text
from x400milter.mail.formatted.rtf_text import rtf_to_text
from x400milter.mail.header import CRLF, Field, Header, make_field, text_field, write_fields
from x400milter.mail.mime import Entity, media_type_of, parse
from x400milter.mail.mime_writer import CONTENT_TYPE, content_type
from x400milter.mixer.body import embedded, reading
from x400milter.mixer.body.parts.interchange import standard_of
from x400milter.mixer.body.parts.leaf import OCTET_STREAM, file_entity, has_private_encoding, is_attachment
from x400milter.mixer.body.rules import Nesting

_SIGNED = "This mail was signed. The signature was not carried, and the gateway has not checked it."
_ENCRYPTED = "This mail is encrypted, and is attached as a file."
_SEALED = "This mail is signed in a form that the gateway does not open, and is attached as a file."
_FROM_HTML = "The gateway made this text from formatted text, which it left out."
_ONLY_HTML = "This mail has no text, and its HTML is attached as a file."
S_MIME = ("application/pkcs7-mime", "application/x-pkcs7-mime")
_S_MIME_NOTES = {"enveloped-data": _ENCRYPTED, "authenveloped-data": _ENCRYPTED, "signed-data": _SEALED}
_TNEF = (tnef.MEDIA_TYPE, "application/vnd.ms-tnef")
# OpenPGP in plain text (RFC 4880 6.2 and 7).
_PGP_MESSAGE = "-----BEGIN PGP MESSAGE-----"
_PGP_SIGNED = re.compile(
    r"\s*+-----BEGIN PGP SIGNED MESSAGE-----\r?\n(?>Hash:.*+\n)*+\r?\n((?>(?!-----).*+\n)*+)"
    r"-----BEGIN PGP SIGNATURE-----[^-]*+(?>-(?!----END)[^-]*+)*+-----END PGP SIGNATURE-----"
)
_NOT_BLANK = re.compile(rb"\S")
_DASH_ESCAPE = re.compile(r"^- ", re.MULTILINE)
_FIRST_DELIMITER = re.compile(rb"^--([!-~]{1,200})[ \t\r]*+\nContent-", re.MULTILINE | re.IGNORECASE)
_MOST_RTF = 256 * 1024  # compressed, in one mail: expanding it is slow


class Contents(Struct):
    texts: list[str] = field(default_factory=list)  # none is blank
    files: list[Entity] = field(default_factory=list)  # forwarded mails among them
    notes: list[str] = field(default_factory=list)


class Unpacker:
    """Unpacks one mail and those that it forwards. `opens_texts` adds what embedded.py finds."""

    def __init__(
        self, limits: Limits, nesting: Nesting, *, keep_formatted: bool, opens_texts: bool = False
    ) -> None:
        self._opens_texts = opens_texts
        self._limits = limits
        self._nesting = nesting
        self._keep_formatted = keep_formatted
        self._rtf_left = _MOST_RTF

    def unpack(self, entity: Entity) -> Contents:
        contents = Contents()
        self._add(entity, contents)
        if not contents.texts and (file := next(filter(_can_be_the_text, contents.files), None)):
            _add_text(reading.entity_text(file), contents)
        if contents.files and contents.files[0].media_type == reading.HTML and not contents.texts:
            contents.notes.append(_ONLY_HTML)
        return contents

    def _add_all(self, parts: Iterable[Entity], contents: Contents) -> None:
        listed = list(parts)
        with self._nesting.enter(len(listed)):
            for part in listed:
                self._add(part, contents)

    def _add(self, entity: Entity, contents: Contents) -> None:
        if entity.media_type.startswith("multipart/") and not entity.parts:
            entity = self._repaired(entity)
        if entity.is_multipart:
            wanted = _wanted_parts(entity, contents)
            self._add_all(wanted, contents)
            if entity.media_type == "multipart/alternative":
                self._add_pictures(reading.left_out(entity, wanted), contents)
        elif file := interchange_as_file(entity):
            contents.files.append(file)
        elif reading.is_body_text(entity, reading.PLAIN, *reading.FORMATTED):
            self._text(entity, contents)
        elif is_winmail(entity):
            self._winmail(entity, contents)
        elif entity.file_name or _NOT_BLANK.search(entity.body):
            if entity.media_type in S_MIME:
                kind = entity.parameters.get("smime-type", "enveloped-data").lower()
                contents.notes += [_S_MIME_NOTES[kind]] if kind in _S_MIME_NOTES else []
            contents.files.append(entity)

    def _add_pictures(self, left_out: Iterable[Entity], contents: Contents) -> None:
        if self._opens_texts:
            self._add_all((one for part in left_out for one in embedded.pictures_in(part)), contents)

    def _repaired(self, entity: Entity) -> Entity:
        """A multipart whose boundary is missing or wrong: split where its parts seem to begin, or text."""
        if found := _FIRST_DELIMITER.search(entity.body):
            own = content_type(entity.media_type, {"boundary": found[1].decode()})
            if (again := self._parsed([own], bytes(entity.body))).parts:
                # What stands outside the parts may be the mail's own words, around a mail that it quotes.
                after = again.source[again.parts[-1].end :].partition(b"--" + found[1] + b"--")[2]
                outside = bytes(entity.body[: found.start()]) + after
                words = replace(
                    entity, media_type=reading.PLAIN, source=outside, body_start=0, end=len(outside)
                )
                return replace(again, media_type="multipart/mixed", parts=(words, again))
        return replace(entity, media_type=reading.PLAIN)

    def _parsed(self, fields: Iterable[Field], body: bytes) -> Entity:
        return parse(write_fields(fields) + CRLF + body, self._limits)

    def _text(self, entity: Entity, contents: Contents) -> None:
        if has_private_encoding(entity):
            contents.files.append(entity)
            return
        data = entity.decoded()
        if self._opens_texts and entity.media_type == reading.PLAIN:
            data, files = embedded.split_text(data, self._limits)
            if files:
                self._add_all(files, contents)
        text = reading.text_of(entity.media_type, entity.parameters, data)
        if entity.media_type != reading.PLAIN:
            # Formatted text without words may still hold a picture.
            if self._keep_formatted and (text.strip() or b"<img" in data.lower()):
                contents.files.append(entity)
            else:
                contents.notes += [_FROM_HTML] if text.strip() else []
                self._add_pictures([entity], contents)
        elif text.lstrip().startswith(_PGP_MESSAGE):
            contents.notes.append(_ENCRYPTED)
            contents.files.append(file_entity("message.asc", reading.PLAIN, data))
            return
        elif signed := _PGP_SIGNED.match(text):
            contents.notes.append(_SIGNED)
            text = _DASH_ESCAPE.sub("", signed[1]) + text[signed.end() :].lstrip()
        _add_text(text, contents)

    def _winmail(self, entity: Entity, contents: Contents) -> None:
        try:
            winmail = tnef.read(entity.decoded(), self._limits)
        except LimitExceeded:
            raise
        except DecodeError:
            contents.files.append(entity)
            return
        # Outlook puts the same text before winmail.dat, as plain text.
        has_text = bool(contents.texts)
        text = winmail.text if winmail.text.strip() else html_to_text(winmail.html)
        is_complete = winmail.is_complete
        if not text.strip() and winmail.compressed_rtf:
            rtf = self._rtf(winmail.compressed_rtf)
            text, is_complete = rtf_to_text(rtf or b""), is_complete and (rtf is not None or has_text)
        if reading.says_more(text, "\n".join(contents.texts)):
            _add_text(text, contents)
        self._add_all(map(self._from_winmail, winmail.attachments), contents)
        if not is_complete:
            contents.files.append(entity)

    def _rtf(self, compressed: bytes) -> bytes | None:
        if len(compressed) > self._rtf_left:
            return None
        self._rtf_left -= len(compressed)
        try:
            return tnef.expand_rtf(compressed)
        except DecodeError:
            return None

    def _from_winmail(self, attachment: tnef.Attachment) -> Entity:
        media_type = media_type_of(attachment.media_type) or OCTET_STREAM
        if attachment.is_message:
            header = write_fields([*self._enclosed_fields(attachment), content_type(tnef.MEDIA_TYPE)])
            return self._parsed([content_type("message/rfc822")], header + CRLF + attachment.data)
        if media_type == "multipart/signed":  # the whole entity, with its header ([MS-OXOSMIME])
            return parse(attachment.data, self._limits)
        is_composite = media_type.startswith(("multipart/", "message/"))
        return file_entity(attachment.name, OCTET_STREAM if is_composite else media_type, attachment.data)

    def _enclosed_fields(self, attachment: tnef.Attachment) -> list[Field]:
        try:
            enclosed = tnef.read(attachment.data, self._limits)
        except DecodeError:  # unpacking its body will deal with it
            return [text_field("Subject", attachment.name)]
        sender = [make_field("From", enclosed.sender)] if enclosed.sender else []
        return [*sender, text_field("Subject", enclosed.subject or attachment.name)]


def is_winmail(entity: Entity) -> bool:
    return entity.media_type in _TNEF or entity.file_name.lower() == "winmail.dat"


def interchange_as_file(entity: Entity) -> Entity | None:
    """A text that is an EDI interchange, under its type of RFC 1767. As text it would not keep its octets."""
    is_text = entity.media_type.startswith("text/") and entity.media_type not in reading.FORMATTED
    if not is_text or is_attachment(entity.header) or has_private_encoding(entity):
        return None
    if not (standard := standard_of(entity)):
        return None
    parameters = {name: value for name, value in entity.parameters.items() if name == "charset"}
    header = Header((content_type(standard.media_type, parameters), *entity.header.without(CONTENT_TYPE)))
    return replace(entity, header=header, media_type=standard.media_type.lower(), parameters=parameters)


def _can_be_the_text(file: Entity) -> bool:
    """Where there is no other: text with a name, or of an unusual type, or a report. It stays a file too."""
    is_text = file.media_type.startswith("text/") or file.media_type == "message/delivery-status"
    is_header = file.media_type == "text/rfc822-headers"
    return is_text and not (is_header or file.disposition == "attachment" or has_private_encoding(file))


def _add_text(text: str, contents: Contents) -> None:
    if text.strip():
        contents.texts.append(text)


def _wanted_parts(multipart: Entity, contents: Contents) -> Sequence[Entity]:
    parts = multipart.parts
    if multipart.media_type == "multipart/alternative":
        return reading.without_repeats(multipart)
    if multipart.media_type == "multipart/signed":  # RFC 1847 2.1
        contents.notes.append(_SIGNED)
        return [parts[0], *(part for part in parts[1:] if not part.media_type.endswith("signature"))]
    if multipart.media_type == "multipart/encrypted":  # RFC 1847 2.2; that of OpenPGP only names a version
        contents.notes.append(_ENCRYPTED)
        return [
            part if is_attachment(part.header) else file_entity("message.asc", OCTET_STREAM, part.decoded())
            for part in parts
            if part.media_type != "application/pgp-encrypted"
        ]
    return parts
