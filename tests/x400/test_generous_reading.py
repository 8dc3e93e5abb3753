"""Any legal BER, the slips of deployed systems, and each trap of asn1tools that our modules can meet."""

from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from tests.support import x400_values as v
from tests.support.x400_values import as_it_was, respell, swap
from x400milter.asn1 import ber
from x400milter.asn1.ber import tlv
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.x400 import oids
from x400milter.x400.address.model import UnknownAttribute
from x400milter.x400.common import Extension, Priority
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import MessageFlags, RecipientFlags
from x400milter.x400.p2.body import (
    BilaterallyDefined,
    ExtendedPart,
    External,
    FileTransfer,
    GeneralText,
    IA5Text,
    OtherBasicPart,
    Teletex,
)
from x400milter.x400.p2.content import decode_body_part, decode_content, encode_body_part, encode_content
from x400milter.x400.p2.external import holding_octets, octets_of
from x400milter.x400.p2.ipm import IPM, ForwardedMessage
from x400milter.x400.times import UNKNOWN_TIME, fits_utc_time, read_generalized_time, read_utc_time

SMALL = encode_apdu(v.SMALL_MESSAGE)
ARRIVAL = tlv(0x80, b"981219210509-0330")
FLAGS = b"\x81\x02\x00\xa8"
STRINGS = (4, 18, 19, 20, 22, 23, 25, 27)
SETS = (0x31, 0x65, 0x6B)
UNKNOWN_MEMBER = b"\xbf\x63\x80\x04\x01x\x00\x00"


def indefinite(tag, inside):
    return bytes((tag, 0x80)) + b"".join(inside) + b"\0\0" if isinstance(inside, list) else tlv(tag, inside)


def long_lengths(tag, inside):
    contents = b"".join(inside) if isinstance(inside, list) else inside
    return bytes((tag, 0x84)) + len(contents).to_bytes(4) + contents


def segmented(tag, inside):
    if tag not in STRINGS:
        return indefinite(tag, inside)
    return indefinite(tag | 0x20, [tlv(4, inside[:1]), tlv(0x24, tlv(4, inside[1:]), tlv(4))])


def segments_with_the_string_s_tag(tag, inside):
    if tag not in STRINGS:
        return as_it_was(tag, inside)
    return tlv(tag | 0x20, tlv(tag, inside[:1]), tlv(tag, inside[1:]))


def is_a_set(tag, inside):
    """And not a SET OF."""
    return tag in SETS and len({member[0] for member in inside}) > 1


def reversed_sets(tag, inside):
    return as_it_was(tag, inside[::-1] if is_a_set(tag, inside) else inside)


def with_unknown_members(tag, inside):
    # Extension values are kept as they came, so they would come back with the unknown members.
    if is_a_set(tag, inside) or tag in (0x63, 0x64):
        return tlv(tag, *(UNKNOWN_MEMBER + member for member in inside))
    return as_it_was(tag, inside)


def plain_heading(ipm):
    return IPM(replace(ipm.heading, extensions=(), originator=v.JO), ipm.body)


RESPELLINGS = [indefinite, segmented, segments_with_the_string_s_tag]
# These two also change the BER that is kept unread, so they get values that hold none.
REARRANGEMENTS = [reversed_sets, with_unknown_members]


@pytest.mark.parametrize("spelling", RESPELLINGS)
@pytest.mark.parametrize("apdu", [v.MESSAGE, v.PROBE, v.REPORT])
def test_any_spelling_of_an_apdu(apdu, spelling):
    assert decode_apdu(respell(encode_apdu(apdu), spelling)) == apdu


@pytest.mark.parametrize("spelling", RESPELLINGS)
@pytest.mark.parametrize("content", [v.FULL_IPM, *v.IPNS])
def test_any_spelling_of_content(content, spelling):
    assert decode_content(respell(encode_content(content), spelling)) == content


@pytest.mark.parametrize("spelling", REARRANGEMENTS)
@pytest.mark.parametrize("apdu", [replace(v.MESSAGE, extensions=(v.PRIVATE,)), v.REPORT])
def test_any_order_and_unknown_members_in_an_apdu(apdu, spelling):
    assert decode_apdu(respell(encode_apdu(apdu), spelling)) == apdu


@pytest.mark.parametrize("spelling", REARRANGEMENTS)
def test_any_order_and_unknown_members_in_content(spelling):
    ipm = plain_heading(v.FULL_IPM)
    assert decode_content(respell(encode_content(ipm), spelling)) == ipm


def test_long_form_lengths():
    assert decode_apdu(respell(SMALL, long_lengths)) == v.SMALL_MESSAGE
    assert decode_content(respell(v.SMALL_MESSAGE.content, long_lengths)) == v.SMALL_IPM


def test_an_unknown_member_in_an_address():
    assert decode_apdu(swap(SMALL, b"\x83\x04Acme", UNKNOWN_MEMBER + b"\x83\x04Acme")) == v.SMALL_MESSAGE


def test_implicitly_tagged_strings_in_segments():
    data = swap(SMALL, b"\x83\x04Acme", b"\xa3\x80\x04\x02Ac\x04\x02me\0\0")
    data = swap(data, ARRIVAL, tlv(0xA0, tlv(4, ARRIVAL[2:8]), tlv(4, ARRIVAL[8:])))
    data = swap(data, FLAGS, b"\xa1\x07\x03\x01\x00\x03\x02\x00\xa8")
    assert decode_apdu(data) == v.SMALL_MESSAGE


def test_a_repeated_member_is_refused():
    with pytest.raises(DecodeError, match="'flags' is repeated"):
        decode_apdu(swap(SMALL, FLAGS, FLAGS * 2))


def test_a_missing_member_is_named():
    with pytest.raises(DecodeError, match="'flags' is missing"):
        decode_apdu(swap(SMALL, FLAGS, b""))


def test_trailing_bytes_are_refused_but_content_may_be_padded():
    with pytest.raises(DecodeError, match="stray"):
        decode_apdu(SMALL + b"\x05\x00")
    with pytest.raises(DecodeError, match="stray"):
        decode_content(v.SMALL_MESSAGE.content + b"\x05\x00")
    assert decode_content(v.SMALL_MESSAGE.content + b"\0\0") == v.SMALL_IPM


def test_tags_on_choices_and_open_types_are_written_once():
    data = encode_apdu(replace(v.SMALL_MESSAGE, extensions=(Extension(99, b"\x02\x01\x07"),)))
    assert b"\x61\x04\x13\x02GB\x62\x03\x13\x01 \xa2\x09\x13\x07Example" in data
    assert b"\x30\x08\x80\x01\x63\xa2\x03\x02\x01\x07" in data


def test_an_extension_with_the_default_value():
    message = replace(v.SMALL_MESSAGE, extensions=(Extension(99),))
    assert b"\xa3\x05\x30\x03\x80\x01\x63" in encode_apdu(message)
    assert decode_apdu(encode_apdu(message)) == message


def test_absent_members_have_typed_defaults_that_cannot_be_changed():
    message = decode_apdu(SMALL)
    assert message.priority is Priority.NORMAL
    assert (message.extensions, message.flags) == ((), MessageFlags(0))


@pytest.mark.parametrize(
    ("bits", "flags"), [("07ff", 1), ("00", 0), ("00800000", 1), ("03af", 21), ("0001", 128)]
)
def test_short_long_and_dirty_bit_strings(bits, flags):
    message = decode_apdu(swap(SMALL, FLAGS, tlv(0x81, bytes.fromhex(bits))))
    assert message.recipients[0].flags == RecipientFlags(flags)


def test_recipient_flags_are_written_with_eight_bits():
    recipient = replace(v.SMALL_MESSAGE.recipients[0], flags=RecipientFlags.RESPONSIBILITY)
    assert b"\x81\x02\x00\x80" in encode_apdu(replace(v.SMALL_MESSAGE, recipients=(recipient,)))


def test_unknown_enumerated_values():
    assert (
        decode_apdu(swap(encode_apdu(v.MESSAGE), b"\x47\x01\x02", b"\x47\x01\x09")).priority
        is Priority.NORMAL
    )
    assert (
        decode_content(swap(v.MESSAGE.content, b"\x8c\x01\x00", b"\x8c\x01\x09")).heading.importance is None
    )


def test_an_enormous_integer_is_refused():
    with pytest.raises(DecodeError, match="64 bits"):
        decode_apdu(swap(SMALL, b"\x46\x01\x16", tlv(0x46, b"\x7f" * 3000)))


def test_eight_bit_octets_in_seven_bit_strings():
    data = swap(
        swap(SMALL, b"\x83\x04Acme", b"\x83\x04Acm\xe9"), b"\x16\x11<abc@example.org>", b"\x16\x01\xff"
    )
    message = decode_apdu(data)
    assert (message.originator.address.organization, message.identifier.local) == ("Acmé", "ÿ")
    assert encode_apdu(message, strict=False) == data
    assert decode_body_part(b"\xa0\x05\x31\x00\x16\x01\xe9") == IA5Text(b"\xe9")


def test_a_malformed_extension_attribute_is_kept():
    message = replace(v.SMALL_MESSAGE, originator=v.name("x", common_name="Jo"))
    data = swap(encode_apdu(message), b"\x13\x02Jo", b"\x02\x01\x01")
    assert decode_apdu(data).originator.address.unknown_attributes == (UnknownAttribute(1, b"\x02\x01\x01"),)
    assert encode_apdu(decode_apdu(data)) == data


@pytest.mark.parametrize(("octets", "subject"), [(b"M\xc8uller", "Müller"), (b"\0", ""), (b"", "")])
def test_subjects(octets, subject):
    content = encode_content(IPM(replace(v.SMALL_IPM.heading, subject="x"), ()))
    assert decode_content(swap(content, b"\x14\x01x", tlv(20, octets))).heading.subject == subject


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("240301120000Z", "2024-03-01T12:00:00+00:00"),
        ("2403011200-0330", "2024-03-01T12:00:00-03:30"),
        ("790301120000Z", "2079-03-01T12:00:00+00:00"),
        ("690301120000Z", "2069-03-01T12:00:00+00:00"),
        ("800301120000Z", "1980-03-01T12:00:00+00:00"),
        ("161231235960Z", "2016-12-31T23:59:59+00:00"),
        ("240301240000Z", "2024-03-02T00:00:00+00:00"),
        ("240301120000", "2024-03-01T12:00:00+00:00"),
        ("240301120000+01\0", "2024-03-01T12:00:00+01:00"),
        ("20240301120000Z", "2024-03-01T12:00:00+00:00"),
        ("1240301120000Z", "2024-03-01T12:00:00+00:00"),
    ],
)
def test_times(text, time):
    assert decode_apdu(swap(SMALL, ARRIVAL, tlv(0x80, text.encode()))).trace[0].arrival.isoformat() == time


@pytest.mark.parametrize("text", ["", "soon", "240230120000Z", "240301120000+9900", "00010101000000+2300"])
def test_a_time_beyond_repair_does_not_sink_the_message(text):
    assert read_utc_time(text) is None
    assert decode_apdu(swap(SMALL, ARRIVAL, tlv(0x80, text.encode()))).trace[0].arrival == UNKNOWN_TIME


def test_times_are_written_with_seconds_and_z():
    assert b"\x80\x0d240301120000Z" in encode_apdu(v.MESSAGE)
    years = (1979, 1980, 2079, 2080)
    assert [fits_utc_time(datetime(year, 6, 1, tzinfo=UTC)) for year in years] == [False, True, True, False]


def test_generalized_times_with_fractions():
    assert read_generalized_time("2024030112.5Z").isoformat() == "2024-03-01T12:30:00+00:00"
    assert read_generalized_time("19700101000001,25").isoformat() == "1970-01-01T00:00:01.250000+00:00"


def test_deep_forwarding_is_refused_before_python_s_stack_runs_out():
    heading = b"\x31\x04\x6b\x02\x13\x00"
    level = heading + b"\x30\x80\xa9\x80\x31\x00\x30\x80"
    with pytest.raises(LimitExceeded):
        decode_content(b"\xa0\x80" + level * 500 + heading + b"\x30\x00" + b"\0\0" * 1501)


def extended(oid, value, parameters=None, octet_aligned=False):
    data = External(oid, value, octet_aligned)
    return encode_body_part(ExtendedPart(data, parameters and External("1.2.3", parameters, octet_aligned)))


SETS_1_AND_6 = b"\x31\x06\x02\x01\x01\x02\x01\x06"
LOOKS_LIKE_BER = b"\x1b(B" + b"x" * 39
FORWARDED = tlv(0x30, ber.parse(v.SMALL_MESSAGE.content).value)


@pytest.mark.parametrize(
    ("data", "part"),
    [
        (extended(oids.GENERAL_TEXT, b"\x1b\x02hi", SETS_1_AND_6, True), GeneralText((1, 6), b"hi")),
        (extended(oids.GENERAL_TEXT, b"hi", SETS_1_AND_6, True), GeneralText((1, 6), b"hi")),
        (extended(oids.GENERAL_TEXT, LOOKS_LIKE_BER, None, True), GeneralText((), LOOKS_LIKE_BER)),
        (extended(oids.IA5_TEXT, b"\x16\x02hi", b"\x31\x00"), IA5Text(b"hi")),
        (extended(oids.IA5_TEXT, b"hi", None, True), IA5Text(b"hi")),
        (extended(oids.TELETEX, b"\x30\x04\x14\x02hi"), Teletex((b"hi",))),
        (extended(oids.BILATERALLY_DEFINED, b"\x04\x02hi"), BilaterallyDefined(b"hi")),
        (extended(oids.MESSAGE, FORWARDED, b"\x31\x00", True), ForwardedMessage(v.SMALL_IPM)),
        (b"\xae\x80\x04\x01h\x04\x01i\0\0", BilaterallyDefined(b"hi")),
        (
            extended(oids.FILE_TRANSFER, b"\x30\x0f\x28\x05\x81\x03\x04\x01a\x28\x06\xa0\x04\x04\x02bc"),
            FileTransfer(data=b"\x04\x01abc"),
        ),
        (b"\xbf\x83\x38\x02\x05\x00", OtherBasicPart(440, b"\xbf\x83\x38\x02\x05\x00")),
        (b"\xa0\x02\x05\x00", OtherBasicPart(0, b"\xa0\x02\x05\x00")),
    ],
)
def test_other_forms_of_body_parts(data, part):
    assert decode_body_part(data) == part


def test_a_compressed_file_is_not_taken_for_its_octets():
    data = extended(oids.FILE_TRANSFER, b"\x30\x05\x28\x03\x81\x01z", b"\x30\x05\xa3\x03\x80\x01\x2a")
    part = decode_body_part(data)
    assert isinstance(part, ExtendedPart)
    assert encode_body_part(part) == data


def test_unused_file_attributes_hide_nothing():
    pathname = tlv(0xA0, b"\x19\x0binvoice.pdf")
    permitted_actions_and_creator = b"\x81\x02\x00\x80\xa8\x04\x19\x02me"
    data = swap(encode_body_part(v.FILE), pathname, pathname + permitted_actions_and_creator)
    assert decode_body_part(data) == v.FILE


def test_octets_of_an_external():
    assert octets_of(holding_octets("1.2.3", b"GIF")) == b"GIF"
    assert octets_of(External("1.2.3", b"GIF", True)) == b"GIF"
    assert octets_of(External("1.2.3", b"\x04\x03GIF", True)) == b"GIF"
    assert octets_of(External("1.2.3", b"\x30\x00")) is None
