"""ATS messages as mail. The numbers in the names are clauses of ICAO Doc 9880 Part IIB."""

import email
import email.policy
from datetime import datetime, timedelta, timezone

import pytest
from msgspec.structs import replace

from tests.support import mixer
from tests.support.amhs import CONTEXT, DUTY, HEADER, HONG_KONG, LONDON, PLAN, message, name, sent, xf
from tests.support.environment import shared
from x400milter.x400.charset import iso2022
from x400milter.x400.common import ORName
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import Recipient
from x400milter.x400.p2 import ipm_extensions as known
from x400milter.x400.p2.body import FileTransfer, GeneralText, IA5Text
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import Notifications, ORDescriptor, RecipientSpecifier
from x400milter.x400.p2.ipn import IPN, Receipt

NO_RECEIPTS = replace(CONTEXT, read_receipts=False)


def as_mail(apdu, context=CONTEXT):
    return email.message_from_bytes(
        mixer.delivered(apdu, context=context).content, policy=email.policy.default
    )


def fields(mail):
    return mail["X-ATS-Priority"], mail["X-ATS-Filing-Time"], mail["X-ATS-OHI"]


def recipient(**members):
    return (RecipientSpecifier(ORDescriptor(name(HONG_KONG)), **members),)


@pytest.mark.parametrize("form", ["basic", "ihe"])
@pytest.mark.parametrize("context", [CONTEXT, mixer.CONTEXT], ids=["tables", "none"])
def test_either_form_whatever_the_profile(form, context):
    mail = as_mail(decode_apdu(shared(f"samples/amhs/amhs-{form}.p1").read_bytes()), context)
    assert fields(mail) == ("GG", "200830", "TEST 1")
    assert mail["Subject"] == "GG 200830 RPLLYNYX TEST TEXT"
    assert mail.get_content().splitlines() == ["TEST TEXT"]
    assert (mail["Discarded-X400-IPMS-Extensions"], mail["X-ATS-Warning"]) == (None, None)
    assert (mail["From"] == "RPLLYNYX@aftn.example") == (context is CONTEXT)


def test_the_extensions_win_4_5_2_2_5_1_in_utc_4_5_2_2_7_and_the_ohi_too_4_5_2_2_8():
    filed = datetime(2024, 5, 1, 1, 30, tzinfo=timezone(timedelta(hours=8)))
    heading = {
        "primary_recipients": recipient(extensions=(known.PRECEDENCE.make(71),)),
        "extensions": (
            known.AUTHORIZATION_TIME.make(filed),
            known.ORIGINATORS_REFERENCE.make("NEW\r\nBcc: x"),
        ),
    }
    mail = as_mail(message((IA5Text(HEADER.replace(b"\x02", b"OHI: OLD\r\n\x02") + b"TEXT"),), heading))
    assert fields(mail)[:2] == ("DD", "301730")
    assert (mail["X-ATS-OHI"][:3], mail["Bcc"], mail.get_content().strip()) == ("NEW", None, "TEXT")


def test_a_precedence_under_another_policy_does_not_count_4_5_2_1_5_1():
    heading = {
        "primary_recipients": recipient(extensions=(known.PRECEDENCE.make(107),)),
        "extensions": (known.PRECEDENCE_POLICY.make("1.2.3"),),
    }
    assert as_mail(message(heading=heading))["X-ATS-Priority"] == "FF"
    assert as_mail(message((IA5Text(b"TEXT"),), heading))["X-ATS-Priority"] is None


def test_an_empty_ohi_4_5_2_1_5_2():
    mail = as_mail(message((IA5Text(HEADER.replace(b"\x02", b"OHI: \r\n\x02") + PLAN),)))
    assert fields(mail) == ("FF", "060708", None)
    assert mail["Subject"] == "FF 060708 EGLLZPZX (FPL-BAW123-IS -A320/M-SDFG/S -EGLL0900)"


def test_general_text_4_5_2_1_4():
    mail = as_mail(message((GeneralText(*iso2022.encode(f"{HEADER.decode()}ZÜRICH")),)))
    assert (mail["Subject"], mail.get_content().strip()) == ("FF 060708 EGLLZPZX ZÜRICH", "ZÜRICH")


def test_a_file_is_named_in_the_subject():
    mail = as_mail(message((IA5Text(HEADER), FileTransfer(data=b"\x1f\x8b", pathname=(b"A.xml.gz",)))))
    assert mail["Subject"] == "FF 060708 EGLLZPZX A.xml.gz"
    assert [one.get_content() for one in mail.walk() if one.get_filename()] == [b"\x1f\x8b"]


def test_only_ss_asks_for_a_receipt_4_5_2_3_3_1():
    assert (
        as_mail(sent("X-ATS-Priority: SS", sender=DUTY), NO_RECEIPTS)["Disposition-Notification-To"] == DUTY
    )
    asking = {"primary_recipients": recipient(notifications=Notifications(3))}
    assert as_mail(message(heading=asking))["Disposition-Notification-To"] is None


def test_a_faulty_ss_is_shown_and_not_refused_4_5_2_3_3():
    mail = as_mail(message((IA5Text(HEADER.replace(b"FF", b"SS") + b"MAYDAY"),)))
    assert mail.get_all("X-ATS-Warning") == [
        "this SS message asks for no acknowledgement",
        "this SS message was not sent as urgent",
    ]


def test_an_originator_that_does_not_map_back_is_shown_4_5_2_2_6_1():
    mail = as_mail(message(originator=ORName(xf("EGLLZPZX", "OTHER"))))
    assert mail["From"] == LONDON
    assert "/PRMD=OTHER/" in mail["X-ATS-Warning"]


def test_a_carried_field_cannot_raise_the_priority():
    assert as_mail(message(heading={"carried": ["X-ATS-Priority: SS"]})).get_all("X-ATS-Priority") == ["FF"]


def test_another_gateway_s_mail_comes_back_whole():
    mail = as_mail(mixer.sent("Subject: s", body=HEADER + PLAN), mixer.CONTEXT)
    assert (mail["Subject"], mail.get_payload(decode=True)) == ("s", HEADER + PLAN)


def test_a_receipt_is_an_mdn_for_the_mail_that_was_sent_4_4_3_3_3():
    subject = mixer.ipm_of(
        sent("Message-ID: <1@a.example>\nX-ATS-Priority: SS", sender=DUTY)
    ).heading.this_ipm
    ipn = IPN(subject_ipm=subject, outcome=Receipt(mixer.NOW), originator=ORDescriptor(name(HONG_KONG)))
    mail = as_mail(message(content=encode_content(ipn), recipients=(Recipient(name(DUTY), 1),)), NO_RECEIPTS)
    report = mail.get_payload(1).get_payload(0)
    assert report["Original-Message-ID"].strip() == "<1@a.example>"
    assert report["Final-Recipient"].endswith(HONG_KONG)
    assert report["Disposition"].startswith("manual-action")


def test_an_acknowledgement_need_not_ask_for_one_4_5_2_3_3_a():
    body = (IA5Text(HEADER.replace(b"FF", b"SS") + b"R 060708 VHHHYNYX"),)
    mail = as_mail(message(body, {"subject": "AFTN service information"}))
    assert mail.get_all("X-ATS-Warning") == ["this SS message was not sent as urgent"]


def test_a_teleprinter_s_line_ends_and_ending_are_not_shown():
    text = IA5Text(HEADER + PLAN.replace(b"\r\n", b"\r\r\n") + b"\x0b\x03")
    assert mixer.delivered(message((text,)), context=CONTEXT).content.endswith(b"\r\n\r\n" + PLAN)
