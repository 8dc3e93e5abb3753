"""The IA5 part that carries header fields where there are no heading extensions (RFC 2156 Appendix B)."""

import re
from collections.abc import Iterable, Sequence

from x400milter.mail.header import Field, write_fields
from x400milter.mail.sevenbit import ascii_field
from x400milter.mail.words import decode_8bit
from x400milter.mixer.body.parts.leaf import from_lines
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.p2.ipm import BodyPart

_FIRST_LINE = re.compile(rb"RFC-822-Headers:[ \t]*+(?:\r*+\n|\Z)", re.IGNORECASE)
_FIELD_END = re.compile(r"\r?\n(?![ \t])")


def header_part(fields: Iterable[Field]) -> IA5Text:
    return IA5Text(b"RFC-822-Headers:\r\n" + write_fields(map(ascii_field, fields)))


def split_header_part(parts: Sequence[BodyPart]) -> tuple[tuple[Field, ...], tuple[BodyPart, ...]]:
    """The fields and the other parts. A part with a line that is no field stays text (RFC 2157 2.2)."""
    if len(parts) > 1 and isinstance(parts[0], IA5Text) and (start := _FIRST_LINE.match(parts[0].data)):
        text = decode_8bit(bytes(parts[0].data[start.end() :]))
        lines = [line for line in _FIELD_END.split(text) if line.strip()]
        fields = from_lines(lines)
        if len(fields) == len(lines):
            return fields, tuple(parts[1:])
    return (), tuple(parts)
