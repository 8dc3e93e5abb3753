from datetime import UTC, datetime
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.bodies import attachment, leaves, multipart, part, parts_of, receive, round_trip
from x400milter.asn1 import ber
from x400milter.base.errors import Refused
from x400milter.mixer.body.parts import x400_bp
from x400milter.x400.common import Extension
from x400milter.x400.p2.body import (
    BilaterallyDefined,
    ExtendedPart,
    External,
    FileTransfer,
    G3Fax,
    IA5Text,
    MimePart,
    OtherBasicPart,
    RelatedFile,
)
from x400milter.x400.p2.content import decode_body_part, encode_body_part
from x400milter.x400.p2.external import octets_of
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.p2.ipm_extensions import MULTIPART, RFC822_FIELDS, Multipart

DATA = bytes(range(256))
TEXT = part("text/plain", b"See the file.")
EMA_UNKNOWN = "2.16.840.1.113694.2.2.1.1"
WORD = "1.2.840.113556.4.2"
VIDEOTEX = OtherBasicPart(6, bytes.fromhex("a6053100150178"))
SIX_EOLS = bytes.fromhex("001001001001001001")


def test_every_parameter_of_section_2_3():
    date = '"Wed, 12 Feb 1997 16:29:51 +0000"'
    entity = part(
        "application/octet-stream",
        DATA,
        "Content-Disposition: attachment; filename=/etc/passwd; size=256; "
        f"creation-date={date}; modification-date={date}; read-date={date}",
        "Content-ID: <one@a.example>",
        "Content-Description: =?utf-8?q?f=C3=BCr_Joe?=",
        "Content-Location: here",
        encode=True,
    )
    (file,) = parts_of(entity)
    assert (file.data, file.application, file.pathname, file.size) == (
        DATA,
        EMA_UNKNOWN,
        (b"/etc/passwd",),
        256,
    )
    assert file.created == file.modified == file.read == datetime(1997, 2, 12, 16, 29, 51, tzinfo=UTC)
    assert file.user_visible == (b"\x1b(B\x1b-A\x1b~f\xfcr Joe",)
    assert file.related == (
        RelatedFile(message=IPMIdentifier("one(a)a.example"), relationship=b"Internet MIME Body Part"),
    )
    assert RFC822_FIELDS.get(file.extensions) == ("Content-Location: here",)

    back = round_trip(entity)
    assert (back["Content-ID"], back["Content-Description"]) == ("<one@a.example>", "für Joe")
    assert back["Content-Disposition"].params["read-date"] == date.strip('"')
    assert (back.get_filename(), back["Content-Location"]) == ("/etc/passwd", "here")


@pytest.mark.parametrize(
    ("media_type", "application"),
    [
        ("image/jpeg", "2.16.840.1.113694.2.2.1.6"),
        ("image/gif", "2.16.840.1.113694.2.2.1.4"),
        ("application/postscript", "1.3.6.1.7.1.2.1.6"),
        ("application/pdf", "1.3.6.1.7.1.2.1.5"),
        (f"application/x-ftbp.{WORD}", WORD),
    ],
)
def test_application_references(media_type, application):
    assert parts_of(attachment(media_type, "a", DATA))[0].application == application
    assert round_trip(attachment(media_type, "a", DATA)).get_content_type() == media_type


@pytest.mark.parametrize(
    ("name", "pathname"),
    [
        ("Müller.pdf", b"\x1b(B\x1b-A\x1b~M\xfcller.pdf"),
        ("订单 1.pdf", b"DingDan 1.pdf"),
        ("Mu\u0308ller.pdf", b"\x1b(B\x1b-A\x1b~M\xfcller.pdf"),
        ("n" * 1200, b"n" * 1200),
    ],
)
def test_file_names(name, pathname):
    sections = "".join(f";\r\n filename*{n}*={quote(c)}" for n, c in enumerate(name, 1))
    entity = part("application/pdf", b"x", f"Content-Disposition: attachment; filename*0*=utf-8''{sections}")
    assert parts_of(entity)[0].pathname == (pathname,)
    assert round_trip(entity).get_filename() == name


@pytest.mark.parametrize(
    "profile", [{}, {"attachments": "bp15"}, {"attachments": "harpoon"}, {"standard": "1984"}]
)
def test_attachments_come_back_the_same(profile):
    long_id = f"<{'x' * 80}@a.example>"
    order = b"UNB+UNOC:3'\nM\xfcller'\r\nUNZ'"
    entity = multipart(
        "mixed",
        TEXT,
        attachment("text/plain; charset=iso-8859-1", "order.edi", order),
        part("image/gif", DATA, "Content-Disposition: inline", f"Content-ID: {long_id}", encode=True),
        part("application/pdf; name=a.pdf", b"", encode=True),
    )
    found = [
        (p.get_content_type(), p.get_content_disposition(), p.get_filename(), p.get_payload(decode=True))
        for p in leaves(round_trip(entity, **profile))
    ]
    assert found[1:] == [
        ("text/plain", "attachment", "order.edi", order),
        ("image/gif", "inline", None, DATA),
        ("application/pdf", None, "a.pdf", b""),
    ]
    assert leaves(round_trip(entity, **profile))[2]["Content-ID"].strip() == long_id


@pytest.mark.parametrize("profile", [{}, {"standard": "1984"}])
@pytest.mark.parametrize("data", [b"a,b", b"a,b\n", b"a,b\r\n"])
def test_a_nameless_file_that_is_the_whole_mail_keeps_its_bytes(data, profile):
    assert round_trip(part("text/csv", data, encode=True), **profile).get_payload(decode=True) == data


def test_bp15_keeps_the_quotes_of_parameters():
    entity = part('application/pdf; a="b c"; d=e', DATA, "Content-Disposition: attachment", encode=True)
    assert parts_of(entity, attachments="bp15") == (
        MimePart("application/pdf", (("a", '"b c"'), ("d", "e")), ("Content-Disposition: attachment",), DATA),
    )
    assert receive(MimePart("a/b", (("name", "b c"),), ("Content-Type: c/d",), b"")).get_params() == [
        ("a/b", ""),
        ("name", "b c"),
    ]


@pytest.mark.parametrize(
    ("media_type", "arc"), [("application/postscript", 2), ("image/jpeg", 3), ("image/gif", 4)]
)
def test_types_with_a_body_part_of_their_own(media_type, arc):
    (own,) = parts_of(attachment(media_type, "a", DATA), attachments="bp15")
    assert (own.data.type, octets_of(own.data)) == (f"1.3.6.1.7.1.2.1.{arc}", DATA)
    mail = receive(ExtendedPart(External(own.data.type, DATA, octet_aligned=True)))
    assert (mail.get_content_type(), mail.get_content()) == (media_type, DATA)


def test_harpoon_begins_as_section_3_1_3_says():
    (text,) = parts_of(attachment("application/pdf", "a", b"abc"), attachments="harpoon")
    assert text.data.startswith(
        b"MIME-Version: 1.0\r\nContent-Type: application/pdf\r\nContent-Transfer-Encoding: base64\r\n"
    )


def test_body_part_14_keeps_the_name_but_not_the_type():
    entity = multipart("mixed", TEXT, attachment("application/pdf", "a.pdf", DATA))
    assert parts_of(entity, attachments="bp14", standard="1984")[1] == BilaterallyDefined(DATA)
    back = round_trip(entity, attachments="bp14").get_payload(1)
    assert (back.get_content_type(), back.get_filename(), back.get_content()) == (
        "application/octet-stream",
        "a.pdf",
        DATA,
    )


@pytest.mark.parametrize("application", [None, (b"a program",), EMA_UNKNOWN, "1.2.840.1.113694.2.2.1.1"])
def test_a_file_from_x400(application):
    mail = receive(FileTransfer(data=DATA, application=application, pathname=(b"dir", b"M\xfcller.doc")))
    assert (mail.get_content_type(), mail.get_content_disposition()) == (
        "application/octet-stream",
        "attachment",
    )
    assert (mail.get_filename(), mail.get_content()) == ("Müller.doc", DATA)


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(["\r", "\n", "\0", "Bcc: x@y", "From: x@y", '"', ";", " ", "a/b", "a" * 999]))
)
def test_no_string_in_a_body_part_becomes_a_field_of_the_message(pieces):
    text = "".join(pieces)
    for body_part, extensions in [
        (FileTransfer(data=b"x", pathname=(text.encode(),), user_visible=(text.encode(),)), ()),
        (FileTransfer(data=b"x", extensions=(RFC822_FIELDS.make((text, f"Content-Type: a/b;{text}")),)), ()),
        (MimePart(text, ((text, text), ("name", text)), (text,), b"x"), ()),
        (IA5Text(f"MIME-Version: 1.0\r\n{text}\r\n\r\nx".encode()), ()),
        (IA5Text(b"x"), (MULTIPART.make(Multipart(text)),)),
    ]:
        mail = receive(body_part, extensions=extensions)
        assert mail["Bcc"] is None
        assert "x@y" not in str(mail.get_all("From"))


@pytest.mark.parametrize(
    ("body_part", "bp_type"),
    [(VIDEOTEX, "6"), (ExtendedPart(External("2.6.1.4.5", b"\x15\x01x")), "2.6.1.4.5")],
)
def test_x400_bp_both_ways(body_part, bp_type):
    mail = receive(body_part)
    assert (mail.get_content_type(), mail.get_param("bp-type")) == ("application/x400-bp", bp_type)
    assert parts_of(part(mail["Content-Type"], mail.get_content(), encode=True)) == (body_part,)


@pytest.mark.parametrize("data", [b"not BER", b"\xa0\x01\x00", b"\x04\x01x"])
def test_a_false_x400_bp_travels_as_a_file(data):
    (file,) = parts_of(part("application/x400-bp; bp-type=0", data, encode=True))
    assert (type(file), file.data) == (FileTransfer, data)


def test_mark_and_reject():
    entity = multipart("mixed", attachment("application/pdf", "a", DATA), part("audio/basic", b"x"))
    file, marker = parts_of(entity, unmappable="mark")
    assert (file.data, b"audio/basic" in marker.data) == (DATA, True)
    assert "removed a part of type X.400 6" in receive(VIDEOTEX, unmappable="mark").get_content()
    with pytest.raises(Refused, match=r"5\.6\.1 .*audio/basic"):
        parts_of(entity, unmappable="reject")
    with pytest.raises(Refused, match=r"5\.6\.1"):
        receive(VIDEOTEX, unmappable="reject")
    with pytest.raises(Refused, match=r"5\.6\.2"):
        parts_of(b"Conversion-With-Loss: Prohibited\r\n" + entity, unmappable="mark")
    with pytest.raises(Refused, match=r"5\.6\.3"):
        receive(VIDEOTEX, fields=b"Conversion: Prohibited\r\n", unmappable="mark")


def test_the_wanted_conversions_of_section_4_1():
    word = part("application/msword", b"doc")
    own = part("application/msword", b"doc", "Wanted-X400-Conversion: in bp14")
    to_ftbp = (
        "Wanted-X400-Conversion: from application/msword\r\n"
        f" to {WORD} (Microsoft defined ms-word)\r\n in ftbp"
    )
    forwarded = part("message/rfc822", b"Subject: x\r\n" + word)
    first, second, third = parts_of(multipart("mixed", word, own, forwarded, fields=[to_ftbp]))
    assert first.application == third.ipm.body[0].application == WORD
    assert second == BilaterallyDefined(b"doc")
    tunnel = "Wanted-X400-Conversion: from application/msword to tunnel in bp14"
    assert parts_of(multipart("mixed", TEXT, word, fields=[tunnel]))[1] == BilaterallyDefined(b"doc")


@pytest.mark.parametrize(
    ("wish", "kind"),
    [
        ("in ia5", IA5Text),
        ("to tunnel in bp15", MimePart),
        (f"to {WORD} in bp15", ExtendedPart),
        ("?", FileTransfer),
    ],
)
def test_each_wanted_carrier(wish, kind):
    assert type(parts_of(part("a/b", b"x", f"Wanted-X400-Conversion: {wish}"))[0]) is kind


@pytest.mark.parametrize(
    ("body_part", "x400_type", "media_type"),
    [
        (BilaterallyDefined(b"x"), b"\x80\x01\x0e", "application/xyzzy"),
        (BilaterallyDefined(b"x"), b"\xa0\x03\x02\x01\x0e", "application/x400-bp"),
        (
            FileTransfer(data=b"x", application=WORD),
            ber.tlv(0x82, ber.encode_oid(WORD)),
            "application/msword",
        ),
    ],
)
def test_wanted_mime_conversion(body_part, x400_type, media_type):
    mime_type = ber.tlv(0x30, ber.tlv(0x16, media_type.encode()), ber.tlv(0x81, b"quoted-printable"))
    wanted = Extension("1.3.6.1.7.1.1.4", ber.tlv(0x30, ber.tlv(0x30, x400_type, mime_type)))
    mail = receive(body_part, extensions=(wanted,))
    assert (mail.get_content_type(), mail["Content-Transfer-Encoding"]) == (media_type, "quoted-printable")
    assert mail["Discarded-X400-IPMS-Extensions"] is None


def test_a_fax_has_its_bits_reversed_and_its_pages_marked():
    data = b"\x01\x03" + SIX_EOLS + b"\x0f" + SIX_EOLS
    entity = part("image/g3fax; resolution=Fine; page-width=B4", data, encode=True)
    ends = bytes.fromhex("000880") * 3
    assert parts_of(entity) == (G3Fax((b"\x80\xc0" + ends, b"\xf0" + ends), 2, 1 << 9 | 1 << 23),)
    back = round_trip(entity)
    assert back.get_content() == data
    assert back["Content-Type"].params == {"resolution": "Fine", "page-width": "B4", "pages": "2"}


def test_unaligned_eols_are_replaced_and_unnamed_bits_go_in_the_dcs():
    bits = "1110" + "000000000001" * 6 + "0000"
    page = bytes(int(bits[at : at + 8][::-1], 2) for at in range(0, len(bits), 8))
    mail = receive(G3Fax((page,), 1, 1 << 9 | 1 << 1))
    assert (mail.get_content(), mail.get_param("dcs")) == (b"\xe0" + SIX_EOLS, "QEA=")
    assert parts_of(part(mail["Content-Type"], b"x"))[0].parameters == 1 << 9 | 1 << 1


@pytest.mark.parametrize("data", [b"\x30\x03\x80\x01\x00", DATA])
def test_oda(data):
    entity = part("application/oda; profile=Q112; class=formatted", data, encode=True)
    (document,) = parts_of(entity)
    assert document.data.type == "2.8.1.0.1"
    assert document.parameters.value == bytes.fromhex("310b 80062b1002060001 810100")
    back = round_trip(entity)
    assert (back.get_content(), back["Content-Type"].params) == (
        data,
        {"profile": "Q112", "class": "formatted"},
    )


def test_a_private_transfer_encoding_keeps_its_label():
    back = round_trip(part("application/pdf; name=a", b"YWJj\r\n", "Content-Transfer-Encoding: x-gzip64"))
    assert (back["Content-Transfer-Encoding"], back.get_payload()) == ("x-gzip64", "YWJj\r\n")


@pytest.mark.parametrize("fields", [(), ("Content-Disposition: attachment",)])
def test_a_nameless_order_gets_a_name_on_both_sides(fields):
    order = part("application/EDIFACT", b"UNB'", *fields)
    assert parts_of(order)[0].pathname == (b"message.edi",)
    assert round_trip(order).get_filename() == "interchange.edi"


def test_a_file_of_another_document_type_keeps_all_its_parameters():
    binary, text = bytes.fromhex("060528c27b0503"), bytes.fromhex("060528c27b0501")
    size, future_size = bytes.fromhex("ad03810101"), bytes.fromhex("ae03810101")
    encoded = encode_body_part(FileTransfer(data=b"x", size=1))
    encoded = encoded.replace(binary, text).replace(size, future_size)
    assert receive(OtherBasicPart(15, encoded)).get_content() == encoded


def test_a_part_outside_the_bounds_still_reaches_mail():
    encoded = bytes.fromhex("a90f 3100 300b 3107 6b05 1303") + b"a@b" + bytes.fromhex("3000")
    assert x400_bp.to_mail(decode_body_part(encoded)).data == encoded
