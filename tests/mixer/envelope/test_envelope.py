from datetime import UTC, datetime, timedelta, timezone

import pytest
from msgspec.structs import replace

from tests.support.mixer import (
    CONTEXT,
    NOW,
    X88,
    delivered,
    field_list,
    header_of,
    mail,
    message,
    name,
    sent,
)
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic
from x400milter.base.limits import Limits
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.mail import envelope as smtp
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.common import BuiltInType, Criticality, Extension, Priority
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.envelope import MessageFlags, Probe, Recipient, RecipientFlags

JOE = "Joe.Bloggs@x88.example"
BOB, CY, DEE = (Recipient(name(f"{who}@smtp.example"), n) for n, who in enumerate(("bob", "cy", "dee"), 1))
ORIGINATOR_BITS = RecipientFlags.ORIGINATOR_REPORT | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT


def refusal(convert, *arguments, **options):
    with pytest.raises(Refused) as caught:
        convert(*arguments, **options)
    return caught.value.failure


def result_of(apdu, context=CONTEXT):
    return to_mail(apdu, context, DEFAULT_PROFILE, NOW)


def test_the_defaults_of_a_submission():
    found = sent(f"To: {JOE}\nSubject: An order for 20 bolts\nMessage-ID: <1@x88.example>")
    assert (found.identifier.domain, found.identifier.local[:-12]) == (X88, "<1@x88.example>-")
    assert found.flags == MessageFlags.ALTERNATE_RECIPIENT_ALLOWED | MessageFlags.RETURN_CONTENT
    assert found.content_identifier == "An order for ..."
    assert mts.CONTENT_CORRELATOR.get(found.extensions) == (
        f"Subject: An order for 20 bolts\r\nMessage-ID: <1@x88.example>\r\nTo: {JOE}"
    )
    assert (found.original_types.built_in, found.original_types.extended) == (
        BuiltInType.IA5_TEXT,
        (EIT_MIXER,),
    )


@pytest.mark.parametrize(
    ("subject", "identifier"), [("Rechnung 500 €", "Rechnung 500 EUR"), ("Заказ", "Zakaz")]
)
def test_the_content_identifier_is_the_subject_in_latin_letters(subject, identifier):
    assert sent(f"Subject: {subject}").content_identifier == identifier


def test_a_resent_mail_gets_a_new_identifier_and_keeps_its_date():
    found = sent(
        "Resent-Date: 2 Jan 2020 00:00 +0000\nDate: 1 Jan 2020 00:00 +0000\nMessage-ID: <1@a.example>"
    )
    assert found.identifier.local != "<1@a.example>"
    assert found.trace[0].arrival.day == 2
    assert header_of(found).value("Date") == "1 Jan 2020 00:00 +0000"


def test_service_fields_are_mapped_and_come_back():
    fields = {
        "Priority": "urgent",
        "Conversion": "Prohibited",
        "Conversion-With-Loss": "Prohibited",
        "X400-Content-Identifier": "Order 1",
        "Originator-Return-Address": JOE,
        "Deferred-Delivery": "Tue, 1 Jan 2030 00:00:00 +0100",
        "Latest-Delivery-Time": "Wed, 2 Jan 2030 00:00:00 +0000",
        "DL-Expansion-History": "list@x88.example; Mon, 1 Jan 2001 00:00:00 +0000;",
    }
    header = "\n".join(f"{key}: {value}" for key, value in fields.items())
    found = sent(header)
    assert not field_list(found)
    assert found.priority == Priority.URGENT
    assert mts.DL_EXPANSION_HISTORY.get(found.extensions)[0].name == name("list@x88.example")
    for standard in ("1988", "1984"):
        back = header_of(sent(header, Profile(standard=standard)))
        assert {key: back.value(key) for key in fields} == fields


def test_expansions_are_listed_latest_first():
    found = sent(
        "\n".join(f"DL-Expansion-History: l{n}@x88.example; {n} Jan 2001 00:00 GMT;" for n in (2, 1))
    )
    assert [step.time.day for step in mts.DL_EXPANSION_HISTORY.get(found.extensions)] == [1, 2]
    assert [field.value[:2] for field in header_of(found).all("DL-Expansion-History")] == ["l2", "l1"]


def test_fields_of_an_earlier_crossing_are_dropped():
    assert not field_list(sent("X400-Originator: a@b\nX400-Recipients: c@d\nX400-MTS-Identifier: [/C=GB/;1]"))


def test_appendix_c():
    found = sent(
        "Generate-Delivery-Report:\nAlternate-Recipient: Prohibited\n"
        "Disclose-Recipients: Allowed\nX400-Content-Return: Prohibited"
    )
    assert found.flags == MessageFlags.DISCLOSE_RECIPIENTS
    assert RecipientFlags.ORIGINATOR_REPORT in found.recipients[0].flags
    assert not field_list(found)
    assert not sent("Prevent-NonDelivery-Report:").recipients[0].flags & ORIGINATOR_BITS


def test_acknowledge_to():
    assert RecipientFlags.ORIGINATOR_REPORT in sent("Acknowledge-To: alice@smtp.example").recipients[0].flags
    other = sent("Acknowledge-To: cy@smtp.example")
    assert RecipientFlags.ORIGINATOR_REPORT not in other.recipients[0].flags
    assert field_list(other) == ("Acknowledge-To: cy@smtp.example",)


@pytest.mark.parametrize(
    ("notify", "flags", "back"),
    [
        (None, 0b10101, {"FAILURE"}),
        ({"NEVER"}, 0b00101, {"NEVER"}),
        ({"SUCCESS"}, 0b01011, {"SUCCESS", "FAILURE"}),
        ({"DELAY", "FAILURE"}, 0b10101, {"FAILURE"}),
    ],
)
def test_notify(notify, flags, back):
    found = sent("", to=[smtp.Recipient(JOE, notify and frozenset(notify))])
    assert found.recipients[0].flags == flags
    assert delivered(found).envelope.recipients[0].notify == back


def test_a_null_sender_asks_for_no_report_and_comes_back():
    found = sent("Generate-Delivery-Report:", sender="", to=[smtp.Recipient(JOE, frozenset({"SUCCESS"}))])
    assert not found.recipients[0].flags & ORIGINATOR_BITS
    assert found.originator == name("postmaster@gw.example")
    assert delivered(found).envelope.sender == ""


def test_orcpt():
    to = [smtp.Recipient(JOE, orcpt=f"rfc822;{address}") for address in (JOE, "sales@x88.example")]
    found = sent("", to=to)
    assert found.recipients[0].extensions == ()
    (step,) = mts.REDIRECTION_HISTORY.get(found.recipients[1].extensions)
    assert step == mts.Redirection(name("sales@x88.example"), NOW, mts.RedirectionReason.ALIAS)
    back = delivered(found).envelope.recipients
    assert [r.orcpt for r in back] == [None, "x400;/S=sales/PRMD=x88/ADMD= /C=GB/"]


def test_envid_ret_priority_and_deadline():
    deadline = NOW + timedelta(hours=1)
    found = sent("", envid="abc", ret="HDRS", priority=-3, deliver_by=smtp.DeliverBy(deadline, "R"))
    assert mts.CONTENT_CORRELATOR.get(found.extensions) == "SMTP/NOTARY ENVID: abc"
    assert mts.LATEST_DELIVERY_TIME.get(found.extensions) == deadline
    assert (delivered(found).envelope.ret, delivered(found).envelope.priority) == ("HDRS", -4)
    assert delivered(message()).envelope.envid == "X400-MTS-Identifier: [/PRMD=x88/ADMD= /C=GB/;id-1]"


def test_each_recipient_has_its_own_outcome():
    result = to_x400(mail("", to=["x" * 600 + "@smtp.example", JOE]), CONTEXT, DEFAULT_PROFILE, NOW)
    assert (result.apdus[0].positions, result.refused[0].status) == ((1,), "5.1.3")
    assert refusal(sent, "", sender="x" * 600 + "@smtp.example").status == "5.1.7"


@pytest.mark.parametrize(
    ("recipients", "flags", "shown"),
    [
        ((BOB, CY), 0, None),
        ((BOB, replace(CY, flags=RecipientFlags(4))), 0, "bob@smtp.example"),
        ((BOB, replace(CY, flags=RecipientFlags(4))), 1, "bob@smtp.example, cy@smtp.example"),
    ],
)
def test_recipients_are_disclosed_only_where_allowed(recipients, flags, shown):
    found = message(recipients=recipients, flags=MessageFlags(flags))
    assert header_of(found).value("X400-Recipients") == shown
    assert (b"cy@" in delivered(found).content) == bool(flags)


def test_the_redirection_example_of_4_6_2_2():
    def step(address, minute, second, reason):
        time = datetime(1991, 5, 30, 14, minute, second, tzinfo=timezone(timedelta(hours=1)))
        return mts.Redirection(name(address), time, reason)

    history = (
        step("sales-manager@sales.widget.com", 39, 40, 1),
        step("postmaster@sales.widget.com", 41, 20, 2),
    )
    recipient = Recipient(
        name("postmaster@widget.com"), 1, extensions=(mts.REDIRECTION_HISTORY.make(history),)
    )
    assert header_of(message(recipients=(recipient,))).value("X400-Recipients") == (
        "postmaster@widget.com (Originally To: sales-manager@sales.widget.com "
        "Redirected on Thu, 30 May 1991 14:39:40 +0100 To: Originator Requested Alternate Recipient "
        "postmaster@sales.widget.com Redirected Again on Thu, 30 May 1991 14:41:20 +0100 "
        "To: Recipient MD Assigned Alternate Recipient)"
    )
    old = header_of(message(recipients=(recipient,)), Profile(standard="rfc1148"))
    assert old.value("Redirection-History").startswith("postmaster@sales.widget.com; reason=Recipient MD")


def test_recipient_services_are_comments():
    extensions = (mts.PHYSICAL_FORWARDING_PROHIBITED.make(True), mts.REQUESTED_DELIVERY_METHOD.make((3,)))
    assert header_of(message(recipients=(replace(BOB, extensions=extensions),))).value("X400-Recipients") == (
        "bob@smtp.example (Requested Delivery Method: telex (3)) (Physical Forwarding Prohibited)"
    )


@pytest.mark.parametrize("criticality", [Criticality.TRANSFER, Criticality.DELIVERY])
@pytest.mark.parametrize(("kind", "named"), [("1.2.3", "1.2.3"), (20, "message-security-label")])
def test_a_critical_extension_is_refused(kind, named, criticality):
    extensions = (Extension(kind, b"\x31\x00", criticality),)
    failure = refusal(result_of, message(extensions=extensions))
    assert failure.diagnostic == Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION
    assert named in failure.text
    result = result_of(message(recipients=(BOB, replace(CY, extensions=extensions), DEE)))
    assert (result.positions, result.refused) == ((0, 2), {1: failure})


def test_other_extensions_are_listed_as_discarded():
    extensions = (
        Extension("1.2.3", None, Criticality.SUBMISSION),
        Extension(15, b"\x30\x00"),
        mts.DL_EXPANSION_PROHIBITED.make(True),
    )
    listed = header_of(message(extensions=extensions)).value("Discarded-X400-MTS-Extensions")
    assert listed == "(1)(2)(3), originator-certificate (15)"


@pytest.mark.parametrize(
    ("content_type", "named"), [(40, "Voice (40)"), (99, "(99)"), ("1.2.3.4", "1.2.3.4")]
)
def test_other_content_types_are_refused_by_name(content_type, named):
    failure = refusal(result_of, message(content_type=content_type))
    assert failure.diagnostic == Diagnostic.CONTENT_TYPE_NOT_SUPPORTED
    assert named in failure.text


def test_content_that_is_no_ipm_is_refused():
    assert refusal(result_of, message(b"\x30\x03junk")).diagnostic == Diagnostic.CONTENT_SYNTAX_ERROR


def test_a_probe_is_judged_as_its_message_would_be():
    usual = message()
    probe = Probe(
        identifier=usual.identifier,
        originator=usual.originator,
        recipients=(BOB, replace(CY, extensions=(Extension("1.2.3", None, Criticality.DELIVERY),))),
        trace=usual.trace,
        content_type=2,
    )
    result = result_of(probe)
    assert (result.mail, result.positions, list(result.refused)) == (None, (0,), [1])
    assert refusal(result_of, replace(probe, content_length=2**30)).diagnostic == Diagnostic.CONTENT_TOO_LONG
    assert refusal(result_of, replace(probe, content_type=40)).status == "5.6.1"


def test_limits_are_named():
    context = replace(CONTEXT, limits=Limits(message_size=4096, header_size=1024, recipients=1))
    assert "message_size" in refusal(sent, "", context=context, body=b"x" * 5000).text
    assert "header_size" in refusal(sent, "X-A: " + "x" * 2000, context=context).text
    assert "recipients" in refusal(sent, "", context=context, to=[JOE, JOE]).text
    assert "recipients" in refusal(result_of, message(recipients=(BOB, CY)), context).text


def test_mails_without_a_message_id_get_different_ones():
    def made(body, now):
        return to_x400(mail("", body=body), CONTEXT, DEFAULT_PROFILE, now).message_id

    assert len({made(b"a", NOW), made(b"b", NOW), made(b"a", datetime(2025, 1, 1, tzinfo=UTC))}) == 3
