"""Reports as MTAs of other makes write them."""

from datetime import datetime

import pytest
from msgspec.structs import replace

from tests.support import x400_values as v
from tests.support.reports import CONTEXT, NOW, mail_for
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Diagnostic
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.mixer.convert import apdu_to_mail
from x400milter.mixer.report.status import explain, status_for_codes
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.common import Extension, ORName
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import RecipientFlags
from x400milter.x400.p1.report import Delivery, NonDelivery, Report, ReportedRecipient

SENDER, LIST = ORName(CONTEXT.mapper.to_x400("bob@example.org")), v.name("List")
SENT = datetime.fromisoformat("2026-12-14T10:00+01:00")
REDIRECTION = mts.REDIRECTION_HISTORY.make((mts.Redirection(v.ALICE, SENT, mts.RedirectionReason.ALIAS),))
FAILURES = RecipientFlags.MTA_NON_DELIVERY_REPORT | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT


def reported(number, outcome, flags=FAILURES, **members):
    name = v.name(f"User{number}")
    return ReportedRecipient(name=name, number=number, flags=flags, arrival=SENT, outcome=outcome, **members)


def report_on(*recipients, **members):
    return Report(
        identifier=v.REPORT.identifier,
        destination=SENDER,
        trace=v.TRACE[:1],
        subject_identifier=v.MESSAGE.identifier,
        recipients=recipients,
        **members,
    )


ASKED_BY_THE_MTA = report_on(
    reported(1, Delivery(SENT), RecipientFlags.MTA_REPORT | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT)
)
REDIRECTED = report_on(
    reported(1, NonDelivery(1), supplementary_information="no such user"),
    reported(
        2,
        Delivery(SENT),
        RecipientFlags.MTA_REPORT | RecipientFlags.ORIGINATOR_REPORT,
        intended_name=v.ALICE,
        extensions=(REDIRECTION, Extension(29, b"0\0")),
    ),
    reported(3, NonDelivery(8, 76)),
    reported(4, NonDelivery(4, 43), extensions=(mts.PHYSICAL_FORWARDING_ADDRESS.make(v.BOB),)),
    extensions=(
        REDIRECTION,
        mts.REPORTING_DL_NAME.make(LIST),
        mts.ORIGINATOR_AND_DL_EXPANSION_HISTORY.make(
            (mts.Expansion(SENDER, SENT), mts.Expansion(LIST, SENT))
        ),
    ),
)


def test_a_success_that_only_the_mta_asked_for_gives_no_mail():
    report = ASKED_BY_THE_MTA
    assert to_mail(report, CONTEXT, DEFAULT_PROFILE, NOW).mail is None
    with pytest.raises(DecodeError, match="only an MTA asked"):
        apdu_to_mail(encode_apdu(report), CONTEXT, DEFAULT_PROFILE, NOW)


def test_of_several_recipients_the_sender_hears_what_was_asked_for():
    report = ASKED_BY_THE_MTA
    (unasked,) = report.recipients
    failed = replace(unasked, number=2, outcome=NonDelivery(1, 0))
    asked = replace(unasked, number=3, flags=RecipientFlags.MTA_REPORT | RecipientFlags.ORIGINATOR_REPORT)
    _, mail = mail_for(replace(report, recipients=(unasked, failed, asked)))
    _, *recipients = mail.get_payload(1).get_payload()
    assert [one["X400-Originally-Specified-Recipient-Number"] for one in recipients] == ["2", "3"]


def test_a_late_diagnostic_is_named_and_a_redirected_report_says_what_was_discarded():
    _, mail = mail_for(REDIRECTED)
    common, _, redirected, labelled, _ = mail.get_payload(1).get_payload()
    assert "unknown security label" in mail.get_payload(0).get_content()
    assert labelled["Diagnostic-Code"].endswith("Diagnostic 76 (Unknown-Security-Label)")
    assert "redirection-history (25)" in common["X400-Discarded-DR-Extensions"]
    assert "(25)" not in redirected["X400-Discarded-DR-Extensions"]


@pytest.mark.parametrize("standard", ["rfc1327", "rfc1148"])
def test_the_list_history_of_old_gateways(standard):
    _, mail = mail_for(REDIRECTED, standard=standard)
    text = " ".join(next(part for part in mail.walk() if not part.is_multipart()).get_content().split())
    text = text.replace("* ", "")
    assert "DL-Expansion-History: bob@example.org (Mon, 14 Dec 2026 10:00:00 +0100), " in text
    assert text.count("DL-Expansion-History") == 1


def test_every_diagnostic_of_x411_has_words_and_those_of_security_a_status():
    assert list(Diagnostic) == list(range(79))
    assert not [code for code in Diagnostic if f"code {code:d}" in explain(1, code)]
    assert {status_for_codes(reason, code)[:4] for reason in (1, 8) for code in range(51, 79)} == {"5.7."}
    assert [status_for_codes(8, code) for code in (51, 62, 67, 77)] == ["5.7.2", "5.7.5", "5.7.7", "5.7.6"]
