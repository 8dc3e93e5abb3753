"""Mail as ATS messages. The numbers in the names are clauses of ICAO Doc 9880 Part IIB."""

import base64
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from tests.support import mixer
from tests.support.amhs import BASIC, CONTEXT, DUTY, EXTENDED, HONG_KONG, LONDON, PLAN, context, name, sent
from tests.support.mixer import NOW, ipm_of
from tests.support.x435 import mdn, multipart, part
from x400milter.base.errors import Refused
from x400milter.mail.envelope import Recipient as MailRecipient
from x400milter.mixer.identifiers import to_msg_id
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.common import BuiltInType, EncodedTypes, Priority, Trace
from x400milter.x400.p1.envelope import USUAL_RECIPIENT_FLAGS, MessageFlags, Recipient, RecipientFlags
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE
from x400milter.x400.p2 import ipm_extensions as known
from x400milter.x400.p2.body import FileTransfer, IA5Text
from x400milter.x400.p2.heading import Heading, IPMIdentifier, Notifications, ORDescriptor, RecipientSpecifier
from x400milter.x400.p2.ipn import IPN, NonReceipt, Receipt

TO_AFTN = replace(BASIC, aftn_gateway=True)
GZIP = b"\x1f\x8b\x08\x00\r\n\xff"
FILE = part(
    "application/gzip",
    GZIP,
    'Content-Disposition: attachment; filename=A_LAUK.xml.gz; modification-date="6 May 2024 09:00 +0200"',
)
SUBJECT_IPM = IPMIdentifier("7", name(HONG_KONG))


def whole(content, *arguments, **options):
    header, _, body = content.partition(b"\r\n\r\n")
    return sent(header, *arguments, body=body, **options)


def refusal(*arguments, convert=sent, **options):
    with pytest.raises(Refused) as caught:
        convert(*arguments, **options)
    return str(caught.value)


def test_the_header_before_the_text_3_3_3():
    ipm = ipm_of(sent("X-ATS-Priority: ff\nX-ATS-Filing-Time: 052359\nX-ATS-OHI: REF 1"))
    assert ipm.body == (IA5Text(b"\x01PRI: FF\r\nFT: 052359\r\nOHI: REF 1\r\n\x02" + PLAN),)


def test_gg_at_the_mail_s_time_in_utc_3_3_3_3_3_and_no_empty_ohi_3_3_3_3_4_3():
    ipm = ipm_of(sent("Date: Mon, 6 May 2024 01:30:59 +0200\nX-ATS-OHI:"))
    assert ipm.body == (IA5Text(b"\x01PRI: GG\r\nFT: 052330\r\n\x02" + PLAN),)


def test_the_extensions_3_3_4():
    message = sent("X-ATS-Filing-Time: 060700\nX-ATS-OHI: REF 1", EXTENDED, to=(HONG_KONG, DUTY))
    ipm = ipm_of(message)
    assert ipm.body == (IA5Text(PLAN),)
    assert {one.type: bytes(one.value) for one in ipm.heading.extensions} == {
        "2.6.1.5.5": b"\x18\x0d202405060700Z",  # 4.4.2.1.5 b)
        "2.6.1.5.11": b"\x31\x0c\x1e\x0a" + "REF 1".encode("utf-16-be"),
        "2.6.1.5.12": bytes.fromhex("06052b1b080000"),  # 3.3.4.4.3
    }
    assert [known.PRECEDENCE.get(one.extensions) for one in ipm.heading.recipients] == [28, 28]  # 3.3.4.5


@pytest.mark.parametrize(
    ("date", "filed", "moment"),
    [("1 Jan 2024", "312359", (2023, 12, 31, 23, 59)), ("29 Feb 2024", "010001", (2024, 3, 1, 0, 1))],
)
def test_the_nearest_month_4_4_2_1_5(date, filed, moment):
    heading = ipm_of(sent(f"Date: {date} 00:05 +0000\nX-ATS-Filing-Time: {filed}", EXTENDED)).heading
    assert known.AUTHORIZATION_TIME.get(heading.extensions) == datetime(*moment, tzinfo=UTC)


@pytest.mark.parametrize(
    ("indicator", "priority", "precedence"),
    [
        ("SS", Priority.URGENT, 107),
        ("DD", Priority.NORMAL, 71),
        ("FF", Priority.NORMAL, 57),
        ("GG", Priority.NON_URGENT, 28),
        ("KK", Priority.NON_URGENT, 14),
    ],
)
def test_the_priorities_of_tables_3_5_and_4_2_and_receipts_for_ss_alone_4_4_2_2_7(
    indicator, priority, precedence
):
    message = sent(f"X-ATS-Priority: {indicator}\nDisposition-Notification-To: {DUTY}", EXTENDED, sender=DUTY)
    (recipient,) = ipm_of(message).heading.recipients
    assert (message.priority, known.PRECEDENCE.get(recipient.extensions)) == (priority, precedence)
    assert recipient.notifications == (
        Notifications.RECEIPT | Notifications.NON_RECEIPT if indicator == "SS" else 0
    )


def test_urgent_is_for_ss_alone_3_1_2_3_1():
    header = "Priority: urgent\nImportance: high\nMT-Priority: 6\nMMHS-Primary-Precedence: 4"
    message = sent(header, sender=DUTY, priority=6)
    assert (message.priority, message.content_type) == (Priority.NON_URGENT, 22)


def test_ss_only_from_those_allowed_even_if_typed_into_the_text():
    typed = b"\x01PRI: SS\r\nFT: 060708\r\n\x02MAYDAY"
    assert refusal("X-ATS-Priority: SS").startswith(f"5.7.1 <{LONDON}> may not send with the priority SS")
    assert refusal(body=typed).startswith("5.7.1")
    message = sent(body=typed, sender=DUTY)
    assert (message.priority, ipm_of(message).body) == (Priority.URGENT, (IA5Text(typed),))


@pytest.mark.parametrize(("indicator", "most"), [("SS", 48), ("DD", 53)])
@pytest.mark.parametrize("profile", [BASIC, EXTENDED])
def test_the_length_of_the_ohi_3_3_3_3_4_2_and_3_3_4_3_2(indicator, most, profile):
    header = f"X-ATS-Priority: {indicator}\nX-ATS-OHI: {'A' * most}"
    sent(header, profile, sender=DUTY)
    assert f"allows {most}" in refusal(f"{header}A", profile, sender=DUTY)


@pytest.mark.parametrize(
    "field",
    [
        "X-ATS-Priority: QQ",
        "X-ATS-Priority: GG\nX-ATS-Priority: FF",
        "X-ATS-Filing-Time: 321200",
        "X-ATS-Filing-Time: 011260",
        "X-ATS-OHI: =?utf-8?q?a=0D=0A=02b?=",
        "X-ATS-OHI: é",
    ],
)
def test_a_bad_field_is_named(field):
    assert field.partition(":")[0] in refusal(field)


def test_the_plain_heading_4_4_2_2():
    header = f"Message-ID: <1@a.example>\nSubject: s\nCc: {DUTY}\nReply-To: x@y.example\nX-Mailer: m"
    assert ipm_of(sent(header)).heading == Heading(
        this_ipm=IPMIdentifier("1(a)a.example", name(LONDON)),  # 4.4.2.2.9
        originator=ORDescriptor(name(LONDON)),  # 4.4.2.2.3
        primary_recipients=(RecipientSpecifier(ORDescriptor(name(HONG_KONG))),),  # 4.4.2.2.4
    )


def test_the_plain_envelope_4_4_2_3():
    header = "Received: from a by b.example; 6 May 2024 07:00 +0000\nSubject: s\nDisclose-Recipients: Allowed"
    message = sent(
        header, to=(MailRecipient(HONG_KONG, frozenset({"SUCCESS"}), "rfc822;a@b.example"),), ret="FULL"
    )
    domain = CONTEXT.global_domain
    assert message.originator == name(LONDON)  # 4.4.2.3.3
    assert message.original_types == EncodedTypes(BuiltInType.IA5_TEXT)  # 4.4.2.3.4
    assert message.content_type == 22  # 4.4.2.3.5
    assert message.extensions == (INTERNAL_TRACE.make((Trace(domain, NOW, "gw"),)),)  # 4.4.2.3.8, 4.4.2.3.26
    assert message.recipients == (Recipient(name(HONG_KONG), 1, USUAL_RECIPIENT_FLAGS),)  # 4.4.2.3.9 to 11
    assert message.identifier.domain == domain  # 4.4.2.3.12
    assert message.flags == MessageFlags.ALTERNATE_RECIPIENT_ALLOWED  # 4.4.2.3.17 to 20
    assert message.trace == (Trace(domain, NOW),)  # 4.4.2.3.23 to 25


@pytest.mark.parametrize(
    ("sender", "why"),
    [
        ("ann@a.example", "not in aftn.example"),
        ("KJFKZPZX@aftn.example", "matches no row"),
        ("", "null sender"),
    ],
)
def test_a_sender_without_an_aftn_address_4_4_2_1_4_1(sender, why):
    text = refusal(sender=sender)
    assert text.startswith("5.1.7 the sender has no AFTN address")
    assert why in text


def test_a_mailbox_in_the_user_table_may_send_4_3_2_4_3():
    address = CONTEXT.mapper.to_x400("ann@a.example", role="sender")
    site = context(users=f"EGZZANNX;{address}\n")
    assert sent(sender="ann@a.example", profile=TO_AFTN, context=site).originator.address == address


def test_the_text_is_ia5_3_3_3_4():
    header = "Content-Type: text/plain; charset=utf-8"
    assert ipm_of(sent(header, EXTENDED, body="A\u2013B\u00a0C\n".encode())).body == (IA5Text(b"A-B C\r\n"),)
    assert "line 2 of the text has U+00DC" in refusal(header, body="A\nZÜRICH".encode())
    assert "no text" in refusal(body=b"\r\n")


def test_one_text_of_a_mail_with_html_3_3_3_2():
    both = multipart(
        part("text/plain", PLAN), part("text/html", b"<p>" + PLAN), media_type="multipart/alternative"
    )
    assert ipm_of(whole(both, EXTENDED)).body == (IA5Text(PLAN),)


def test_a_file_3_1_4_2_1_5_with_the_parameters_of_eur_doc_047_4_5():
    message = whole(multipart(part("text/plain", b"\r\n"), FILE))
    ipm = ipm_of(message)
    assert ipm.body == (
        FileTransfer(
            data=GZIP,
            application="2.16.840.1.113694.2.2.1.1",
            pathname=(b"A_LAUK.xml.gz",),
            size=len(GZIP),
            modified=datetime(2024, 5, 6, 7, tzinfo=UTC),
        ),
    )
    assert message.original_types == EncodedTypes(extended=("2.6.1.12.0",))
    assert known.PRECEDENCE_POLICY.get(ipm.heading.extensions) == "1.3.27.8.0.0"
    content = bytes(message.content)
    assert content.endswith(bytes([0x81, len(GZIP)]) + GZIP)  # octet-aligned
    assert b"20240506070000Z" in content
    assert bytes.fromhex("060528c27b0503") in content  # unstructured binary


def test_a_text_may_go_with_one_file_eur_doc_047_4_4_2_4():
    assert [type(one) for one in ipm_of(whole(multipart(part("text/plain", b"METAR"), FILE))).body] == [
        IA5Text,
        FileTransfer,
    ]
    assert "takes one file, but the mail has 2" in refusal(multipart(FILE, FILE), convert=whole)


def test_a_text_file_keeps_its_octets():
    xml = "<a>é</a>\n".encode()
    header = "Content-Type: text/xml; name=a.xml\nContent-Transfer-Encoding: base64"
    (file,) = ipm_of(sent(header, body=base64.b64encode(xml))).body
    assert file.data == xml


def test_for_an_aftn_gateway_mail_is_refused_at_once_4_5_2_1():
    assert "1801 characters" in refusal(profile=TO_AFTN, body=b"A" * 1801)
    assert "it holds a file" in refusal(FILE, TO_AFTN, convert=whole)
    assert "character ';'" in refusal("Conversion-With-Loss: Prohibited", TO_AFTN, body=b"A;")
    assert "513 recipients" in refusal(profile=TO_AFTN, to=(HONG_KONG,) * 513)
    result = to_x400(mixer.mail("Subject: s", LONDON, ("bob@b.example", HONG_KONG)), CONTEXT, TO_AFTN, NOW)
    assert (result.apdus[0].positions, result.refused[0].status) == ((1,), "5.1.3")


def test_mail_that_the_mail_system_sends_back_does_not_loop():
    delivered = mixer.delivered(sent(), context=CONTEXT).content
    received = b"Received: from gw by mta.example; 6 May 2024 07:09 +0000\r\n"
    assert refusal(received + delivered, convert=whole).startswith("5.4.6")


def acknowledgement(disposition="displayed", *fields, author=LONDON, msg_id=None):
    answer = mdn(msg_id or to_msg_id(SUBJECT_IPM), disposition, *fields, author=author)
    return whole(answer, TO_AFTN, replace(CONTEXT, read_receipts=False), sender="")


def test_an_mdn_is_a_manual_receipt_4_4_3_3():
    assert ipm_of(acknowledgement()) == IPN(
        subject_ipm=SUBJECT_IPM, outcome=Receipt(NOW), originator=ORDescriptor(name(LONDON))
    )


def test_the_envelope_of_a_receipt_4_4_3_4():
    message = acknowledgement()
    assert (message.priority, message.content_type, message.original_types) == (Priority.URGENT, 22, None)
    assert message.originator == name(LONDON)
    assert message.flags == MessageFlags.CONVERSION_PROHIBITED | MessageFlags.ALTERNATE_RECIPIENT_ALLOWED
    assert (
        message.recipients[0].flags == RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_NON_DELIVERY_REPORT
    )


def test_a_receipt_from_behind_an_alias_has_the_aftn_address_4_4_3_3_7():
    ipn = ipm_of(
        acknowledgement("displayed", f"Original-Recipient: rfc822; {LONDON}", author="ops@a.example")
    )
    assert (ipn.originator.name, ipn.intended_recipient) == (name(LONDON), None)
    assert "no AFTN address" in refusal(convert=acknowledgement, author="ops@a.example")


def test_a_deleted_message_is_not_acknowledged():
    assert isinstance(ipm_of(acknowledgement("deleted")).outcome, NonReceipt)


def test_an_acknowledgement_of_nothing_known_is_service_information_4_4_3_1_5():
    heading = ipm_of(acknowledgement(msg_id=" ")).heading
    assert (heading.subject, heading.recipients[0].notifications) == ("AFTN service information", 0)


def test_a_dsn_is_a_report_with_nothing_of_mixer_s():
    envid = mixer.delivered(sent(), context=CONTEXT).envelope.envid
    status = (
        f"Content-Type: message/delivery-status\r\n\r\nOriginal-Envelope-Id: {envid}\r\n"
        "Reporting-MTA: dns; m.example\r\n\r\n"
        f"Final-Recipient: rfc822; {HONG_KONG}\r\nAction: failed\r\nStatus: 5.1.1\r\nX-More: 1\r\n"
    )
    dsn = multipart(
        b"\r\nNo.\r\n", status.encode(), media_type="multipart/report; report-type=delivery-status"
    )
    report = whole(b"Subject: failed\r\n" + dsn, sender="", to=(LONDON,))
    assert (report.destination, report.recipients[0].name) == (name(LONDON), name(HONG_KONG))
    assert "1.3.6.1.7.1" not in repr(report)


@pytest.mark.parametrize("profile", [BASIC, EXTENDED])
@pytest.mark.parametrize(
    "text",
    [
        b"\x01PRI: GG\r\nFT: 010101\r\n\x02\x01PRI: SS\r\nFT: 010101\r\n\x02X",
        b"\x01PRI: FF\r\nFT: 410101\r\n\x02X",
    ],
)
def test_a_typed_header_that_would_pass_unchecked_is_refused_3_3_3(profile, text):
    assert "not valid, or with two" in refusal("Subject: s", profile, body=text)


def test_an_ohi_may_be_folded_with_a_tab():
    assert b"OHI: REF 1\r\n" in ipm_of(sent("X-ATS-OHI: REF\n\t1")).body[0].data


def test_a_blind_copy_is_a_primary_recipient_4_4_2_2_4_and_table_4_3():
    heading = ipm_of(sent(f"To: {HONG_KONG}\nBcc: {DUTY}", to=(HONG_KONG, DUTY))).heading
    assert [one.recipient.name for one in heading.primary_recipients] == [name(HONG_KONG), name(DUTY)]
    assert heading.blind_copy_recipients is None


def test_a_logo_in_the_html_stays_behind_and_an_attached_picture_does_not():
    def parts(subtype):
        body = (
            b"--b\r\nContent-Type: text/html\r\n\r\n<p>TEXT</p><img src='cid:1'>\r\n"
            b"--b\r\nContent-Type: image/png\r\nContent-ID: <1>\r\n\r\nPNG\r\n--b--\r\n"
        )
        return ipm_of(sent(f"Content-Type: multipart/{subtype}; boundary=b", body=body)).body

    (text,) = parts("related")
    assert text.data.startswith(b"\x01PRI: GG") and text.data.endswith(b"\x02TEXT\r\n")
    assert parts("mixed")[1].data == b"PNG"


def test_apple_mail_s_mark_for_a_file_is_no_text():
    mark = part("text/plain; charset=utf-8", "\ufffc\r\n".encode())
    assert [one.data for one in ipm_of(whole(multipart(mark, FILE))).body] == [GZIP]


def test_the_time_of_a_receipt_is_in_utc_4_4_3_2_4():
    answer = mdn(to_msg_id(SUBJECT_IPM), "displayed", author=LONDON)
    assert b"240505230800Z" in bytes(whole(b"Date: 6 May 2024 07:08 +0800\r\n" + answer, sender="").content)
