import pytest
from msgspec.structs import replace

from tests.support.x435 import BARE, EDIMS, EDINS, HEADING
from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, LimitExceeded, Refused
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.x435.content import decode_edi_content, encode_edi_content
from x400milter.x400.x435.edim import EDIM, AdditionalPart, EDIHeading, EDIMIdentifier, ForwardedEDIM

USER = ORName(ORAddress.from_text("/ADMD=a/C=GB/"))
SMALL = EDIHeading(this_edim=EDIMIdentifier("1", USER))
NAME = "300b 6104 1302 4742 6203 130161"
IDENTIFIER = f"a112 a00d {NAME} 810131"


@pytest.mark.parametrize("content", EDIMS + EDINS)
def test_what_is_written_is_read(content):
    assert decode_edi_content(encode_edi_content(content)) == content


def test_the_smallest_edim():
    expected = f"a01d 3014 {IDENTIFIER} 3005 8003 554e42"
    assert encode_edi_content(EDIM(SMALL, b"UNB")) == bytes.fromhex(expected)


def test_indefinite_lengths_segments_and_unknown_fields_are_read():
    data = f"a080 3080 {IDENTIFIER} 9e0100 0000 3080 a080 0402 554e 040142 0000 0000 0000"
    assert decode_edi_content(bytes.fromhex(data)) == EDIM(SMALL, b"UNB")


@pytest.mark.parametrize("tag", [0xA6, 0xAC])
def test_a_password_is_not_kept(tag):
    recipient = ber.tlv(0x30, bytes.fromhex(f"a10d {NAME}"), ber.tlv(tag, ber.tlv(0x80, b"SESAME")))
    heading = ber.tlv(0x30, bytes.fromhex(IDENTIFIER), ber.tlv(0xA3, recipient))
    edim = decode_edi_content(ber.tlv(0xA0, heading, bytes.fromhex("3002 8000")))
    assert edim.heading.recipients[0].has_password
    assert "SESAME" not in repr(edim)


def test_a_notification_may_hold_the_whole_subject_as_proof():
    proof = ber.tlv(0xA5, ber.tlv(0x80, bytes(5_000_000)))
    fields = bytes.fromhex(f"{IDENTIFIER} a20d {NAME}"), ber.tlv(0x84, b"2605021237Z"), proof, b"\x86\x01\x00"
    assert decode_edi_content(ber.tlv(0xA1, ber.tlv(0xA0, ber.tlv(0xA0, *fields)))).has_proof


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("3000", "not an EDI message"),
        ("a006 3000 3002 8000", "'thisEdim' is missing"),
        (f"a018 3014 {IDENTIFIER} 3000", "not a primary part"),
        (f"a01c 3014 {IDENTIFIER} 3004 8000 8000", "not a primary part"),
        (f"a01a 3014 {IDENTIFIER} 3002 8500", "unknown kind"),
        ("a102 a300", "unknown kind"),
        ("a102 a000", "what it is about"),
    ],
)
def test_malformed_content_is_named(data, cause):
    with pytest.raises(DecodeError, match=cause):
        decode_edi_content(bytes.fromhex(data))


def test_forwarding_has_a_limit():
    edim = EDIM(BARE, b"")
    for _ in range(4):
        edim = EDIM(BARE, ForwardedEDIM(edim))
    with pytest.raises(LimitExceeded, match="mime_depth"):
        decode_edi_content(encode_edi_content(edim), replace(DEFAULT_LIMITS, mime_depth=3))


@pytest.mark.parametrize(
    "edim",
    [
        EDIM(replace(HEADING, application_reference="A" * 15), b""),
        EDIM(BARE, b"", (AdditionalPart(IA5Text(b"")),)),
    ],
)
def test_what_x435_does_not_allow_is_not_written(edim):
    with pytest.raises(Refused):
        encode_edi_content(edim)
