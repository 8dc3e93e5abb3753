"""What the fuzzer has found."""

import pytest

from tests.support import mixer
from x400milter.asn1 import ber
from x400milter.base.profile import Profile
from x400milter.osi.address import PresentationAddress
from x400milter.x400.address.equivalence import without_empty
from x400milter.x400.address.model import ORAddress


@pytest.mark.parametrize(
    "empty", ["S=/O=a", "S=a/O=", "S=a/G=", "S=a/OU=", "S=a/PRMD=", "S=a/DD.x=", "S=a/CN="]
)
def test_an_address_with_an_empty_attribute_can_be_replied_to(empty):
    text = f"/{empty}/ADMD=x/C=US/"
    sent = mixer.sent(f"Cc: {text}@gw.example", to=(f"{text}@gw.example",))
    assert sent.recipients[0].name.address == without_empty(ORAddress.from_text(text))


def test_teletex_ddas_keep_their_order_through_text():
    address = ORAddress.from_text("/DD.*t=*plain/DD.u=J{194}e/RFC-822=jo(a)b/S=a/")
    assert ORAddress.from_text(str(address)).key == address.key


def test_the_longest_arc_that_is_read_can_be_written():
    contents = b"\xff" * 127 + b"\x7f"
    assert ber.encode_oid(ber.decode_oid(contents)) == contents


def test_a_fifth_dda_is_not_made_for_1984():
    text = "/DD.a=1*other/DD.b=2/DD.c=3/DD.d=4/ADMD=x/C=US/@gw.example"
    sent = mixer.sent(f"Cc: {text}", Profile(standard="1984"), to=(text,))
    assert len(sent.recipients[0].name.address.ddas) <= 4


@pytest.mark.parametrize("host", ["my_mta", "mta_1", "a_b_NS"])
def test_a_host_with_an_underscore_keeps_its_port_among_other_addresses(host):
    address = PresentationAddress.from_text(f"Internet={host}+10102_NS+aa3106_Internet=b.example")
    assert [(one.host, one.port) for one in address.networks] == [(host, 10102), ("b.example", 102)]
    assert PresentationAddress.from_text(str(address)) == address
