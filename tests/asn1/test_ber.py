import pytest
from hypothesis import given
from hypothesis import strategies as st

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits


@pytest.mark.parametrize(
    ("given_", "plain"),
    [
        ("3080 020101 0000", "3003 020101"),
        ("3080 a180 0500 0000 0000", "3004 a102 0500"),
        ("3006 3080 0500 0000", "3004 3002 0500"),
        ("2480 040161 2480 040162 0000 2403 040163 0000", "0403 616263"),
        ("3606 160161 160162", "1602 6162"),
        ("bf8338 80 0500 0000", "bf8338 02 0500"),
        ("3080 0402 0000 0000", "3004 0402 0000"),
        ("3080 0000 0500", "3000 0500"),
    ],
)
def test_definite(given_, plain):
    assert ber.definite(bytes.fromhex(given_)) == bytes.fromhex(plain)


@pytest.mark.parametrize(
    "bad",
    ["30", "3003 0201", "3080 0500", "0480 0000", "3002 0401 61", "3084 ffffffff", "1f ffffffffffff 00"],
)
@pytest.mark.parametrize("read", [ber.definite, lambda data: list(ber.children(ber.parse(data)))])
def test_broken_lengths_and_tags_are_refused(read, bad):
    with pytest.raises(DecodeError):
        read(bytes.fromhex(bad))


def nested(tag, depth):
    data = b"\x04\x00"
    for _ in range(depth):
        data = ber.tlv(tag, data)
    return data


@pytest.mark.parametrize("data", [nested(0x30, 3000), nested(0x24, 3000), b"\x30\x80" * 3000 + bytes(6000)])
def test_deep_nesting_names_the_limit(data):
    with pytest.raises(LimitExceeded, match="ber_depth"):
        ber.definite(data)


def test_nesting_up_to_the_limit_is_read():
    element = ber.parse(b"\x30\x80" * 256 + b"\x04\x00" + bytes(512), Limits(ber_depth=256))
    assert ber.definite(element.raw, element) == nested(0x30, 256)


def test_a_whole_string_is_a_view_of_the_input():
    data = ber.tlv(4, bytes(300))
    assert data[:4] == b"\x04\x82\x01\x2c"
    assert ber.octets(ber.parse(data)).obj is data


def test_bit_string_in_segments():
    assert ber.bit_string(ber.parse(bytes.fromhex("2308 030200aa 030204b0"))) == (b"\xaa\xb0", 4)


@pytest.mark.parametrize(
    ("number", "octets"), [(0, "00"), (127, "7f"), (128, "0080"), (-1, "ff"), (-128, "80"), (-129, "ff7f")]
)
def test_integers(number, octets):
    assert ber.encode_integer(number).hex() == octets
    assert ber.decode_integer(bytes.fromhex(octets)) == number


@pytest.mark.parametrize(
    ("oid", "octets"), [("2.999.3", "883703"), ("2.6.0.1.6", "56000106"), ("1.2.840.113549", "2a864886f70d")]
)
def test_object_identifiers(oid, octets):
    assert ber.encode_oid(oid).hex() == octets
    assert ber.decode_oid(bytes.fromhex(octets)) == oid


@pytest.mark.parametrize("text", ["", "1", "3.1", "1.40", "1.2.", "1.2.x", "1.2.٣"])
def test_text_that_is_no_object_identifier(text):
    with pytest.raises(DecodeError):
        ber.encode_oid(text)


@given(st.binary(min_size=1, max_size=128))
def test_every_object_identifier_that_is_read_can_be_written(octets):
    try:
        oid = ber.decode_oid(octets)
    except DecodeError:
        assert octets[-1] & 0x80
    else:
        assert ber.decode_oid(ber.encode_oid(oid)) == oid
