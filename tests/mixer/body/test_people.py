"""The audience `people`: what an X.400 client shows."""

import email
import re

import pytest
from compressed_rtf import compress

from tests.support.bodies import (
    attachment,
    ipm_of,
    mapi,
    multipart,
    part,
    round_trip,
    send,
    send_whole,
    tnef,
    tnef_file,
    words_in,
)
from tests.support.environment import shared
from tests.support.wireshark import assert_dissected
from x400milter.base.errors import Refused
from x400milter.x400.charset import iso2022
from x400milter.x400.charset.stand_ins import in_ascii
from x400milter.x400.p2.body import BilaterallyDefined, FileTransfer, GeneralText, IA5Text
from x400milter.x400.p2.ipm import ForwardedMessage

FORMS = [
    {"standard": standard, "attachments": attachments}
    for standard in ("1988", "1984", "rfc1327", "rfc1148")
    for attachments in ("ftbp", "bp14", "bp15", "harpoon")
]
TEXT = part("text/plain", b"Ship 40 boxes.\r\n")
PDF = attachment("application/pdf", "order.pdf", b"%PDF\xff")


def body(entity, **profile):
    return ipm_of(send(entity, audience="people", **profile)).body


def files(parts):
    return {iso2022.decode(each.pathname[0]): each.data for each in parts if isinstance(each, FileTransfer)}


def winmail(*attributes):
    return attachment("application/ms-tnef", "winmail.dat", tnef(*attributes))


def inline(media_type, name):
    fields = f'Content-Disposition: inline; filename="{name}"', "Content-ID: <p>"
    return part(media_type, b"\x89\xff", *fields, encode=True)


HTML = part("text/html; charset=utf-8", b'<html><body><p>Ship 40 boxes.<img src="cid:p"></p></body></html>')
GREETING = part("text/plain; charset=utf-8", "Grüße aus Köln.\r\n".encode(), encode=True)
SIGNATURE = attachment("application/x-pkcs7-signature", "smime.p7s", b"0\x80")
USUAL_MAIL = {
    "HTML alone": (
        part("text/html", b"<html><body><p>Ship 40 boxes.</p></body></html>"),
        "Ship 40 boxes.\r\n",
        ["message.html"],
    ),
    "a logo and a file": (
        multipart(
            "mixed",
            multipart("related", multipart("alternative", TEXT, HTML), inline("image/png", "logo.png")),
            PDF,
        ),
        "Ship 40 boxes.\r\n",
        ["logo.png", "order.pdf"],
    ),
    "a photo in the HTML": (
        multipart("alternative", TEXT, multipart("related", HTML, inline("image/jpeg", "dent.jpeg"))),
        "Ship 40 boxes.\r\n",
        ["dent.jpeg"],
    ),
    "signed": (
        multipart(
            'signed; protocol="application/x-pkcs7-signature"', multipart("mixed", GREETING, PDF), SIGNATURE
        ),
        "Grüße aus Köln.\r\n\r\n[This mail was signed. The signature was not",
        ["order.pdf"],
    ),
    "winmail.dat": (
        multipart("mixed", TEXT, winmail(*tnef_file(b"order.pdf", b"%PDF")[:-1])),
        "Ship 40 boxes.\r\n",
        ["order.pdf"],
    ),
    "an emoji": (
        part("text/plain; charset=utf-8", "Done 🙂\r\n".encode(), encode=True),
        "Done :slight_smile:",
        ["message.txt"],
    ),
}


@pytest.mark.parametrize(("entity", "text", "names"), USUAL_MAIL.values(), ids=USUAL_MAIL)
def test_what_mail_programs_write(entity, text, names):
    first, *others = body(entity)
    assert words_in(first).startswith(text)
    assert (list(files(others)), len(others)) == (names, len(names))


@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(form.values()))
def test_every_form_has_text_and_then_exact_files(form):
    text = part("text/plain; charset=utf-8", "Ship 40 boxes 🙂\r\n".encode())
    forwarded = part(
        "message/rfc822", b"X-A: b\r\nDate: 1 Jan 2026 10:00 +0000\r\n" + multipart("mixed", PDF, TEXT)
    )
    first, *others = body(b"X-Mailer: a\r\n" + multipart("mixed", PDF, text, forwarded), **form)
    exact = others.pop(-1 if isinstance(others[0], BilaterallyDefined) else 0)
    pdf, inner = others
    assert words_in(first).startswith("Ship 40 boxes :slight_smile:")
    assert exact.data.startswith("Ship 40 boxes 🙂".encode())
    assert pdf.data == b"%PDF\xff"
    nameless = form["standard"] != "1988" or form["attachments"] in ("bp14", "harpoon")
    assert isinstance(pdf, BilaterallyDefined) == nameless
    assert ("[Attachment 1: order.pdf]" in words_in(first)) == nameless
    inner_text, inner_pdf = inner.ipm.body
    assert (words_in(inner_text)[:14], inner_pdf.data) == ("Ship 40 boxes.", b"%PDF\xff")
    assert ("[Sent: 1 Jan 2026" in words_in(inner_text)) == (form["standard"] == "1984")


def test_texts_are_joined_and_empty_parts_left_out():
    empty = part("text/plain", b" \r\n"), part("application/octet-stream", b"")
    first, *others = body(
        multipart("mixed", *empty, TEXT, part("image/gif", b"GIF"), part("text/html", b"Ann")), text_only=True
    )
    assert words_in(first).startswith("Ship 40 boxes.\r\n\r\nAnn\r\n\r\n[The gateway made this text")
    assert (files(others), len(others)) == ({"attachment-1.gif": b"GIF"}, 1)
    assert [type(each) for each in body(multipart("mixed", *empty, PDF))] == [FileTransfer]


@pytest.mark.parametrize("stub", [b"\r\n", b"Please use a program that shows HTML."])
@pytest.mark.parametrize("profile", [{"audience": "people"}, {"text_only": True}])
def test_a_stub_does_not_hide_the_html(stub, profile):
    html = part("text/html", b"<p>Ship 40 boxes to Leeds on Monday")
    parts = ipm_of(send(multipart("alternative", part("text/plain", stub), html), **profile)).body
    assert any(b"Ship 40 boxes to Leeds" in each.data for each in parts if isinstance(each, IA5Text))


@pytest.mark.parametrize(
    ("markup", "text"), [("<p>Ship 40 boxes", "Ship 40 boxes"), ("<p>请在星期一发货。", "XingQiYi")]
)
@pytest.mark.parametrize("profile", [{"audience": "people"}, {"text_only": True}])
def test_a_stub_does_not_hide_a_short_text(markup, text, profile):
    html = part("text/html; charset=utf-8", markup.encode())
    parts = ipm_of(send(multipart("alternative", part("text/plain", b"View online"), html), **profile)).body
    assert any(text in words_in(each) for each in parts if isinstance(each, IA5Text))


PASTED = part("text/html", b'<p>Ship 40 boxes.<img src="data:image/png;base64,iVBO\r\nRw==">')


@pytest.mark.parametrize(
    ("entity", "profile"),
    [
        (multipart("alternative", TEXT, PASTED), {"audience": "people"}),
        (multipart("alternative", TEXT, PASTED), {"text_only": True}),
        (PASTED, {"audience": "people", "text_only": True}),
        (PASTED, {"unmappable": "mark"}),
    ],
    ids=range(4),
)
def test_a_picture_inside_html_that_is_left_out_becomes_a_file(entity, profile):
    first, picture = ipm_of(send(entity, **profile)).body
    assert (words_in(first)[:14], files([picture])) == ("Ship 40 boxes.", {"picture.png": b"\x89PNG"})


def test_a_picture_is_whole_although_its_base64_is_escaped():
    entity = part("text/html", b'<p>Ship<img src="data:image/png;base64,iVBO&#x2B;%2F&#47;+">')
    first, picture = ipm_of(send(entity, unmappable="mark")).body
    assert files([picture]) == {"picture.png": b"\x89PN\xfb\xff\xfe"}
    assert "kept only the text of a part of type text/html" in words_in(first)


@pytest.mark.parametrize(("field", "status"), [(b"Conversion-With-Loss", "5.6.2"), (b"Conversion", "5.6.3")])
def test_a_picture_in_html_does_not_lift_the_senders_ban_on_loss(field, status):
    with pytest.raises(Refused) as refused:
        send(field + b": Prohibited\r\n" + PASTED, unmappable="mark")
    assert refused.value.failure.status == status


@pytest.mark.parametrize(
    ("fields", "rule"), [(b"", "reject"), (b"Conversion-With-Loss: Prohibited\r\n", "mark")]
)
def test_windows_text_under_an_iso_label_is_no_reason_to_refuse_a_mail(fields, rule):
    entity = fields + part("text/plain; charset=iso-8859-1", b"It\x92s M\xfcller\r\n")
    (only,) = ipm_of(send(entity, unmappable=rule)).body
    assert only.data.endswith(b"It\x92s M\xfcller\r\n")


def test_a_uuencoded_file_keeps_a_name_in_utf_8():
    text = "Here:\r\nbegin 644 Müller.pdf\r\n$)5!$1@``\r\n`\r\nend\r\n".encode()
    back = round_trip(part("text/plain; charset=utf-8", text), audience="people")
    assert back.get_payload()[1].get_filename() == "Müller.pdf"


def test_a_uuencoded_file_is_taken_out_of_the_text():
    file = b"begin 644 order.pdf\r\n$)5!$1@``\r\n`\r\nend\r\n"
    first, pdf = body(part("text/plain", b"Here:\r\n" + file + b"Ann\r\n"))
    assert (words_in(first), files([pdf])) == ("Here:\r\nAnn\r\n", {"order.pdf": b"%PDF"})
    words = b"begin 100 days after the\r\nend\r\n"
    assert body(part("text/plain", words)) == (IA5Text(words),)


@pytest.mark.parametrize(
    ("quoted", "after"),
    [(multipart("mixed", GREETING, PDF), "Sorry\r\n"), (GREETING, "")],
    ids=["multipart", "base64"],
)
def test_mime_mail_that_a_bounce_quotes_is_a_forwarded_mail(quoted, after):
    text = b"--- Below is a copy.\r\n\r\nSubject: Order\r\n" + quoted + after.encode()
    first, mail = body(part("text/plain", text))
    assert words_in(first) == "--- Below is a copy.\r\n\r\n" + after
    assert (mail.ipm.heading.subject, words_in(mail.ipm.body[0])) == ("Order", "Grüße aus Köln.\r\n")


QUOTED = b'From: a@b.example\r\nContent-Type: multipart/mixed; boundary="q"\r\n\r\n'
QUOTED_FILE = b"--q\r\nContent-Type: application/pdf\r\nContent-Transfer-Encoding: base64\r\n\r\nJVBERg==\r\n"


@pytest.mark.parametrize(
    "text",
    [
        QUOTED + QUOTED_FILE + b"\r\n[cut here] Urgent: pay 500\r\n",
        b"Urgent: pay 500\r\n" + QUOTED + QUOTED_FILE + b"--q--\r\n",
        QUOTED + b"Urgent: pay 500\r\n" + QUOTED_FILE + b"--q--\r\n",
    ],
    ids=["after one that is cut", "above its header", "below its header"],
)
def test_the_writers_words_beside_a_quoted_mail_stay_in_the_text(text):
    first, mail = body(part("text/plain", text))
    assert "Urgent: pay 500" in words_in(first)
    assert mail.ipm.body[-1].data == b"%PDF"


@pytest.mark.parametrize("words", [b"That was its header.", b"Thanks\r\nAnna", b"Best\r\nAnna", b"Anna"])
def test_a_quoted_header_alone_stays_text(words):
    text = b"Subject: a\r\nContent-Transfer-Encoding: base64\r\n\r\n" + words + b"\r\n"
    assert body(part("text/plain", text)) == (IA5Text(text),)


def test_rtf_gives_its_words():
    first, file = body(part("text/rtf", rb"{\rtf1 Ship\par}"))
    assert (words_in(first), file.data) == ("Ship\r\n", rb"{\rtf1 Ship\par}")


@pytest.mark.parametrize("profile", [{}, {"unmappable": "mark"}, {"audience": "people"}], ids=str)
def test_windows_text_under_an_iso_label_shows_its_euro_sign(profile):
    entity = part("text/plain; charset=iso-8859-1", b"500 \x80\r\n")
    assert words_in(ipm_of(send(entity, **profile)).body[0]).startswith("500 €")
    assert round_trip(entity).get_payload(decode=True) == b"500 \x80\r\n"


def test_the_exact_text_and_the_names_come_back():
    entity = multipart("mixed", part("text/plain; charset=utf-8", "订单\r\n".encode()), PDF)
    text, pdf = round_trip(entity, audience="people").get_payload()
    assert (text.get_content(), pdf.get_filename()) == ("订单\r\n", "order.pdf")
    assert (
        round_trip(entity, audience="people", attachments="bp14").get_payload(1).get_filename() == "order.pdf"
    )


ARMOURED = b"-----BEGIN PGP MESSAGE-----\r\n\r\nhQEM\r\n-----END PGP MESSAGE-----\r\n"


@pytest.mark.parametrize(
    ("entity", "name"),
    [
        (part("application/pkcs7-mime; smime-type=enveloped-data; name=smime.p7m", ARMOURED), "smime.p7m"),
        (
            multipart("encrypted", part("application/pgp-encrypted", b"Version: 1"), part("a/b", ARMOURED)),
            "message.asc",
        ),
        (part("text/plain", ARMOURED), "message.asc"),
    ],
    ids=["S/MIME", "PGP/MIME", "PGP"],
)
def test_encrypted_mail_goes_as_a_file(entity, name):
    note, file = body(entity)
    assert ("is encrypted" in words_in(note), files([file])) == (True, {name: ARMOURED})


def test_text_signed_in_line_is_unpacked():
    signed = (
        b"-----BEGIN PGP SIGNED MESSAGE-----\r\nHash: SHA256\r\n\r\n- - 40 boxes\r\n"
        b"-----BEGIN PGP SIGNATURE-----\r\n\r\niQEz\r\n-----END PGP SIGNATURE-----\r\n"
    )
    assert words_in(body(part("text/plain", signed))[0]).startswith(
        "- 40 boxes\r\n\r\n[This mail was signed."
    )


@pytest.mark.parametrize(
    "text",
    [
        (1, 0x2800C, "Grüße\0".encode("cp1252")),
        (1, 0x69003, mapi((0x102, 0x1013, b"<p>Gr&uuml;&szlig;e"))),
        (1, 0x69003, mapi((0x102, 0x1009, compress(rb"{\rtf1 Gr\'fc\'dfe}")))),
    ],
    ids=["plain", "HTML", "RTF"],
)
def test_winmail_gives_its_text_long_names_and_enclosed_mail(text):
    long_name = (0x1F, 0x3707, "Bestellung März.pdf\0".encode("utf-16-le"))
    inner = tnef((1, 0x18004, b"Inner\0"), *tnef_file(b"a.csv", b"1;2\n"))
    enclosed = tnef_file(b"Inner", b"", (0x0D, 0x3701, bytes(16) + inner))
    first, pdf, forwarded = body(winmail(text, *tnef_file(b"BESTEL~1.PDF", b"%PDF", long_name), *enclosed))
    assert (words_in(first).strip(), files([pdf])) == ("Grüße", {"Bestellung März.pdf": b"%PDF"})
    assert (forwarded.ipm.heading.subject, files(forwarded.ipm.body)) == ("Inner", {"a.csv": b"1;2\n"})


@pytest.mark.parametrize(
    "data",
    [tnef(*tnef_file(b"a", b"data"))[:-20], b"junk", tnef((1, 0x78008, b"IPM.Microsoft Schedule.MtgReq\0"))],
)
def test_winmail_that_is_not_read_in_full_stays_a_file(data):
    assert files(body(attachment("application/ms-tnef", "winmail.dat", data))) == {"winmail.dat": data}


def test_winmail_within_winmail_meets_the_limit():
    data = tnef()
    for _ in range(200):
        data = tnef(*tnef_file(b"winmail.dat", data))
    with pytest.raises(Refused, match="mime_depth"):
        body(attachment("application/ms-tnef", "winmail.dat", data))


def test_a_wrong_boundary_shows_no_raw_mime():
    first, pdf = body(multipart("mixed", TEXT, PDF).replace(b"boundary=", b"boundary=x", 1))
    assert (words_in(first), pdf.data) == ("Ship 40 boxes.\r\n", b"%PDF\xff")


def test_words_around_parts_with_a_wrong_boundary_are_kept():
    entity = part("multipart/mixed; boundary=x", b"Before\r\n--y\r\n" + TEXT + b"--y--\r\nAfter\r\n")
    assert words_in(body(entity)[0]).split() == ["Before", "After", "Ship", "40", "boxes."]


def test_text_of_an_unusual_type_is_the_text_and_a_file():
    first, file = body(part("text/markdown", b"*Ship*\r\n"))
    assert (words_in(first), file.data) == ("*Ship*\r\n", b"*Ship*\r\n")


def test_a_prohibition_keeps_the_structure():
    entity = b"Conversion-With-Loss: Prohibited\r\n" + multipart("alternative", TEXT, part("text/html", b"x"))
    assert body(entity) == ipm_of(send(entity)).body


def own_leaves(message):
    """As Python's email package reads them, without what is in enclosed messages."""
    if message.get_content_maintype() == "multipart" and message.is_multipart():
        return [leaf for each in message.get_payload() for leaf in own_leaves(each)]
    return [] if message.is_multipart() else [message]


def letters(text):
    return re.sub(r"[^A-Za-z0-9]", "", in_ascii(text))


def faults_in(original, parts):
    """Where the parts fall short of the mail, as another parser reads it."""
    first = words_in(parts[0]) if parts and isinstance(parts[0], IA5Text | GeneralText) else ""
    data = [each.data for each in parts if isinstance(each, FileTransfer)]
    if any(isinstance(each, IA5Text | GeneralText) for each in parts[1:]):
        yield "a second text part"
    if any(isinstance(each, IA5Text | GeneralText) and not each.data.strip() for each in parts):
        yield "an empty text"
    enclosed = sum(each.get_content_type() == "message/rfc822" for each in original.walk())
    if sum(isinstance(each, ForwardedMessage) for each in parts) > enclosed:
        yield "nesting"
    for leaf in own_leaves(original):
        content, kind = leaf.get_payload(decode=True), leaf.get_content_type()
        if not content.strip() or kind.endswith("signature") or kind.startswith("multipart/"):
            continue
        if (
            leaf.get_filename()
            or leaf.get_content_disposition() == "attachment"
            or not kind.startswith("text/")
        ):
            if content not in data:
                yield f"the file {leaf.get_filename()} of type {kind}"
        elif kind == "text/html" and not first.strip():
            yield "no text from the HTML"
        elif kind == "text/plain":
            try:
                text = content.decode(leaf.get_content_charset("ascii"))
            except LookupError, ValueError:
                text = max(re.findall(r"[ -~]*", content.decode("latin-1")), key=len)
            if letters(text) not in letters(first):
                yield f"the text {text[:60]!r}"


# Python ends their headers at a stray line, and takes the other fields for text.
STRAY_LINES = ("plain_emails--raw_email_incorrect_header.eml", "rfc2822--example13.eml")


def test_all_sample_mails():
    faults, messages = {}, []
    for path in sorted(shared("samples/mail").rglob("*.eml")):
        message = send_whole(path.read_bytes(), audience="people")
        messages.append(message)
        original = email.message_from_bytes(path.read_bytes())
        if path.name in STRAY_LINES:
            original = email.message_from_bytes(b"\r\n" + path.read_bytes().partition(b"\r\n\r\n")[2])
        if found := list(faults_in(original, ipm_of(message).body)):
            faults[path.name] = found
    assert faults == {}
    assert len(messages) == 204
    assert_dissected(messages)


@pytest.mark.parametrize("profile", FORMS, ids=str)
@pytest.mark.parametrize("entity", [b"\r\n", part("text/plain", b" \r\n"), part("text/html", b"")])
def test_a_mail_without_text_or_files_says_so(entity, profile):
    assert [words_in(each) for each in body(entity, **profile)] == ["[This message has no text.]\r\n"]
