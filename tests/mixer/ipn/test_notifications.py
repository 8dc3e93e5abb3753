"""Which mail becomes a report or a notification, and what the entry points do with those."""

from msgspec.structs import replace

from tests.support.mixer import CONTEXT, NOW, delivered, ipm_of, message, name, sent
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.p1.envelope import Message, RecipientFlags
from x400milter.x400.p1.report import NonDelivery, Report, ReportedRecipient
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import IPMIdentifier, ORDescriptor
from x400milter.x400.p2.ipn import IPN, Receipt

RECEIPT = IPN(
    subject_ipm=IPMIdentifier("1(a)smtp.example"),
    outcome=Receipt(NOW),
    originator=ORDescriptor(name("Joe.Bloggs@x88.example")),
)


def report_on(subject):
    (recipient,) = subject.recipients
    failed = ReportedRecipient(
        name=recipient.name, number=1, flags=recipient.flags, arrival=NOW, outcome=NonDelivery(1, 0)
    )
    return Report(
        identifier=subject.identifier,
        destination=subject.originator,
        trace=subject.trace,
        subject_identifier=subject.identifier,
        recipients=(failed,),
    )


def sent_again(mail, **options):
    header, _, body = mail.content.partition(b"\r\n\r\n")
    return sent(header, body=body, **options)


def test_the_failure_of_mail_with_a_null_sender_is_told_to_nobody():
    result = to_mail(report_on(sent("Subject: x", sender="")), CONTEXT, DEFAULT_PROFILE, NOW)
    assert (result.mail, result.positions) == (None, (0,))


def test_a_dsn_becomes_a_report_only_with_a_null_sender():
    dsn = delivered(report_on(sent("Subject: x")))
    assert (dsn.envelope.sender, dsn.envelope.recipients[0].address) == ("", "alice@smtp.example")
    assert isinstance(sent_again(dsn, sender=""), Report)
    assert isinstance(sent_again(dsn), Message)


def test_a_receipt_goes_to_mail_and_back_and_asks_for_no_report():
    mdn = delivered(message(encode_content(RECEIPT)))
    assert mdn.envelope.sender == ""
    back = sent_again(mdn, sender="")
    assert (ipm_of(back).subject_ipm, back.originator) == (RECEIPT.subject_ipm, RECEIPT.originator.name)
    assert RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT not in back.recipients[0].flags


def test_without_read_receipts_a_notification_is_ordinary_mail():
    mail = delivered(message(encode_content(RECEIPT)), context=replace(CONTEXT, read_receipts=False))
    assert mail.envelope.sender == "Joe.Bloggs@x88.example"
