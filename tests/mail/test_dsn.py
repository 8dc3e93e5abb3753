import email
from datetime import UTC, datetime

import pytest

from x400milter.base.failure import Failure
from x400milter.base.limits import Limits
from x400milter.mail.dsn import DeliveryStatus, compose_dsn, read_dsn, recipient_status
from x400milter.mail.envelope import Recipient
from x400milter.mail.mime import parse
from x400milter.mail.report import split_typed

ORIGINAL = b"Subject: order\r\n\r\nten crates\r\n"


def dsn(fields):
    return parse(
        b"Content-Type: multipart/report; boundary=b\n\n--b\nContent-Type: message/delivery-status\n\n"
        + fields.encode()
        + b"\n--b--\n"
    )


def composed(recipient, action, failure=None):
    status = DeliveryStatus(
        reporting_mta="dns; gw", recipients=(recipient_status(recipient, action, failure),)
    )
    now = datetime(2026, 1, 2, tzinfo=UTC)
    return compose_dsn(
        status, postmaster="pm@gw", sender="a@b", message_id="<1@gw>", now=now, original=ORIGINAL
    )


@pytest.mark.parametrize(
    "fields",
    [
        "Reporting-MTA: dns; m\n\nFinal-Recipient: a\nAction: failed\nStatus: 5.1.1\n\n"
        "Action: delayed\nFinal-Recipient: b\nStatus: 4.4.1",
        "Reporting-MTA: dns; m\nFinal-Recipient: a\nAction: FAILED (why)\nStatus: 5.1.1 (gone)\n"
        "Final-Recipient: b\nAction: delayed\nStatus: 4.4.1",
        "\n\nreporting-mta : dns;\n m\n\n\nFinal-Recipient: a\n\nAction: failure\nDiagnostic-Code: x; 550\n"
        "5.1.1 gone\nStatus:\n \nOriginal-Recipient: b\nAction: delayed\nStatus: 4.4.1\n\n",
    ],
)
def test_sloppy_layouts_read_like_the_right_one(fields):
    status = read_dsn(dsn(fields))
    assert status.reporting_mta == "dns; m"
    assert [(one.final_recipient, one.action, one.status) for one in status.recipients] == [
        ("a", "failed", "5.1.1"),
        ("b", "delayed", "4.4.1"),
    ]


def test_without_recipients_or_with_too_many_it_is_no_dsn():
    assert read_dsn(dsn("Reporting-MTA: dns; m")) is None
    assert read_dsn(dsn("Action: failed\n" * 3), Limits(recipients=2)) is None
    assert read_dsn(parse(ORIGINAL)) is None


def test_the_email_package_reads_what_we_write():
    failure = Failure("5.1.1", "gone\r\nAction: delivered")
    mail = email.message_from_bytes(composed(Recipient("x@y", orcpt="rfc822;X@y"), "failed", failure))
    text, status, returned = mail.get_payload()
    assert mail.get_param("report-type") == "delivery-status"
    assert "Your message to x@y could not be delivered." in text.get_payload()
    recipient = status.get_payload(1)
    assert (recipient.get_all("Action"), recipient["Original-Recipient"]) == (["failed"], "rfc822;X@y")
    assert returned.get_payload(0).get_payload() == "ten crates\r\n"


def test_a_success_returns_only_the_header():
    mail = parse(composed(Recipient("jö@y"), "delivered"))
    assert (mail.parts[2].media_type, mail.parts[2].decoded()) == (
        "text/rfc822-headers",
        b"Subject: order\r\n",
    )
    assert split_typed(read_dsn(mail).recipients[0].final_recipient) == ("rfc822", "jö@y")


def test_text_that_is_labelled_as_a_status_part_is_passed_over():
    fields = "Sorry: no.\n--b\nContent-Type: message/delivery-status\n\nReporting-MTA: dns; m\nAction: failed"
    status = read_dsn(dsn(fields))
    assert (status.pairs(), len(status.recipients)) == ([("Reporting-MTA", "dns; m")], 1)
