"""For every audience, text arrives as text, and what other systems write is read."""

import pytest

from tests.support.bodies import (
    deliver,
    ipm_of,
    multipart,
    part,
    parts_of,
    read,
    receive,
    round_trip,
    send,
    words_in,
)
from x400milter.asn1 import ber
from x400milter.base.errors import Refused
from x400milter.x400.p2.body import ExtendedPart, External, IA5Text, OtherBasicPart
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.external import holding_octets
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM

PROFILES = [{"attachments": form} for form in ("ftbp", "bp15", "bp14", "harpoon")] + [
    {"standard": standard} for standard in ("1984", "rfc1327", "rfc1148")
]


def utf8(text):
    return part("text/plain; charset=utf-8", text.encode(), encode=True)


@pytest.mark.parametrize("profile", PROFILES, ids=str)
def test_a_copy_goes_first_and_the_original_comes_back(profile):
    text = "Ship 40 boxes 👍🏽 订单\r\n"
    assert words_in(parts_of(utf8(text), **profile)[0]).startswith("Ship 40 boxes :thumbsup: DingDan\r\n")
    assert round_trip(utf8(text), **profile).get_content() == text
    assert words_in(parts_of(utf8(text), unmappable="mark", **profile)[0]).startswith("Ship 40 boxes")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Grüße, Привет, 5 € 🙂", "Grüße, Привет, 5 € :slight_smile:"),
        ("こんにちは🙂", "こんにちは:slight_smile:"),
        ("ü Да θ של ก", "ü Da th sl k"),
        ("MIME-Version: 1.0\r\n\r\nx", "\r\nMIME-Version: 1.0"),
    ],
)
def test_only_what_does_not_fit_gets_a_stand_in(text, shown):
    assert words_in(parts_of(utf8(text))[0]).startswith(shown)


def test_text_in_an_unknown_charset_is_readable():
    copy, exact = parts_of(part("text/plain; charset=x-odd", b"Gr\xfc\xdfe"))
    assert (words_in(copy)[:26], exact.data) == ("Grüße\r\n[The gateway guesse", b"Gr\xfc\xdfe")


def test_the_copy_of_a_very_long_text_is_its_beginning():
    copy, exact = parts_of(utf8("🙂" + "line\r\n" * 400_000))
    assert b"only the beginning" in copy.data[-100:]
    assert len(copy.data) < len(exact.data) / 2


@pytest.mark.parametrize("name", ["Счёт 5€ ½.pdf", "Łódź.pdf", "a🙂.pdf"])
def test_file_names_are_transliterated_and_come_back(name):
    entity = part("application/pdf", b"x", f'Content-Disposition: attachment; filename="{name}"')
    shown = {"С": b"Schet 5EUR \xbd.pdf", "Ł": b"\xa3\xf3d\xbc.pdf", "a": b"a_slight_smile_.pdf"}[name[0]]
    assert parts_of(entity)[0].pathname[0].endswith(shown)
    assert round_trip(entity).get_filename() == name


@pytest.mark.parametrize("profile", [{"text_only": True}, {"unmappable": "mark"}])
def test_no_text_or_picture_is_lost(profile):
    picture = part("image/png", b"PNG", "Content-ID: <a@b>")
    related = multipart("related", part("text/html", b"<p>Ship 40 boxes"), picture)
    first, last = parts_of(multipart("alternative", part("text/plain", b""), related), **profile)[-2:]
    if "unmappable" in profile:
        first, last = last.ipm.body
    assert (words_in(first)[:13], last.data, last.pathname) == ("Ship 40 boxes", b"PNG", (b"picture.png",))


def test_body_part_13():
    lines = ber.tlv(ber.SEQUENCE, ber.tlv(0x80, b"Sch\xc8one Gr\xc8u\xfbe"), ber.tlv(0x80, b"Jo"))
    assert receive(OtherBasicPart(13, ber.tlv(0xAD, b"1\0", lines))).get_content() == "Schöne Grüße\r\nJo\r\n"
    lines = ber.tlv(ber.SEQUENCE, ber.tlv(0x80, b"\xd3 \xc2e"), ber.tlv(0x80), ber.tlv(0x80, b"\xd4"))
    assert receive(OtherBasicPart(13, ber.tlv(0xAD, b"1\0", lines))).get_content() == "© é\r\n\r\n™\r\n"
    assert receive(OtherBasicPart(13, ber.tlv(0xAD, b"1\0"))).get_content_type() == "application/x400-bp"


def test_forwarded_content():
    ipm = IPM(
        Heading(this_ipm=IPMIdentifier("1"), subject="Inner"), (IA5Text(b"the order is 40 tonnes\r\n"),)
    )
    data = holding_octets("2.6.1.4.17.2.6.1.10.1", encode_content(ipm))
    delivery = ber.tlv(ber.SET, ber.tlv(0x80, b"261214100400+0100"))
    inner = receive(ExtendedPart(data, External("2.6.1.11.17.2.6.1.10.1", delivery))).get_content()
    assert (inner["Subject"], inner.get_content()) == ("Inner", "the order is 40 tonnes\r\n")
    assert inner["Delivery-Date"] == "Mon, 14 Dec 2026 10:04:00 +0100"


def forwarded_content(body_part, content_type="2.6.1.10.0"):
    content = encode_content(IPM(Heading(this_ipm=IPMIdentifier("1")), (body_part,)))
    return ExtendedPart(holding_octets(f"2.6.1.4.17.{content_type}", content))


def test_forwarded_content_of_other_types_and_depths():
    text = IA5Text(b"x\r\n")
    assert receive(forwarded_content(text, "1.3.26.0.4406.0.4.1")).get_content_type() == "message/rfc822"
    assert receive(forwarded_content(text, "1.2.3")).get_content_type() == "application/x400-bp"
    for _ in range(200):
        text = forwarded_content(text)
    with pytest.raises(Refused, match="limits"):
        receive(text)


def test_a_stream_of_oda_elements_goes_as_one_sequence():
    stream = bytes.fromhex("a003800100a103800100")
    message = send(part("application/oda", stream, encode=True))
    data = ipm_of(message).body[0].data
    assert (data.octet_aligned, data.value) == (False, b"\x30\x0a" + stream)
    assert read(deliver(message)).get_content() == stream
    assert read(deliver(send(part("application/oda", data.value, encode=True)))).get_content() == data.value
