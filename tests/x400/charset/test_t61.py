import pytest
from hypothesis import given
from hypothesis import strategies as st

from x400milter.x400.charset import t61


@pytest.mark.parametrize(
    ("text", "octets"),
    [("Müller", b"M\xc8uller"), ("é", b"\xc2e"), ("$5 #1", b"\xa45 \xa61"), ("ß", b"\xfb")],
)
def test_both_ways(text, octets):
    assert t61.encode(text) == octets
    assert t61.decode(octets) == text


@pytest.mark.parametrize(
    ("octets", "text"),
    [
        (b"$5 {a}\t~", "$5 {a}\t~"),
        (b"$5 \\ \xc2e", "$5 \\ é"),
        (b"\x1b(u\x1b*v\x1b}\x0fM\xc8uller", "Müller"),
        (b"\x1b-A\x1b~M\xfcller", "Müller"),
        (b"\x1b-L\xb4\xd0", "Да"),
        (b"\x1b$BF|K\\\x1b(B!", "日本!"),
        (b"\x1b.LM\xc8uller", "Müller"),
        (b"\x1b-L\x1b~\xb4\x1b}\xc8u", "Дü"),
        (b"\x1b-f\x1b~\xaa", "Ș"),
        (b"a\x1b-0\x1b~\xb4", "a\ufffd"),
        (b"end\xc8", "endÈ"),
        (b"cut\x1b", "cut"),
    ],
)
def test_generous_decoding(octets, text):
    assert t61.decode(octets) == text


@pytest.mark.parametrize(
    ("text", "octets", "fitted"),
    [
        ("Müller", 2, "M"),
        ("Mu\u0308ller", 7, "Müller"),
        ("发票 “ở” {1}…", 64, 'FaPiao "o" (1)...'),
        ("a\0b\x1b", 64, "a_b_"),
        ("Rechnung 500 €", 64, "Rechnung 500 EUR"),
        ("Заказ № 5", 64, "Zakaz No 5"),
        ("Ωρα 10 ≠ 11", 64, "Ora 10 != 11"),
        ("5 €", 4, "5 "),
    ],
)
def test_fit(text, octets, fitted):
    assert t61.fit(text, octets) == fitted


@given(st.text(), st.integers(0, 64))
def test_fitted_text_is_legal_and_comes_back(text, octets):
    encoded = t61.encode(t61.fit(text, octets))
    assert len(encoded) <= octets
    assert t61.encode(t61.decode(encoded)) == encoded


@given(st.lists(st.sampled_from([b"\x1b", b"$B", b"-F", b"(", b"\x0e"]) | st.binary(max_size=3)))
def test_any_octets_decode_to_text(pieces):
    text = t61.decode(b"".join(pieces))
    assert "\x1b" not in text
    assert text.encode().decode() == text
