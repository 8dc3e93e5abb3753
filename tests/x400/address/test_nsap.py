import pytest

from x400milter.base.errors import AddressError
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.nsap import parse_nsap


@pytest.mark.parametrize(
    ("text", "octets"),
    [
        ("NS+a433bb93c1", "a433bb93c1"),
        ("NS+10.0.0.6", "0a000006"),
        ("X121+234219200300", "36 00234219200300"),
        ("X121+0123+x0a", "53 11111111110123 0a"),
        ("DCC+826+d110000", "38 826 110000 f"),
        ("DCC+840+x80", "39 840f 80"),
        ("39840+80", "39 840f 80"),
        ("LOCAL++lab", "50 6162"),
        # The two examples of RFC 1277.
        ('TELEX+00728722+X.25(80)+02+000005111600+CUDF+"3132"', "54 00728722 02 22 049050 000005111600"),
        ("TELEX+00728722+RFC-1006+03+10.0.0.6+9+2", "54 00728722 03 010000000006 00009 00002"),
        ("Internet-RFC-1006=10.0.0.6+102", "54 00728722 03 010000000006 00102 f"),
        ("Int-X25(80)=2342", "54 00728722 01 0 2342 f"),
    ],
)
def test_the_spellings_of_rfc_1278(text, octets):
    assert parse_nsap(text).hex() == octets.replace(" ", "")


@pytest.mark.parametrize(
    "text",
    ["", "NS+4", "NS+1.256", "DCC+8260", "X121+", "Internet-RFC-1006=a.example", f"ICD+1+d{'1' * 40}"],
)
def test_what_is_no_network_address(text):
    with pytest.raises(AddressError):
        parse_nsap(text)


def test_in_an_or_address():
    address = ORAddress.from_text("/PSAP=#63$/X121+234219200300_NS+49/")
    assert str(address) == "/NET-PSAP='003F'H$/NS+3600234219200300_NS+49/"
