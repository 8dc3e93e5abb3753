"""Takes the interchanges out of a mail, and lists what stays behind.

An interchange is known by its type or by its first octets, and may be the text, the body or an attachment.
Clear-signed mail, forwarded mail, winmail.dat and uuencoded files are opened. Only the transfer encoding is
undone: a byte order mark, blank lines before the header and the last line end are all the interchange's own.
"""

import re
from collections.abc import Iterator

from msgspec import Struct

from x400milter.base.errors import DecodeError, Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.limits import Limits
from x400milter.base.text import printable_ascii
from x400milter.edi.header import Header
from x400milter.edi.interchange import recognise
from x400milter.edi.reader import file_name, read_header
from x400milter.mail.header import one_line
from x400milter.mail.mime import Entity
from x400milter.mail.parameters import main_value
from x400milter.mixer.body import embedded, reading
from x400milter.mixer.body.parts.interchange import CONSENT, MEDIA_TYPES, is_interchange
from x400milter.mixer.body.parts.leaf import has_private_encoding, is_attachment
from x400milter.mixer.body.rules import Nesting
from x400milter.mixer.body.unpacking import S_MIME, Unpacker, is_winmail

_LONGEST_NAME = 80
_NOT_BLANK = re.compile(rb"\S")


class Interchange(Struct, frozen=True):
    octets: bytes
    header: Header | None  # None for application/EDI-consent in a format of the partners' own
    file_name: str  # the sender's, or one made from the header


class Found(Struct, frozen=True):
    interchanges: tuple[Interchange, ...]  # at least one, in the mail's order
    left_behind: tuple[Entity, ...]  # the other parts, unless they are blank


def find_interchanges(mail: Entity, limits: Limits, *, null_sender: bool = False) -> Found:
    """Raises Refused if the mail has none, or one whose header cannot be read."""
    # What a bounce or an automatic reply encloses is the partner's own interchange, which must not go back.
    answers = null_sender or main_value(mail.get("Auto-Submitted") or "") == "auto-replied"
    parts = list(_Opener(limits, opens_messages=not answers).parts(mail))
    held = {at: part.decoded() for at, part in enumerate(parts) if _is_wanted(part)}
    # A mail program may show a file as the text too. An order that went twice could be filled twice.
    files = [octets for at, octets in held.items() if is_attachment(parts[at].header)]
    texts = [at for at in held if not is_attachment(parts[at].header)]
    known = set(map(_without_line_ends, files)) if texts else set()
    for at in texts:
        if _without_line_ends(held[at]) in known:
            del held[at]
    others = tuple(part for at, part in enumerate(parts) if at not in held and _NOT_BLANK.search(part.body))
    if not held:
        raise Refused(_none_among(others))
    return Found(tuple(_interchange(parts[at], octets) for at, octets in held.items()), others)


def describe(part: Entity) -> str:
    """A part that stays behind, in a few words. They quote nothing of its content."""
    if part.media_type.endswith("signature"):
        return "the mail's digital signature"
    if part.file_name:
        return f"the file {one_line(part.file_name)[:_LONGEST_NAME]}"
    if part.media_type == reading.PLAIN:
        return "a cover note"
    return f"a part of type {part.media_type[:_LONGEST_NAME]}"


class _Opener:
    def __init__(self, limits: Limits, *, opens_messages: bool) -> None:
        self._opens_messages = opens_messages
        self._nesting = Nesting(limits)
        self._unpacker = Unpacker(limits, Nesting(limits), keep_formatted=False)

    def parts(self, entity: Entity) -> Iterator[Entity]:
        """Those that are not opened further."""
        inner = self._inner(entity)
        if not inner:
            yield entity
            return
        with self._nesting.enter(len(inner)):
            for part in inner:
                yield from (part,) if part is entity else self.parts(part)

    def _inner(self, entity: Entity) -> tuple[Entity, ...]:
        if entity.media_type in ("multipart/report", "multipart/encrypted"):
            return ()
        if entity.media_type == "message/rfc822" and not self._opens_messages:
            return ()
        if is_winmail(entity) or (entity.media_type.startswith("multipart/") and not entity.parts):
            contents = self._unpacker.unpack(entity)
            # The entity stands for the text that it holds beside its files.
            is_listed = any(file is entity for file in contents.files)
            return (*contents.files, entity) if contents.texts and not is_listed else tuple(contents.files)
        if (
            self._opens_messages
            and reading.is_body_text(entity, reading.PLAIN)
            and not is_interchange(entity)
        ):
            text, files = embedded.without_uuencoded(entity.decoded())
            # Again the entity stands for its text.
            return (*files, entity) if files and text.strip() else tuple(files)
        return entity.parts


def _is_wanted(part: Entity) -> bool:
    # HTML without tags may begin as an interchange does, but it repeats the text, with other octets.
    return not part.parts and not reading.is_body_text(part, *reading.FORMATTED) and is_interchange(part)


def _without_line_ends(octets: bytes) -> bytes:
    return octets.translate(None, b"\r\n").strip()


def _none_among(parts: tuple[Entity, ...]) -> Failure:
    if any(part.media_type in (*S_MIME, "multipart/encrypted") for part in parts):
        why = "it is encrypted, or signed in a form that the gateway does not open"
    else:
        why = "no part has an EDI type, or begins with a UNA, UNB, ISA or STX header"
    text = f"the recipient takes only EDI, and the mail has no interchange: {why}"
    return Failure(
        "5.6.1", text, Reason.CONVERSION_NOT_PERFORMED, Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED
    )


def _interchange(part: Entity, octets: bytes) -> Interchange:
    try:
        if has_private_encoding(part):
            raise DecodeError(f"the interchange is in the unknown transfer encoding {part.encoding[:40]}")
        if not _NOT_BLANK.search(octets):
            raise DecodeError("the interchange is empty")
        header = None if part.media_type == CONSENT and not recognise(octets) else read_header(octets)
    except DecodeError as error:
        where = f"in {describe(part)}, " if part.file_name or part.media_type in MEDIA_TYPES else ""
        text = printable_ascii(f"{where}{error}")
        raise Refused(Failure("5.6.0", text, diagnostic=Diagnostic.CONTENT_SYNTAX_ERROR)) from None
    return Interchange(octets, header, part.file_name or (header.file_name if header else file_name(octets)))
