from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.addresses import or_addresses
from x400milter.base.errors import AddressError
from x400milter.x400.address.downgrade import downgrade_address, is_1984, upgrade_address
from x400milter.x400.address.model import DDA, ORAddress, PersonalName
from x400milter.x400.address.parser import parse_personal_name
from x400milter.x400.address.rules import fault
from x400milter.x400.charset.printable import decode_ascii, decode_teletex, encode_ascii, encode_teletex

read = ORAddress.from_text
quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@pytest.mark.parametrize(
    ("printable", "text"),
    [
        ("'a demo.'", "'a demo.'"),
        ("foo(a)bar", "foo@bar"),
        ("(q)(u)(p)(q)", '"_%"'),
        ("(l)a(r)", "(a)"),
        ("(126)", "~"),
        ("(l)", "("),
    ],
)
def test_the_examples_of_section_3_4(printable, text):
    assert (encode_ascii(text), decode_ascii(printable)) == (printable, text)


def test_escapes_are_read_in_any_case_and_stray_brackets_stay():
    assert decode_ascii("(A)((128)(z)") == "@((128)(z)"


def test_teletex_octets_are_decimal():
    assert encode_teletex(b"a\xa5\x00b") == "a{165000}b"
    assert decode_teletex("a{165}{000}b") == b"a\xa5\x00b"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Marshall.Rose", PersonalName("Rose", "Marshall")),
        ("M.T.Rose", PersonalName("Rose", None, "MT")),
        ("Marshall.M.T.Rose", PersonalName("Rose", "Marshall", "MT")),
        ("Ann.St.John", PersonalName("St.John", "Ann")),
        ("a_b", None),
    ],
)
def test_personal_names(text, name):
    assert parse_personal_name(text) == name


@pytest.mark.parametrize(
    ("spelt", "standard"),
    [
        ("/", "/"),
        ("/c=GB/", "/C=GB/"),
        ("/S=Doe/C=US", "/S=Doe/ADMD= /C=US/"),
        (
            "c=US;a= ;p=Org;o=Exchange;s=Doe;g=John;q=Jr;",
            "/G=John/S=Doe/GQ=Jr/O=Exchange/PRMD=Org/ADMD= /C=US/",
        ),
        ("S = Doe ; A=x/C=US", "/S=Doe/ADMD=x/C=US/"),
        ("/PN=Marshall.M.T.Rose/", "/G=Marshall/I=MT/S=Rose/"),
        ("/PN=Jo.Muller*Jo.M{200}uller/", "/G=Jo/S=Muller*M{200}uller/"),
        ("/CN=yen*{165}/", "/CN=yen*{165}/"),
        ("/CN=*yen/O=a*a/", "/CN=yen/O=a/"),
        ("/OU=low/OU=high/O=o/", "/OU=low/OU=high/O=o/"),
        ("/O=o/OU=high/OU=low/", "/OU=low/OU=high/O=o/"),
        ("/OU2=low/OU1=high/", "/OU=low/OU=high/"),
        ("/DD2.b=2/DD1.a=1/", "/DD.b=2/DD.a=1/"),
        ("DDA:SMTP=a_b@c;dd.rfc-822=x(a)y;", "/DD.SMTP=a(u)b(a)c/RFC-822=x(a)y/"),
        ("/PD-A2=The Square/PD-A1=The Dome/", "/PD-ADDRESS=The Dome|The Square/"),
        ("/PD-OFFICE NUMBER=1/PD-S=High St/PD-PC=TW9/", "/PD-OFFICE-NUM=1/PD-STREET=High St/PD-CODE=TW9/"),
        ("/X.121=123/N-ID=4/T-TY=g3fax/E.164=44/", "/X121=123/UA-ID=4/NET-NUM=44/T-TY=g3fax(5)/"),
        ('/PSAP="a"$/#258$/NS+49/', "/NET-PSAP='61'H$/'0102'H$/NS+49/"),
        ("/O=/ADMD=/C=GB/", "/O=/ADMD=/C=GB/"),
    ],
)
def test_spellings(spelt, standard):
    assert str(read(spelt)) == standard


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("doe@example.org", "expected KEY=VALUE"),
        ("/S=a/S=b/", "twice"),
        ("/G=John/", "surname"),
        ("/S=Müller/", "cannot hold 'ü'"),
        ("/S=a\r\nb/", r"cannot hold '\\r'"),
        ("/X121=12a/", "only digits"),
        ("/OU=a/OU1=b/", "OU1"),
        ("/CN=*{256}/", "teletex"),
        ("/Z=1/", "'Z' is not an attribute"),
    ],
)
def test_errors_name_the_cause(text, cause):
    with pytest.raises(AddressError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("/ADMD=x/C=GB/", "at least one more"),
        ("/S=a/C=GBR/", "two letters"),
        (f"/S={'a' * 41}/C=GB/", "S has 41 characters"),
        ("/OU=a/OU=a/OU=a/OU=a/OU=a/C=GB/", "four OUs"),
        ("/DD.ninechars=a/C=GB/", "type of a DD"),
        ("/EXT-30=1305/C=GB/", "not one BER value"),
    ],
)
def test_faults(text, cause):
    assert cause in fault(read(text))


def test_case_spacing_and_string_type_do_not_count_in_comparisons():
    assert read("/S=van  Dam/O=*ORG/ADMD=/C=nl/").key == read("C=NL;O=org;S=Van Dam").key
    assert read("/S=a/OU=x/OU=y/C=NL/").key != read("/S=a/OU=y/OU=x/C=NL/").key


def test_prefixes():
    address = read("/S=Doe/O=acme/PRMD=X88/ADMD=/C=gb/")
    assert all(address.is_under(read(prefix)) for prefix in ("/", "/C=GB/", "/PRMD=x88/ADMD= /C=GB/"))
    assert not any(address.is_under(read(prefix)) for prefix in ("/PRMD=x8/C=GB/", "/O=acme/ADMD= /C=GB/"))


def test_illegal_characters_from_a_peer_are_written_as_octets():
    address = ORAddress(country="G\n", personal_name=PersonalName("a_\r\n\0"), ddas=(DDA("x", "\n"),))
    assert str(address) == "/DD.*x=*{010}/S=*a{095013010000}/C=G{010}/"


def test_the_examples_of_rfc_1328():
    assert downgrade_address(read("CN=Postmaster; O=A; ADMD=B; C=GB;")) == read(
        "DD.Common=Postmaster; O=A; ADMD=B; C=GB;"
    )
    postal = read("PD-ADDRESS=Empire State Building;  PRMD=XX; ADMD=ZZ; C=US;")
    wrapped = downgrade_address(postal, read("O=MHS-Relay; PRMD=UK.AC; C=GB;"))
    assert wrapped.ddas == (DDA("X400-88", "/PD-ADDRESS=Empire State Building/PRMD=XX/ADMD=ZZ/C=US/"),)
    assert (wrapped.organization, is_1984(wrapped), upgrade_address(wrapped)) == ("MHS-Relay", True, postal)


@quick
@given(or_addresses())
def test_every_attribute_survives_the_text_form(address):
    assert fault(address) is None
    assert read(str(address)) == address


@quick
@given(
    st.lists(st.sampled_from([*"/;=$*{}|.:1 a\n", "DD", "PN", "S", "OU", "PSAP", "T-TY", "PD-A"])).map(
        "".join
    )
)
def test_any_text_is_an_address_or_an_address_error(text):
    with suppress(AddressError):
        assert str(read(text)).isprintable()
