"""multipart/report (RFC 6522): what delivery and disposition notifications share."""

import re
from collections.abc import Iterable, Iterator, Sequence

from x400milter.base.limits import Limits
from x400milter.base.text import printable_ascii
from x400milter.mail import mime_writer
from x400milter.mail.header import CRLF, Field, make_field, read_header, write_fields
from x400milter.mail.mime import Entity
from x400milter.mail.mime_writer import MIME_VERSION, MimeBody
from x400milter.mail.transfer import with_crlf

Pair = tuple[str, str]  # a field's name and its unfolded value

_FIELD = re.compile(r"([A-Za-z][A-Za-z0-9_.-]{0,200}+)[ \t]*+:(.*)")
_HEADER_TYPES = ("text/rfc822-headers", "message/global", "message/global-headers", "message/rfc822-headers")
_NOT_IN_XTEXT = re.compile(r"[^!-*,-<>-\[\]-~]")
_EMBEDDED_CHARACTER = re.compile(r"\\x\{([0-9A-Fa-f]{2,5})\}")


def report_parts(mail: Entity, kind: str) -> list[Entity]:
    """The machine-readable parts of a report of this kind. Some MTAs give their text that type too."""
    if mail.media_type != "multipart/report":
        return []
    wanted = (f"message/{kind}", f"message/global-{kind}")  # the second is from RFC 6533
    nested = (inner for part in mail.parts if part.is_multipart for inner in part.parts)
    return [part for part in (*mail.parts, *nested) if part.media_type in wanted]


def read_blocks(text: str) -> Iterator[list[Pair]]:
    """Groups of fields between blank lines. A line that lost its indentation continues its field."""
    block: list[tuple[str, list[str]]] = []
    for line in (*text.split("\n"), ""):
        if found := _FIELD.match(line):
            block.append((found[1], [found[2].strip()]))
        elif block and line.strip():
            block[-1][1].append(line.strip())
        elif block:
            yield [(name, " ".join(lines).strip()) for name, lines in block]
            block = []


def returned_fields(mail: Entity, limits: Limits) -> tuple[Field, ...]:
    """The header of the message that a report is about, if the report returns it."""
    for part in mail.parts:
        if part.media_type == "message/rfc822":
            return part.parts[0].fields
        if part.media_type in _HEADER_TYPES:
            return read_header(part.decoded().lstrip(), limits)[0].fields
    return ()


def typed_mail_address(address: str) -> str:
    """The value of a recipient field, in ASCII (RFC 6533 3)."""
    if address.isascii():
        return f"rfc822; {address}"
    return "utf-8; " + _NOT_IN_XTEXT.sub(lambda found: f"\\x{{{ord(found[0]):02X}}}", address)


def split_typed(value: str) -> tuple[str, str]:
    """The type, in lower case, and the address. Without a type it is a mail address."""
    kind, semicolon, address = value.partition(";")
    kind, address = kind.strip().lower(), address.strip()
    if not semicolon or not re.fullmatch(r"[a-z0-9.-]+", kind):
        return "rfc822", value.strip()
    if kind == "utf-8":
        return "rfc822", _EMBEDDED_CHARACTER.sub(lambda found: chr(int(found[1], 16)), address)
    return "rfc822" if kind == "rfc-822" else kind, address


def ascii_fields(pairs: Iterable[tuple[str, str | None]]) -> bytes:
    return write_fields(make_field(name, printable_ascii(value)) for name, value in pairs if value)


def returned_part(content: bytes, limits: Limits, *, header_only: bool) -> MimeBody:
    """The last part of a report: the message that it is about, or that message's header."""
    if header_only:
        return mime_writer.leaf("text/rfc822-headers", read_header(content, limits)[0].to_bytes())
    return mime_writer.message([with_crlf(content)])


def write_report(
    fields: Sequence[Field], kind: str, explanation: str, blocks: Iterable[bytes], returned: MimeBody | None
) -> bytes:
    """A whole mail: `fields`, then the text for a person, the fields for a program, and the original."""
    parts = [mime_writer.text(explanation), mime_writer.leaf(f"message/{kind}", CRLF.join(blocks))]
    body = mime_writer.multipart("report", [*parts, returned] if returned else parts, {"report-type": kind})
    return MimeBody((*fields, MIME_VERSION, *body.fields), body.chunks).to_bytes()
