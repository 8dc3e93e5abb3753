"""MIME fields for which a body part has no place, such as format=flowed or a forwarded mail's file name.

RFC 2157 2.4 discards them. Here they travel in the field list of the enclosing heading, as
"X-MIME-Part: 2; Content-ID: <a@b>", which other gateways pass on as an unknown field. Parts count
from 1, and 0 is the multipart itself.
"""

import re
from collections.abc import Iterable

from x400milter.mail.header import Field, Header, make_field
from x400milter.mixer.body.parts.leaf import ENCODING_FIELDS, from_lines, to_lines

NAME = "X-MIME-Part"
_NOTE = re.compile(r"([0-9]{1,6});(.*)")


def write_notes(number: int, fields: Iterable[Field]) -> list[Field]:
    return [make_field(NAME, f"{number}; {line}") for line in to_lines(fields)]


def read_notes(carried: Header) -> dict[int, Header]:
    lines: dict[int, list[str]] = {}
    for field in carried.all(NAME):
        if note := _NOTE.fullmatch(field.value):
            lines.setdefault(int(note[1]), []).append(note[2])
    return {number: Header(from_lines(own)).without(*ENCODING_FIELDS) for number, own in lines.items()}
