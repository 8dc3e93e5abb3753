"""What an ATS message can hold of a mail: one IA5 text (Doc 9880 3.3.3) and one file (EUR Doc 047 4.4.2)."""

import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC

from msgspec import Struct

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.limits import Limits
from x400milter.base.text import printable_ascii
from x400milter.mail.dates import parse_date
from x400milter.mail.mime import Entity
from x400milter.mail.parameters import read_parameters
from x400milter.mixer.body import reading
from x400milter.mixer.body.parts import oids
from x400milter.mixer.body.parts.leaf import DISPOSITION, has_private_encoding
from x400milter.mixer.body.rules import Nesting
from x400milter.mixer.body.unpacking import S_MIME, Unpacker
from x400milter.x400.charset import stand_ins
from x400milter.x400.p2.body import FileTransfer

# What mail programs put in place of the signs that were typed. No letter is ever replaced.
_AS_TYPED = str.maketrans(
    {
        **dict.fromkeys("\u00a0\u202f", " "),
        **dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-"),
        **dict.fromkeys("\u2018\u2019", "'"),
        **dict.fromkeys("\u201c\u201d", '"'),
        **dict.fromkeys("\ufeff\u200b\ufffc", ""),  # Apple Mail marks the place of each file with the last
        "\u2026": "...",
    }
)
_NOT_IA5 = re.compile(r"[^\x01-\x7f]")
_LINE_END = re.compile(r"\r*+\n|\r++")
_NOT_IN_A_NAME = re.compile(r"[^ -~]")


class AtsBody(Struct, frozen=True):
    text: str  # IA5, with CRLF
    file: FileTransfer | None = None
    notes: tuple[str, ...] = ()


def _unfit(text: str, diagnostic: Diagnostic = Diagnostic.CONVERSION_IMPRACTICAL) -> Refused:
    return Refused(Failure("5.6.3", printable_ascii(text), Reason.CONVERSION_NOT_PERFORMED, diagnostic))


def in_ia5(text: str) -> str:
    """Raises Refused for a character that IA5 lacks."""
    text = _LINE_END.sub("\r\n", text.translate(_AS_TYPED))
    if found := _NOT_IA5.search(text):
        line = text.count("\n", 0, found.start()) + 1
        name = f"U+{ord(found[0]):04X} {unicodedata.name(found[0], '')}".rstrip()
        why = f"an ATS message has only IA5 (ASCII) characters, but line {line} of the text has {name}"
        raise _unfit(why, Diagnostic.ALPHABETIC_CHARACTER_LOSS)
    return text


def find_body(mail: Entity, limits: Limits) -> AtsBody:
    """Raises Refused if the mail holds nothing, or more than an ATS message can."""
    if mail.media_type in (*S_MIME, "multipart/encrypted"):
        raise _unfit("the mail is encrypted, or signed in a form that the gateway does not open")
    contents = Unpacker(limits, Nesting(limits), keep_formatted=False).unpack(mail)
    # A logo in a signature must not turn a flight plan into a file transfer, which few systems read.
    pictures = {id(one): one for one in _pictures_in_html(mail)} if contents.texts else {}
    files = [file for file in contents.files if id(file) not in pictures]
    if len(files) > 1:
        names = ", ".join(map(_name, files[:3]))
        raise _unfit(f"an ATS message takes one file, but the mail has {len(files)}: {names}")
    # Where a mail has no other text, a text file is unpacked as both.
    texts = [one for one in contents.texts if not (files and _is_text_of(files[0], one))]
    texts = [one for one in texts if one.translate(_AS_TYPED).strip()]
    if not texts and not files:
        raise _unfit("the mail has no text and no file, and an ATS message has no subject")
    text = in_ia5(
        "".join(one if one.endswith("\n") else f"{one}\n" for one in texts[:-1]) + "".join(texts[-1:])
    )
    notes = tuple(f"with the remark: {note}" for note in dict.fromkeys(contents.notes))
    for picture in pictures.values():
        notes += (printable_ascii(f"and left behind: the picture {_name(picture)} in the HTML"),)
    return AtsBody(text, _file_part(files[0]) if files else None, notes)


def _pictures_in_html(entity: Entity) -> Iterator[Entity]:
    """RFC 2387. Some programs put attachments there too, but give them no Content-ID."""
    is_related = entity.media_type == "multipart/related"
    for part in entity.parts:
        if is_related and part.media_type.startswith("image/") and part.get("Content-ID"):
            yield part
        elif part.is_multipart:
            yield from _pictures_in_html(part)


def _name(file: Entity) -> str:
    return (file.file_name or file.media_type)[:40]


def _is_text_of(file: Entity, text: str) -> bool:
    is_shown = file.media_type.startswith("text/") and file.disposition != "attachment"
    return is_shown and reading.entity_text(file) == text


def _file_part(file: Entity) -> FileTransfer:
    """With the parameters of EUR Doc 047 4.4.4.5 and 4.5.2.6 to 4.5.2.8, and no others."""
    if has_private_encoding(file):
        raise _unfit(f"the file is in the unknown transfer encoding {file.encoding[:40]}")
    data = file.decoded()
    name = _NOT_IN_A_NAME.sub("_", stand_ins.in_ascii(re.split(r"[/\\]", file.file_name)[-1]))
    modified = parse_date(read_parameters(file.get(DISPOSITION) or "").get("modification-date", ""))
    return FileTransfer(
        data=data,
        application=oids.EMA_UNKNOWN,
        pathname=(name.encode(),) if name else (),
        size=len(data),
        octet_aligned=True,  # Doc 9880 3.1.4.2.1.5
        modified=modified.astimezone(UTC) if modified and 1 < modified.year < 9999 else None,
    )
