import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.bodies import multipart, part, parts_of, receive, round_trip, send, shape
from x400milter.x400.common import BuiltInType
from x400milter.x400.p2.body import FileTransfer, GeneralText, IA5Text, Teletex
from x400milter.x400.p2.ipm_extensions import RFC822_FIELDS

LATIN_1 = bytes.fromhex("1b2842 1b2d41 1b2141 1b7e")
PROHIBITED = b"Conversion: Prohibited\r\n"


def utf8(text, parameters=""):
    return part(f"text/plain; charset=utf-8{parameters}", text.encode(), encode=True)


def test_ascii_is_ia5_and_comes_back_without_mime_fields():
    assert parts_of(utf8("one\ntwo\r\n")) == (IA5Text(b"one\r\ntwo\r\n"),)
    back = round_trip(utf8("one\r\n"))
    assert (back["Content-Type"], back.get_payload()) == (None, "one\r\n")


def test_utf_8_goes_as_general_text_and_announces_its_sets():
    assert parts_of(utf8("Grüße\r\n")) == (GeneralText((6, 100), LATIN_1 + b"Gr\xfc\xdfe\r\n"),)
    types = send(utf8("Grüße\r\n")).original_types
    assert {"1.0.10021.7.1.0.6", "1.0.10021.7.1.0.100"} <= set(types.extended)
    assert not types.built_in & BuiltInType.IA5_TEXT


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("“It’s 5 €”, Jörg said\r\n", GeneralText),
        ("Привет\r\n", GeneralText),
        ("\ufeffGrüße\r\n", GeneralText),
        ("\ufeffplain\r\n", IA5Text),
        ("こんにちは\r\n", GeneralText),
        ("订单 😀\r\n", FileTransfer),
        ("before\0after\r\n", FileTransfer),
    ],
)
def test_only_what_does_not_fit_is_encapsulated(text, kind):
    assert isinstance(parts_of(utf8(text))[-1], kind)
    back = round_trip(utf8(text))
    assert (back.get_payload(decode=True), back["Content-Disposition"]) == (text.encode(), None)


@pytest.mark.parametrize("charset", ["iso-8859-2", "windows-1250", "utf-16"])
def test_the_charset_comes_back(charset):
    back = round_trip(part(f"text/plain; charset={charset}", "Łódź\r\n".encode(charset), encode=True))
    assert (back.get_content_charset(), back.get_content()) == (charset, "Łódź\r\n")


def test_parameters_and_fields_come_back_inside_a_multipart():
    flowed = part("text/plain; format=flowed; delsp=yes", b"soft \r\nbreak", "Content-ID: <t@a.example>")
    first = round_trip(multipart("mixed", flowed, utf8("x"))).get_payload(0)
    assert (first.get_param("format"), first.get_param("delsp")) == ("flowed", "yes")
    assert first["Content-ID"] == "<t@a.example>"


@pytest.mark.parametrize("data", ["Grüße\r\n".encode(), b"\xf0\xd2\xc9\r\n"])
def test_unlabelled_8_bit_text_keeps_its_bytes(data):
    assert round_trip(b"\r\n" + data).get_payload(decode=True) == data


@pytest.mark.parametrize(
    "text", ["MIME-Version: 1.0\r\nFrom: x@y\r\n\r\nz", "RFC-822-Headers:\r\nBcc: x@y\r\n"]
)
def test_text_that_looks_like_a_header_stays_text(text):
    assert round_trip(multipart("mixed", utf8(text), utf8("x"))).get_payload(0).get_content() == text


def test_prohibited_conversion_keeps_the_charset():
    assert parts_of(PROHIBITED + utf8("Grüße"))[0].data == "Grüße".encode()
    latin = part("text/plain; charset=iso-8859-1", b"\xfc")
    assert parts_of(PROHIBITED + latin) == (GeneralText((6, 100), LATIN_1 + b"\xfc"),)
    assert receive(Teletex((b"\xc8u",)), fields=PROHIBITED).get_content_charset() == "teletex"


@settings(max_examples=40)
@given(st.lists(st.sampled_from(["a", " ", "\r\n", "\r", "\0", "\x1b", "\x8e", "é", "Ж", "…", "x" * 999])))
def test_any_text_comes_back(pieces):
    text = "".join(pieces) + "\r\n"
    assert round_trip(utf8(text)).get_content() == text


@pytest.mark.parametrize(
    ("body_part", "charset", "text"),
    [
        (GeneralText((1, 6), b"only ASCII\r\n"), None, "only ASCII\r\n"),
        (GeneralText((1, 6), b"\x1b-AM\xfcller\r\n"), "iso-8859-1", "Müller\r\n"),
        (GeneralText((6, 101), b"\xa3\xf3d\xbc\r\n"), "iso-8859-2", "Łódź\r\n"),
        (GeneralText((6, 100, 144), b"\x1b-A\xfc\x1b-L\xb6\r\n"), "utf-8", "üЖ\r\n"),
        (GeneralText((6, 87), b'\x1b$B$"\x1b(B\r\n'), "iso-2022-jp", "あ\r\n"),
        (Teletex((bytes.fromhex("4DC8756C6C6572"), b"two\f")), "iso-8859-1", "Müller\ftwo\f"),
    ],
)
def test_text_from_x400(body_part, charset, text):
    mail = receive(body_part)
    assert (mail.get_content_charset(), mail.get_content()) == (charset, text)


def test_unknown_sets_are_named_by_number_both_ways():
    unknown = GeneralText((6, 999), b"\x1b-0\xa1")
    mail = receive(unknown)
    assert (mail.get_content_charset(), mail.get_payload(decode=True)) == ("x-iso-6-999", unknown.data)
    assert parts_of(part("text/plain; charset=x-iso-6-999", unknown.data)) == (unknown,)


def test_more_pages_than_the_limit_travel_as_a_file():
    assert isinstance(parts_of(part("text/plain; charset=Teletex", b"\f" * 10_001))[0], FileTransfer)


def test_teletex_is_split_into_pages():
    assert parts_of(part("text/plain; charset=Teletex", b"one\f\xc8u\f"))[0].pages == (b"one", b"\xc8u")


@pytest.mark.parametrize("data", [b"a" * 999 + b"\r\n", b"bell\a\r\n", b"a\r.\rMAIL FROM:<x>\0\r\n"])
def test_awkward_ia5_is_quoted(data):
    mail = receive(IA5Text(data))
    assert (mail["Content-Transfer-Encoding"], mail.get_payload(decode=True)) == ("quoted-printable", data)


def test_mime_that_an_old_gateway_took_for_text_is_mime_again():
    fields = RFC822_FIELDS.make(("Content-Type: image/png", "Content-Transfer-Encoding: base64"))
    mail = receive(IA5Text(b"YWJj\r\n"), extensions=(fields,))
    assert (mail.get_content_type(), mail.get_content()) == ("image/png", b"abc")


TYPESET = "Jörg, 10–12 crates… “Mu\u0308ller” at 9\u202fAM\r\n"
SIMPLIFIED = 'Jörg, 10-12 crates... "Müller" at 9 AM\r\n'.encode("latin-1")


@pytest.mark.parametrize("attachments", ["ftbp", "bp15"])
def test_typography_gets_a_readable_copy_before_the_exact_text(attachments):
    copy, exact = parts_of(utf8(TYPESET), attachments=attachments)
    assert copy.character_sets == (6, 100)
    assert copy.data.startswith(LATIN_1 + SIMPLIFIED + b"\r\n[The gateway simplified")
    assert exact.data == TYPESET.encode()
    assert round_trip(utf8(TYPESET), attachments=attachments).get_content() == TYPESET


def test_the_copy_leaves_no_trace_in_multiparts():
    html = part("text/html", b"<p>")
    flowed = utf8("x", "; format=flowed")
    back = round_trip(multipart("mixed", multipart("alternative", utf8(TYPESET), html), utf8("–"), flowed))
    plain = "text/plain"
    assert shape(back) == ("multipart/mixed", [("multipart/alternative", [plain, "text/html"]), plain, plain])
    assert back.get_payload(2).get_param("format") == "flowed"
    assert shape(round_trip(multipart("mixed", utf8(TYPESET)))) == ("multipart/mixed", [plain])


def test_a_copy_that_was_changed_is_kept():
    copy, exact = parts_of(utf8(TYPESET))
    changed = GeneralText(copy.character_sets, copy.data.replace(b"10", b"11"))
    assert "11-12" in receive(changed, exact).get_payload(0).get_content()


def test_no_copy_when_conversion_is_prohibited():
    assert [type(each) for each in parts_of(PROHIBITED + utf8(TYPESET))] == [FileTransfer]


def test_marking_does_not_remove_text_for_a_dash_or_an_accent():
    (copy,) = parts_of(utf8(TYPESET), unmappable="mark")
    assert SIMPLIFIED in copy.data
    for text in ("Grüße\r\n", TYPESET):
        assert round_trip(utf8(text), unmappable="mark", standard="1984").get_content() == text
