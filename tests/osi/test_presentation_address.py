import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x400milter.base.errors import AddressError
from x400milter.osi.address import NetworkAddress, PresentationAddress, Selectors


@pytest.mark.parametrize(
    ("text", "networks", "selectors"),
    [
        ("127.0.0.2", [("127.0.0.2", 102)], ()),
        (" mta.example:10102 ", [("mta.example", 10102)], ()),
        ("2001:DB8::1", [("2001:db8::1", 102)], ()),
        ("[::1]:103", [("::1", 103)], ()),
        ('"X400-88"/mta.example', [("mta.example", 102)], (b"X400-88",)),
        ("TELEX+00728722+RFC-1006+03+10.0.0.6", [("10.0.0.6", 102)], ()),  # RFC 1278, section 3
        ("#63/#41/#12/Internet-RFC-1006=h.example+9+1", [("h.example", 9)], (b"\0\x0c", b"\0)", b"\0?")),
        ("'3a'H//\"t\"/internet=10.0.0.6+7", [("10.0.0.6", 7)], (b"t", b"", b":")),
        ("NS+5400728722030100000000060000900001", [("10.0.0.6", 9)], ()),  # RFC 1277, section 4.5
        ("X121+234219200300_Internet=a.example|Internet=::1+5", [("a.example", 102), ("::1", 5)], ()),
    ],
)
def test_spellings(text, networks, selectors):
    expected = PresentationAddress(tuple(NetworkAddress(*each) for each in networks), Selectors(*selectors))
    assert PresentationAddress.from_text(text) == expected
    assert PresentationAddress.from_text(str(expected)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is not HOST"),
        ("host:", "is not HOST"),
        ("300.1.1.1", "is not HOST"),
        ("x400/host", "is not HOST"),
        ("host:70000", "between 1 and 65535"),
        ("#70000/host", "16 bits"),
        (f'"{"s" * 17}"/"t"/host', "at most 16"),
        ('"256"/NS+a433bb93c1_NS+aa3106', "no TCP/IP address"),
        ("Internet=10.0.0.6+9+2", "no TCP/IP address"),  # UDP
    ],
)
def test_faults_are_named(text, cause):
    with pytest.raises(AddressError, match=cause):
        PresentationAddress.from_text(text)


@given(st.binary(max_size=32), st.binary(max_size=16), st.binary(max_size=16))
def test_any_selectors_can_be_written_and_read(transport, session, presentation):
    selectors = Selectors(transport, session, presentation)
    assert Selectors.from_text(str(selectors)) == selectors


@given(st.lists(st.sampled_from([*"\"'#/+_=:[]H1a.é", "Internet=", "NS+"])).map("".join))
def test_any_text_is_an_address_or_an_address_error(text):
    with contextlib.suppress(AddressError):
        assert PresentationAddress.from_text(text).networks
