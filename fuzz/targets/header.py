"""A header, and each syntax that a field's value may have."""

import re

from fuzz.common import assert_sound_lines, attempt, samples
from x400milter.mail import dates, lexer, parameters, precedence, words
from x400milter.mail.address import parse_address_list
from x400milter.mail.header import field_from_text, make_field, read_header, text_field
from x400milter.mail.sevenbit import ascii_field
from x400milter.mixer import identifiers, notation
from x400milter.mixer.envelope import trace_text

PARSERS = (
    dates.parse_date,
    lexer.tokenize,
    parse_address_list,
    parameters.main_value,
    precedence.parse_code,
    words.decode_words,
    identifiers.split_references,
    identifiers.to_ipm_identifier,
    identifiers.to_local_identifier,
    notation.parse_oid,
    notation.parse_types,
    notation.parse_domain,
    notation.parse_mts_identifier,
    notation.parse_time,
    trace_text.parse_received,
    trace_text.parse_x400_received,
)


def seeds():
    heads = [re.split(rb"\r?\n\r?\n", mail)[0] for mail in samples("**/*.eml")]
    fields = {field[:12].lower(): field for head in heads for field in re.split(rb"\n(?![ \t])", head)}
    return [
        *fields.values(),
        b"Subject: =?utf-8?q?J=C3=B6?=\r\n =?iso-8859-1*de?b?9g==?=\r\nDate: 2 Mar 26 12:00 EST\r\n\r\n",
        b"Content-Type: text/plain; name*0*=utf-8'de'%C3%B6; name*1=\"a b\" (c)\r\n",
        b'X400-Received: by mta "m" in /PRMD=p/ADMD= /C=GB/; deferred until 2 Mar 2026 12:00 +0100; '
        b"converted (IA5-Text, (1)(2)(3)); attempted MD /ADMD=a/C=GB/; Relayed; 2 Mar 2026 12:00 +0000\r\n",
        b"X400-MTS-Identifier: [/PRMD=p/ADMD= /C=GB/;id]\r\nReferences: <1*/S=a/ADMD= /C=GB/@MHS>\r\n",
    ]


def check_written(field):
    line = field.to_bytes()
    assert_sound_lines(line)
    header, body_start = read_header(line + b"\r\n")
    assert (len(header), body_start) == (1, len(line) + 2), f"{line!r} is not one field"


def check(data):
    header, _ = read_header(data)
    for field in header.fields[:8]:
        value = field.value
        for parser in PARSERS:
            attempt(parser, value)
        written = [
            field,
            ascii_field(field),
            make_field("A", value),
            text_field("A", field.text),
            field_from_text(f"{field.name}:{field.text}"),
            parameters.parameter_field("A", "b", parameters.read_parameters(value)),
        ]
        for each in filter(None, written):
            check_written(each)
