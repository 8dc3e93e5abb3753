import base64
import email

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x400milter.base.errors import LimitExceeded
from x400milter.base.limits import Limits
from x400milter.mail import mime_writer, transfer
from x400milter.mail.mime import parse
from x400milter.mail.parameters import parameter_field, read_parameters

MIXED = b'Content-Type: multipart/mixed; boundary="b"\r\n\r\n'
AWKWARD = st.lists(
    st.sampled_from([b"\r", b"\n", b"\r\n", b" ", b"\t", b"=", b".", b"\0", b"\xe9", b"a" * 37, b"b"]),
    max_size=40,
).map(b"".join)


def bodies(mail):
    return [bytes(part.body) for part in parse(mail).parts]


def test_a_part_is_a_slice_of_the_mail():
    part = b"Content-Type:text/plain\r\nX:  two spaces\r\n\r\nbare\rCR \r\n"
    message = parse(MIXED + b"preamble\r\n--b \t\r\n" + part + b"\r\n--b--\r\nepilogue")
    assert [bytes(each.raw) for each in message.parts] == [part]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (b"--b\r\n\r\none\r\n--b\r\n\r\ntwo", [b"one", b"two"]),
        (b"--b\n\none\n--b\n\ntwo\n--b--", [b"one", b"two"]),
        (b"--b\r\n\r\n--bb\r\n --b\r\n--b--\r\n--b\r\n\r\nlate", [b"--bb\r\n --b"]),
        (b"--b\r\n--b\r\nno header\r\n--b--", [b"no header"]),
        (b"--b\r\n\r\n--b--", [b""]),
        (b"no delimiter", []),
    ],
)
def test_broken_multiparts_are_split_as_far_as_they_can_be(body, expected):
    assert bodies(MIXED + body) == expected


def test_a_digest_holds_messages_by_default():
    digest = parse(b"Content-Type: multipart/digest; boundary=b\n\n--b\n\nSubject: one\n\ntext\n--b--\n")
    assert digest.parts[0].parts[0].get("Subject") == "one"


@pytest.mark.parametrize("body", [base64.b64encode(b"Subject: in\r\n\r\ntext"), b"Subject: in\r\n\r\ntext"])
def test_a_message_that_claims_base64_is_read(body):
    outer = parse(b"Content-Type: message/rfc822\r\nContent-Transfer-Encoding: base64\r\n\r\n" + body)
    assert outer.parts[0].text() == "text"


def test_too_many_parts_and_too_deep_nesting_are_refused():
    assert len(parse(MIXED + b"--b\r\n\r\nx\r\n" * 3, Limits(parts=3)).parts) == 3
    with pytest.raises(LimitExceeded, match=r"limits\.parts"):
        parse(MIXED + b"--b\r\n\r\nx\r\n" * 4, Limits(parts=3))
    with pytest.raises(LimitExceeded, match=r"limits\.mime_depth"):
        parse(b"Content-Type: message/rfc822\r\n\r\n" * 5000)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("text/plain; charset=us-ascii (Plain text)", {"charset": "us-ascii"}),
        ('a/b; NAME = "x;y=\\"z\\""; name=second', {"name": 'x;y="z"'}),
        ("a/b; name=my file (1).txt; size=3", {"name": "my file (1).txt", "size": "3"}),
        ("text/plain charset=utf-8 format=flowed", {"charset": "utf-8", "format": "flowed"}),
        ("a/b; boundary=----=_Part_1", {"boundary": "----=_Part_1"}),
        ('a/b; name="C:\\temp\\a.txt"', {"name": "C:\\temp\\a.txt"}),
        ('a/b; name="=?iso-8859-1?Q?M=FCller.pdf?="', {"name": "Müller.pdf"}),
        ("a/b; name=old; name*1*=%BCller; name*0*=utf-8'de'M%C3", {"name": "Müller"}),
        (
            "a/b; title*0*=us-ascii'en'This%20is%20even%20more%20; title*1*=%2A%2A%2Afun%2A%2A%2A%20; "
            'title*2="isn\'t it!"',
            {"title": "This is even more ***fun*** isn't it!"},
        ),
    ],
)
def test_parameters(value, expected):
    assert read_parameters(value) == expected


@given(st.text(st.characters(exclude_categories=["Cs"]), min_size=1, max_size=300))
def test_any_parameter_is_written_in_short_ascii_lines(text):
    field = parameter_field("Content-Type", "a/b", {"title": text})
    assert transfer.is_7bit(field.to_bytes())
    assert read_parameters(field.value) == {"title": text}


@pytest.mark.parametrize(
    ("body", "encoding", "expected"),
    [
        (b"YWJj\r\nZA", "base64", b"abcd"),
        (b"YQ==\r\nYg==\r\nYw==\r\n", "base64", b"abc"),
        (b"YQ=\r\n=\r\n", "base64", b"a"),
        (b"YQ==\r\n\r\n-- \r\nSent to the list\r\n", "base64", b"a"),
        (b"YW*Jj\xff", "base64", b"abc"),
        (b"a=\r\nb=3D=zz", "quoted-printable", b"ab==zz"),
        (b"begin 644 a\r\n#86)C\r\n`\r\nend\r\n", "x-uuencode", b"abc"),
        (b"as it is", "x-unknown", b"as it is"),
    ],
)
def test_transfer_decoding(body, encoding, expected):
    assert transfer.decode(memoryview(body), encoding) == expected


@given(AWKWARD)
def test_quoted_printable_is_exact_and_legal(data):
    encoded = transfer.to_quoted_printable(data)
    assert transfer.is_7bit(encoded)
    assert all(len(line) <= 76 and line == line.rstrip() for line in encoded.split(b"\r\n"))
    assert transfer.decode(encoded, "quoted-printable") == data


def test_a_large_text_is_quoted_across_blocks():
    data = b"caf\xe9 \r\n" * 100_000 + b"end"
    assert transfer.to_quoted_printable(data) == b"caf=E9=20\r\n" * 100_000 + b"end=\r\n"


@pytest.mark.parametrize("end", [b"", b"\r\n"])
def test_the_longest_line(end):
    assert transfer.is_7bit(b"x\r\n" + b"a" * 998 + end)
    assert not transfer.is_7bit(b"x\r\n" + b"a" * 999 + end)


@given(AWKWARD)
def test_another_parser_reads_what_is_written(data):
    inner = mime_writer.multipart("mixed", [mime_writer.leaf("text/plain", data)])
    quoting = mime_writer.leaf("text/plain", inner.to_bytes())
    written = mime_writer.multipart("mixed", [inner, quoting, mime_writer.leaf("a/b", data)]).to_bytes()
    assert transfer.is_7bit(written)
    leaves = [part for part in email.message_from_bytes(written).walk() if not part.is_multipart()]
    assert [part.get_payload(decode=True) for part in leaves] == [data, inner.to_bytes(), data]
