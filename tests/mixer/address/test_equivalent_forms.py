"""The universal attributes of 1999, and DD.Common."""

import pytest

from tests.support.addresses import bmp, extension, mapper, universal_dda
from x400milter.asn1 import ber
from x400milter.base.errors import AddressError
from x400milter.x400.address.downgrade import downgrade_address, upgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.universal import display_name

MAPPER = mapper()
WIDGET = "/O=Widget/ADMD=BTT/C=TC/"
read = ORAddress.from_text


def person(*parts):
    return extension(26, ber.tlv(ber.SET, *(bmp(part, 0xA0 + n) for n, part in enumerate(parts))))


@pytest.mark.parametrize(
    ("attributes", "mail"),
    [
        (person("Doe", "Jo"), "Jo.Doe@Widget.COM"),
        (person("DOE") + "/S=Doe", "Doe@Widget.COM"),
        (
            extension(26, ber.tlv(0x31, ber.tlv(0xA0, ber.tlv(0x1C, "Doe".encode("utf-32-be"))))),
            "Doe@Widget.COM",
        ),
        (extension(26, ber.tlv(0x31, bmp("Doe", 0xA0, b"\x13\x02en"))), "Doe@Widget.COM"),
        (extension(26, ber.tlv(0x31, ber.tlv(0xA0, bmp("Doe")))), "Doe@Widget.COM"),
        (extension(27, ber.tlv(0x30, bmp("high"), bmp("low"))) + "/S=Doe", "Doe@low.high.Widget.COM"),
        (extension(24, bmp("Desk")), "/CN=Desk/@Widget.COM"),
        (extension(28, universal_dda("RFC-822", "a(a)b.example")), "a@b.example"),
        (extension(28, universal_dda("RFC-822", "a_b@b.example")), "a_b@b.example"),
        (extension(28, universal_dda("RFC-822", "x@y.example")) + "/RFC-822=a(a)b.example", "a@b.example"),
        (extension(28, universal_dda("Common", "Desk")), "/CN=Desk/@Widget.COM"),
        ("/DD.common=Desk", "/CN=Desk/@Widget.COM"),
        ("/DD.Common=desk/CN=Desk", "/CN=Desk/@Widget.COM"),
    ],
)
def test_what_a_printable_attribute_could_say_maps_as_one(attributes, mail):
    assert MAPPER.to_mail(read(attributes + WIDGET)) == mail


def test_a_universal_organization_finds_its_rule_and_its_form_for_1984():
    address = read(f"{extension(25, bmp('Widget'))}{person('Doe')}/ADMD=BTT/C=TC/")
    assert MAPPER.to_mail(address) == "Doe@Widget.COM"
    assert downgrade_address(address) == read(f"/S=Doe{WIDGET}")


def test_postal_attributes():
    postal = extension(29, bmp("Main")) + extension(35, bmp("a\r\nb")) + extension(36, bmp("High St"))
    assert upgrade_address(read(postal + WIDGET)) == read(f"/PD-OF=Main/PD-A=a|b/PD-S=High St{WIDGET}")


@pytest.mark.parametrize(
    ("attributes", "local_part"),
    [
        (person("Müller", "Jörg"), "/U-S=M{252}ller/U-G=J{246}rg/"),
        (person("Müller") + "/S=Mueller", "/U-S=M{252}ller/S=Mueller/"),
        (person("Other") + "/S=Doe", "/U-S=Other/S=Doe/"),
        (person("s" * 41), f"/U-S={'s' * 41}/"),
        (extension(24, bmp("中/\r\n{")), "/U-CN={20013}$/{13}{10}{123}/"),
        (extension(27, ber.tlv(0x30, bmp("é"), bmp("b"))), "/U-OU1={233}/U-OU2=b/"),
        ("/DD.Common=a/CN=b", "/DD.Common=a/CN=b/"),
        *(
            (bad, f"{bad}/")
            for bad in ("/EXT-26=3100", "/EXT-24=31031E0100", "/EXT-25=0500", "/EXT-24=31021E00")
        ),
    ],
)
def test_anything_else_comes_back_exactly(attributes, local_part):
    address = read(attributes + WIDGET)
    assert MAPPER.to_mail(address) == f"{local_part}@Widget.COM"
    assert MAPPER.to_x400(f"{local_part}@Widget.COM") == address
    assert MAPPER.to_x400(f"{attributes}/@Widget.COM") == address


def test_the_text_that_the_queue_hashes_is_the_ber():
    assert str(read(f"/U-S=bob{WIDGET}")) == f"/EXT-26=310AA0081E060062006F0062{WIDGET}"


def test_the_name_for_a_reader():
    assert display_name(read(person("Müller", "Jörg") + WIDGET)) == "Jörg Müller"
    assert display_name(read(f"/U-CN={{128512}}{WIDGET}")) == "😀"
    assert display_name(read(WIDGET)) == ""


@pytest.mark.parametrize("text", ["/U-S={55296}/", "/U-S={9999999}/", "/U-G=Jo/", "/U-O=a_b/"])
def test_bad_universal_text_is_refused(text):
    with pytest.raises(AddressError, match="U-"):
        read(text)
