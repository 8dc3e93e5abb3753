import ldap.dn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from x400milter.base.errors import AddressError
from x400milter.routing.names import address_path, key_of, name_text, parse_name, path_address, rdn
from x400milter.x400.address.model import ORAddress


def test_the_example_of_rfc_2294():
    address = ORAddress.from_text("I=S; S=Kille; OU1=CS; O=UCL; P=UK.AC; A=Gold 400; C=GB;")
    path = parse_name("MHS-I=S + MHS-S=Kille, MHS-OU=CS, MHS-O=UCL, PRMD=UK.AC, ADMD=Gold 400, C=GB")
    assert (address_path(address), path_address(path)) == (path, address)


def test_spellings_of_one_name():
    assert key_of('pRMDName="A, b";2.5.4.6 = gb ') == key_of(r"prmd=a\2C  B,C=GB")


@pytest.mark.parametrize("text", ["cn", "cn=", "cn=a,", "cn=a\\", "=a", 'cn="a'])
def test_a_malformed_name_is_refused(text):
    with pytest.raises(AddressError):
        parse_name(text)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text(st.sampled_from(' #,+"\\<>;=\0\né*a'), min_size=1))
def test_openldap_reads_every_value_as_we_wrote_it(value):
    name = (rdn("C", "GB"), rdn("MHS-O", value))
    assert parse_name(name_text(name)) == name
    assert [part[0][1] for part in ldap.dn.str2dn(name_text(name))] == [value, "GB"]
