import email
import email.policy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from x400milter.base.errors import LimitExceeded
from x400milter.base.limits import Limits
from x400milter.mail.dates import format_date, parse_date
from x400milter.mail.header import Field, field_from_text, make_field, read_header, text_field
from x400milter.mail.words import decode_words

quick = settings(max_examples=150, derandomize=True, deadline=None)


def read(data):
    header, body_start = read_header(data)
    return [(field.name, field.value) for field in header], data[body_start:]


@pytest.mark.parametrize(
    ("data", "fields", "body"),
    [
        (b"A: 1\r\n 2\r\nB:\r\n\r\nbody", [("A", "1 2"), ("B", "")], b"body"),
        (b"A: 1\n\t2\n\n\nbody", [("A", "1\t2")], b"\nbody"),
        (b"A: 1\r\r\n\r\r\nbody", [("A", "1")], b"body"),
        (b"From a@b Mon Jan 1 00:00:00 2001\nA: 1\n\nbody", [("A", "1")], b"body"),
        (b"\xef\xbb\xbfFrom : a@b\n\n", [("From", "a@b")], b""),
        (b"A: caf\xe9\nB: caf\xc3\xa9", [("A", "café"), ("B", "café")], b""),
        (b"A: 1\nlost its indent\nB: 2\n\nbody", [("A", "1 lost its indent"), ("B", "2")], b"body"),
        (b"A: 1\nno blank line\n", [("A", "1")], b"no blank line\n"),
        (b"A: 1\n--boundary\nB: 2\n", [("A", "1")], b"--boundary\nB: 2\n"),
        (b"From here on, only text\n", [], b"From here on, only text\n"),
        (b"\r\nA: 1", [], b"A: 1"),
        (b"", [], b""),
    ],
)
def test_splitting(data, fields, body):
    assert read(data) == (fields, body)


def test_fields_keep_their_bytes():
    data = b"a:no space\r\nB:\r\n  folded at once \r\n"
    assert read_header(data + b"\r\n")[0].to_bytes() == data


@pytest.mark.parametrize("header", [b"A: " + b"x" * 2000 + b"\n", b"Some-Long-Name: 1\n" * 200])
def test_the_header_limit(header):
    with pytest.raises(LimitExceeded, match="header_size"):
        read_header(header + b"\nbody", Limits(header_size=1024))


def test_the_header_limit_spares_the_body():
    assert read_header(b"A: 1\n\n" + b"x" * 5000, Limits(header_size=1024))[1] == len(b"A: 1\n\n")


def test_folding_keeps_a_quoted_address_on_one_line():
    address = '"/G=Some One/S=With A Long Name/O=An Organisation/PRMD=Some Where/ADMD= /C=US/"@gw.example'
    written = make_field("To", f"first@example.org, {address}, last@example.org").to_bytes()
    assert address.encode() in written
    assert written.count(b"\r\n") == 3


@quick
@given(st.text(st.sampled_from('\r\n\0 \t:"\\aé\x85\u2028')), st.integers(1, 300))
def test_no_value_starts_another_field(text, times):
    for field in (make_field("A", text * times), text_field("A", text * times), Field("A", text.encode())):
        first, *rest, last = field.to_bytes().split(b"\r\n")
        assert last == b""
        assert all(line[:1] in (b" ", b"\t") for line in rest)
        assert not any(set(line) & {0, 10, 13} or len(line) > 998 for line in (first, *rest))


@quick
@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=200))
def test_another_reader_sees_the_text(text):
    written = text_field("Subject", text).to_bytes()
    assert written.isascii()
    assert email.message_from_bytes(written, policy=email.policy.default)["Subject"] == text
    assert read_header(written)[0].get("subject").text == text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("=?ISO-8859-1?Q?a?= b", "a b"),
        ("=?ISO-8859-1?Q?a?=  =?ISO-8859-2?Q?_b?=", "a b"),
        ("=?utf-8?q?=C3?= =?UTF-8?b?pA?=", "ä"),
        ("=?utf-8*de?Q?M=C3=BCller?=", "Müller"),
        ("=?no-such?Q?a?= =?utf-8?Q?b?=", "=?no-such?Q?a?= b"),
        ("=?iso-8859-1?Q?Die_Frösche?=", "Die Frösche"),
        ("=?utf-8?Q?Die_Frösche?=", "Die Frösche"),
        ("=?zlib?Q?a?=", "=?zlib?Q?a?="),
        ("=?utf-8?B?A?=", "=?utf-8?B?A?="),
    ],
)
def test_encoded_words(value, text):
    assert decode_words(value) == text


@pytest.mark.parametrize("line", ["no colon", ": no name", "two words: x", "A\r\nB: x", "é: x"])
def test_text_that_is_no_field(line):
    assert field_from_text(line) is None


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("Thu, 30 May 91 14:39:40 +0100", "Thu, 30 May 1991 14:39:40 +0100"),
        ("28 Mar 89 16:38 GMT", "Tue, 28 Mar 1989 16:38:00 +0000"),
        ("Monday, 1-JAN-01 9:05:60 PDT (summer)", "Mon, 1 Jan 2001 09:05:59 -0700"),
        ("Thu, 13 Feb 1969 23:32 -0330", "Thu, 13 Feb 1969 23:32:00 -0330"),
    ],
)
def test_dates_keep_their_zone(text, written):
    assert format_date(parse_date(text)) == written


@pytest.mark.parametrize("text", ["", "soon", "31 Feb 2001 10:00 GMT", "1 Jan 2001 10:00 +9900"])
def test_text_that_is_no_date(text):
    assert parse_date(text) is None
