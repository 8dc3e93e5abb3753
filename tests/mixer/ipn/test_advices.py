import pytest

from tests.support.mixer import message
from tests.support.reports import mail_for
from tests.support.wireshark import assert_dissected
from x400milter.asn1 import ber
from x400milter.x400.common import Extension
from x400milter.x400.p2.body import BilaterallyDefined, IA5Text, OtherBasicPart, Teletex
from x400milter.x400.p2.content import encode_body_part, encode_content
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.p2.ipn import IPN, OtherNotification
from x400milter.x400.p2.ipn_advices import ABSENCE, CHANGE_OF_ADDRESS

TIME = b"270104080000Z"
COUNTRY_AND_ADMD = b"\x61\x04\x13\x02TC\x62\x05\x13\x03BTT"
NEW_NAME = ber.tlv(0x60, ber.tlv(ber.SEQUENCE, COUNTRY_AND_ADMD, b"\x83\x06Widget\xa5\x05\x80\x03New"))


def advice(kind, *members):
    outcome = OtherNotification((Extension(kind, ber.tlv(ber.SEQUENCE, *members)),))
    return message(encode_content(IPN(subject_ipm=IPMIdentifier("1(a)a.example"), outcome=outcome)))


@pytest.mark.parametrize("standard", ["1988", "rfc1327", "rfc1148"])
def test_an_absence_with_its_words_and_its_date(standard):
    note = encode_body_part(IA5Text(b"Away until 4 January; ask Cy.\r\n"))
    _, mail = mail_for(advice(ABSENCE, note, ber.tlv(0x17, TIME)), standard=standard)
    lines = mail.get_content().splitlines()
    assert "Away until 4 January; ask Cy." in lines
    assert "The recipient is absent until Mon, 4 Jan 2027 08:00:00 +0000." in lines
    assert (mail["References"], mail["Auto-Submitted"]) == ("<1@a.example>", "auto-replied")
    assert "Discarded-X400-IPMS-Extensions" not in mail


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ([ber.tlv(0x17, TIME)], "absent until Mon, 4 Jan 2027"),
        ([encode_body_part(Teletex((b"Zur\xc8uck im Mai",)))], "Zurück im Mai"),
        ([], "The recipient is absent."),
    ],
)
def test_each_member_of_an_absence_is_optional(members, words):
    assert words in mail_for(advice(ABSENCE, *members))[1].get_content()


@pytest.mark.parametrize("standard", ["1988", "rfc1327", "rfc1148"])
def test_a_note_that_is_not_text_is_attached(standard):
    _, mail = mail_for(advice(ABSENCE, encode_body_part(BilaterallyDefined(b"\0\xff"))), standard=standard)
    text, note = mail.get_payload()
    assert ("note is attached" in text.get_content(), note.get_content()) == (True, b"\0\xff")


def test_a_note_that_is_rejected_does_not_cost_the_advice():
    voice = encode_body_part(OtherBasicPart(2, ber.tlv(0xA2, ber.tlv(ber.SET), b"\x03\x01\x00")))
    assert "cannot be converted" in mail_for(advice(ABSENCE, voice), unmappable="reject")[1].get_content()


def test_a_change_of_address():
    apdu = advice(CHANGE_OF_ADDRESS, ber.tlv(0xA0, NEW_NAME, ber.tlv(0x80, b"Jo New")), ber.tlv(0x81, TIME))
    assert_dissected([apdu])
    _, mail = mail_for(apdu)
    assert mail["Subject"].endswith("(change of address)")
    assert mail.get_content().splitlines()[-3:] == [
        "The recipient has a new address:",
        "  Jo New <New@Widget.COM>",
        "from Mon, 4 Jan 2027 08:00:00 +0000",
    ]


def test_a_malformed_advice_is_listed_as_discarded():
    _, mail = mail_for(advice(CHANGE_OF_ADDRESS))
    assert mail["Discarded-X400-IPMS-Extensions"] == "(2)(6)(1)(19)(1)"
