import email
import re

import pytest

from tests.support.environment import shared
from tests.support.reports import CONTEXT, apdus_for, mail_for
from tests.support.wireshark import assert_dissected
from tests.support.x400_values import SMALL_MESSAGE
from x400milter.base.profile import Profile
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.common import GlobalDomain, MTSIdentifier
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p1.mts_extensions import DSN_FIELD_LIST, DSN_HEADER_LIST
from x400milter.x400.p1.report import Delivery, NonDelivery, Report
from x400milter.x400.p2.content import decode_content
from x400milter.x400.p2.ipm import ForwardedMessage

# Every status in the samples, from the table in RFC 2156 5.1.8.4.
CODES = {
    (1, None): "4.0.0 5.0.0 5.1.0 5.1.351 5.2.0 5.5.0",
    (0, None): "4.4.1 5.4.4 5.4.312",
    (1, 0): "5.1.1",
    (1, 4): "5.2.1 5.2.2",
    (1, 5): "4.4.7",
    (1, 7): "5.2.3",
    (1, 11): "5.1.8",
    (1, 29): "5.7.1",
    (1, 46): "5.7.0",
}
OUTCOMES = {status: NonDelivery(*codes) for codes, statuses in CODES.items() for status in statuses.split()}
FAILED = "Final-Recipient: rfc822; gone@b.example\nAction: failed\nStatus: 5.1.1\n"
FROM_X400 = MTSIdentifier(GlobalDomain("TC", "BTT"), "a+b 17")


def dsn(*recipients, common="", original="Message-ID: <first@a.example>\n"):
    return (
        "From: MAILER-DAEMON@b.example\nSubject: Returned mail\nMessage-ID: <dsn@b.example>\n"
        "Date: Mon, 2 Mar 2026 10:00:00 +0000\n"
        "Content-Type: multipart/report; report-type=delivery-status; boundary=b\n\n"
        "--b\n\nSorry.\n--b\nContent-Type: message/delivery-status\n\n"
        f"Reporting-MTA: dns; mx.b.example\n{common}\n" + "\n".join(recipients) + "\n"
        f"--b\nContent-Type: message/rfc822\n\n{original}\nTen crates.\n--b--\n"
    ).encode()


def statuses_in(content):
    part = next(
        p for p in email.message_from_bytes(content).walk() if p.get_content_subtype() == "delivery-status"
    )
    return [block["Status"].split()[0] for block in part.get_payload() if block["Status"]]


@pytest.mark.parametrize("standard", ["1988", "1984"])
def test_real_dsns_become_reports_that_wireshark_passes(standard):
    files = sorted(shared("samples/mail/sisimai").glob("*.eml"))
    assert len(files) == 60
    reports = []
    for file in files:
        report, *beside = apdus_for(file.read_bytes(), standard=standard)
        wanted = [OUTCOMES[status] for status in statuses_in(file.read_bytes())]
        assert [recipient.outcome for recipient in report.recipients] == wanted, file.name
        if standard == "1984":
            (message,) = beside
            assert report.extensions == report.content_extensions == ()
            assert (report.content_type, report.returned_content, message.content_type) == (None, None, 2)
            assert b"final-recipient" in bytes(message.content).lower()
        else:
            assert report.returned_content and not beside
        reports += (report, *beside)
    assert_dissected(reports)


def test_a_failure_with_all_that_the_dsn_said():
    more = "Original-Recipient: rfc822;<alias@b.example>\nDiagnostic-Code: smtp; 550 <a_b@c> [né]\n"
    more += "Remote-MTA: x\n"
    (report,) = apdus_for(dsn(FAILED + more, common="Arrival-Date: 2 Mar 2026 09:00 +0000\n"))
    (recipient,) = report.recipients
    assert str(report.destination.address) == "/I=J/S=Doe/O=Widget/ADMD=BTT/C=TC/"
    assert (report.identifier.local[:-12], report.subject_identifier.local) == (
        "<dsn@b.example>-",
        "<first@a.example>",
    )
    names = [CONTEXT.mapper.to_mail(name.address) for name in (recipient.name, recipient.intended_name)]
    assert (names, recipient.arrival.hour) == (["gone@b.example", "alias@b.example"], 9)
    assert recipient.supplementary_information == "550 (a(u)b(a)c) (ne)"
    assert {"Status: 5.1.1", "Remote-MTA: x"} < set(DSN_FIELD_LIST.get(recipient.extensions))
    assert "Reporting-MTA: dns; mx.b.example" in DSN_FIELD_LIST.get(report.content_extensions)
    assert "Subject: Returned mail" in DSN_HEADER_LIST.get(report.content_extensions)
    text, status, original = decode_content(report.returned_content, CONTEXT.limits).body
    assert (bytes(text.data), isinstance(original, ForwardedMessage)) == (b"Sorry.", True)
    assert b"Action: failed" in bytes(status.data)


def test_with_a_sender_it_is_ordinary_mail():
    assert [type(apdu) for apdu in apdus_for(dsn(FAILED), sender="a@b.example")] == [Message]


@pytest.mark.parametrize(
    ("actions", "kinds"),
    [
        (["delivered"], {Report}),
        (["delayed"], {Message}),
        (["relayed", "expanded"], {Message}),
        (["failed", "delayed"], {Report, Message}),
    ],
)
def test_the_action_chooses_between_report_and_ipm(actions, kinds):
    apdus = apdus_for(dsn(*(FAILED.replace("failed", action) for action in actions)))
    assert ({type(apdu) for apdu in apdus}, len(apdus)) == (kinds, len(kinds))


def test_a_success_returns_no_content():
    (report,) = apdus_for(dsn(FAILED.replace("failed", "delivered")))
    assert (type(report.recipients[0].outcome), report.returned_content) == (Delivery, None)


def test_a_recipient_that_x400_cannot_name_is_told_of_in_an_ipm():
    assert [type(apdu) for apdu in apdus_for(dsn(FAILED.replace("gone@b.example", "/var/mail/x")))] == [
        Message
    ]


def test_each_destination_gets_a_report_of_its_own():
    first, second = apdus_for(dsn(FAILED), to=("a@Widget.COM", "b@Widget.COM"))
    assert first.destination != second.destination and first.identifier != second.identifier


@pytest.mark.parametrize(
    "where",
    [
        {"common": "Original-Envelope-Id: X400-MTS-Identifier: [/ADMD=BTT/C=TC/;a+b 17]\n"},
        {"common": "Original-Envelope-Id: X400-MTS-Identifier:+20[/ADMD+3DBTT/C+3DTC/;a+2Bb+2017]\n"},
        {
            "common": "Original-Envelope-Id: other\n",
            "original": "X400-MTS-Identifier:\n [/ADMD=BTT/C=TC/;a+b 17]\n",
        },
    ],
)
def test_a_bounce_of_mail_from_x400_names_its_mts_identifier(where):
    assert apdus_for(dsn(FAILED, **where))[0].subject_identifier == FROM_X400


def test_what_we_deliver_carries_its_identifier_both_ways():
    mail = to_mail(SMALL_MESSAGE, CONTEXT, Profile(), SMALL_MESSAGE.trace[0].arrival).mail
    by_envid = dsn(FAILED, common=f"Original-Envelope-Id: {mail.envelope.envid}\n")
    by_header = dsn(FAILED, original=re.split("\r\n\r\n", mail.content.decode())[0] + "\n")
    for bounce in (by_envid, by_header):
        assert apdus_for(bounce)[0].subject_identifier == SMALL_MESSAGE.identifier


def test_a_report_keeps_its_codes_through_internet_mail():
    fields = "Diagnostic-Code: x400; Reason 4 (Physical); Diagnostic 36 (Deceased)\n"
    (report,) = apdus_for(dsn(FAILED + fields + "X400-Originally-Specified-Recipient-Number: 7\n"))
    (again,) = apdus_for(mail_for(report)[1].as_bytes())
    (recipient,) = again.recipients
    assert (recipient.outcome, recipient.number, recipient.name) == (
        NonDelivery(4, 36),
        7,
        report.recipients[0].name,
    )
    assert again.subject_identifier == report.subject_identifier


def test_a_returned_part_that_the_peer_rejects_does_not_stop_the_report():
    (report,) = apdus_for(dsn(FAILED, original="Content-Type: x-odd/thing\n"), unmappable="reject")
    assert report.recipients[0].outcome == NonDelivery(1, 0)
