import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x400milter.x400.charset import iso2022


def test_latin_1_begins_as_rfc_2157_says():
    assert iso2022.encode("blå") == ((6, 100), bytes.fromhex("1b2842 1b2d41 1b2141 1b7e") + b"bl\xe5")


@pytest.mark.parametrize(
    ("text", "sets"),
    [
        ("Łódź", (6, 101)),
        ("Привет", (6, 144)),
        ("Καλημέρα", (6, 126)),
        ("Τιμή 5 €", (6, 126, 203)),
        ("Grüße, 5 €", (6, 203)),
        ("“it’s”", (6, 179)),
        ("é “5 €”", (6, 179, 203)),
        ("Grüße Привет Καλημέρα", (6, 100, 126, 144)),
        ("こんにちは", (6, 14, 42, 87)),
    ],
)
def test_the_fewest_sets_are_chosen(text, sets):
    numbers, data = iso2022.encode(text)
    assert numbers == sets
    assert iso2022.decode(data) == text


@pytest.mark.parametrize("text", ["订单", "😀", "wait…", "é\x1b-L", "é Я α א"])
def test_text_that_does_not_fit(text):
    assert iso2022.encode(text) is None


@pytest.mark.parametrize(
    ("data", "declared", "text"),
    [
        (b"plain", (1, 6), "plain"),
        (b"M\xfcller", (1, 6), "Müller"),
        ("Müller".encode(), (1, 6), "Müller"),
        (b"\x1b-L\xbc\xd8\xe0", (1, 6), "Мир"),
        (b"\xbc\xd8\xe0", (6, 144), "Мир"),
        (b"\x1b-AM\x0e|\x0fller", (6, 100), "Müller"),
        (b"\x1b.AM\x1bN|ller M\x8e\xfcller", (6, 100), "Müller Müller"),
        (b"\x1b-A\x1b/L\xfc\x1b|\xbc\x1b~\xfc", (6, 100, 144), "üМü"),
        (b"\x1b(KM}ller\x1b(B}", (6, 21), "Müller}"),
        (b"\x1b)vM\xc8uller", (102, 103), "Müller"),
        (b"\x1b$)A\xb6\xa9\xb5\xa5", (6, 58), "订单"),
        (b"a\x1b%G\xe2\x80\xa6\x1b%@b", (6, 196), "a…b"),
        (b"\x1b-0\xa1", (6, 999), None),
        (b"M}ller", (1, 21), "Müller"),
        (b"M}ller", (6, 21), "M}ller"),
        (b"\xb0\xa1", (6, 149), "가"),
        ("a–b".encode(), (6, 196), "a–b"),
        (b"\x1b-i\xa4", (6, 227), "€"),
        (b"\x1b%/@\0a", (162,), None),
        (b"\xa1", (6, 999), None),
    ],
)
def test_shifts_and_designations_are_obeyed(data, declared, text):
    assert iso2022.decode(data, declared) == text


@given(st.text("az \r\néüßЖω€“’łğあ漢"))
def test_what_is_encoded_decodes(text):
    if encoded := iso2022.encode(text):
        assert iso2022.decode(encoded[1], encoded[0]) == text


@given(st.lists(st.sampled_from([b"\x1b", *(bytes([b]) for b in b"$()-.%/ABGNv~n\x0e\x8e\xe9")])))
def test_any_bytes_give_text_or_none(pieces):
    assert isinstance(iso2022.decode(b"".join(pieces)), str | None)


@pytest.mark.parametrize(("number", "charset"), iso2022.CHARSETS.items())
def test_glibc_agrees_with_the_register_numbers(number, charset):
    data = bytes(range(0xE0, 0xFA))
    command = [shutil.which("iconv"), "-c", "-f", f"ISO-IR-{number}", "-t", "UTF-8"]
    assert subprocess.run(command, input=data, capture_output=True).stdout.decode() == data.decode(
        charset, "ignore"
    )


@pytest.mark.parametrize(
    ("number", "final"), list(zip((4, 10, 11, 14, 15, 16, 17, 21, 25, 60, 69), b"AGHJYLZKR`f", strict=True))
)
def test_glibc_agrees_with_the_national_variants(number, final):
    data = bytes(range(0x20, 0x7F))
    command = [shutil.which("iconv"), "-f", f"ISO-IR-{number}", "-t", "UTF-8"]
    wanted = subprocess.run(command, input=data, capture_output=True, check=True).stdout.decode()
    assert iso2022.decode(b"\x1b(%c" % final + data) == wanted
