"""What the far side sees of a header."""

import pytest

from tests.support.bodies import deliver, read, receive, send
from tests.support.mixer import TEXT, content, field_list, header_of, ipm_of, message, sent, values
from x400milter.asn1 import ber
from x400milter.x400.address.model import ORAddress, UnknownAttribute
from x400milter.x400.common import Extension, ORName
from x400milter.x400.p2.heading import ORDescriptor
from x400milter.x400.p2.ipm_extensions import AUTO_SUBMITTED, LANGUAGES
from x400milter.x400.p772 import military_extensions as mm


def test_subjects_and_names_are_transliterated_and_come_back():
    x400 = sent("From: Иван Петров <ivan@smtp.example>\nSubject: Rechnung 500 €")
    heading = ipm_of(x400).heading
    assert (heading.subject, heading.originator.free_form_name) == ("Rechnung 500 EUR", "Ivan Petrov")
    back = header_of(x400)
    assert (back.get("Subject").text, back.get("From").text[:11]) == ("Rechnung 500 €", "Иван Петров")


@pytest.mark.parametrize("subject", [b"5 \x80 \x93x\x94", b"=?iso-8859-1?q?5_=80_=93x=94?="])
def test_a_subject_from_windows_keeps_its_euro_sign(subject):
    assert ipm_of(send(b"Subject: " + subject + b"\r\n\r\n")).heading.subject == '5 EUR "x"'


def test_an_original_still_comes_back_from_a_gateway_that_wrote_question_marks():
    ipm = content(["X-MIXER-Original-Subject: =?utf-8?q?500_=E2=82=AC?="], subject="500 ?")
    assert header_of(message(ipm)).get("Subject").text == "500 €"


@pytest.mark.parametrize("name", ["DKIM-Signature", "dkim-signature", "ARC-Seal"])
def test_a_broken_signature_is_set_aside_in_both_directions(name):
    assert field_list(sent(f"{name}: v=1")) == (f"X-MIXER-Carried-{name}: v=1",)
    header = header_of(message(content([f"{name}: v=1"])))
    assert (values(header, name), values(header, f"X-MIXER-Carried-{name}")) == ([], ["v=1"])


def test_auto_forwarded_travels_in_the_field_list():
    assert field_list(sent("Autosubmitted: auto-forwarded")) == ("Autosubmitted: auto-forwarded",)
    forwarded = receive(TEXT, extensions=(Extension(AUTO_SUBMITTED.type, b"\x0a\x01\x03"),))
    again = sent(forwarded.as_bytes().partition(b"\n\n")[0])
    assert values(header_of(again), "Autosubmitted") == ["auto-forwarded"]


@pytest.mark.parametrize("line", ["Expires: Sun, 27 Dec 2026 05:00:00 +0100", "Sensitivity: Private"])
def test_a_carried_value_counts_where_the_heading_has_none(line):
    name, value = line.split(": ")
    assert values(header_of(message(content([line]))), name) == [value]


def test_a_value_that_was_set_aside_needlessly_is_mapped():
    back = read(deliver(send(b"X-MIXER-Carried-Expires: Sun, 27 Dec 2026 05:00:00 +0100\r\n\r\ntext\r\n")))
    assert (back["Expires"], back["X-MIXER-Carried-Expires"]) == ("Sun, 27 Dec 2026 05:00:00 +0100", None)


def test_rfc_1327_has_languages_without_countries():
    languages = Extension(LANGUAGES.type, ber.tlv(ber.SET, b"\x13\x05en GB", b"\x13\x02fr"))
    assert receive(TEXT, extensions=(languages,), standard="rfc1327").get_all("Language") == ["en", "fr"]


@pytest.mark.parametrize("euro", ["?", "EUR"])
@pytest.mark.parametrize(
    ("name", "extension"),
    [
        ("MMHS-Originator-Reference", mm.ORIGINATOR_REFERENCE.make),
        ("MMHS-Handling-Instructions", lambda text: mm.HANDLING_INSTRUCTIONS.make((text,))),
        (
            "MMHS-Other-Recipients-Indicator-To",
            lambda text: mm.OTHER_RECIPIENTS.make((mm.OtherRecipient(text, False),)),
        ),
    ],
)
def test_a_military_original_comes_back_with_or_without_transliteration(name, extension, euro):
    carried = [f"X-MIXER-Original-{name}: =?utf-8?q?caf=C3=A9_=E2=82=AC?="]
    ipm = content(carried, extensions=(extension(f"cafe {euro}"),))
    assert header_of(message(ipm)).get(name).text == "café €"


def test_a_universal_name_is_shown_to_the_reader():
    surname, given = (ber.tlv(0x1E, text.encode("utf-16-be")) for text in ("Müller", "Jörg"))
    universal = UnknownAttribute(26, ber.tlv(ber.SET, ber.tlv(0xA0, surname), ber.tlv(0xA1, given)))
    address = ORAddress(
        country="GB", admd=" ", prmd="x88", organization="acme", unknown_attributes=(universal,)
    )
    mail = read(deliver(message(content(originator=ORDescriptor(ORName(address))))))
    assert mail["From"].addresses[0].display_name == "Jörg Müller"
