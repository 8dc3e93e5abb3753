"""MTS identifiers of their own, and long Message-IDs that come back."""

import email

import pytest
from msgspec.structs import replace

from tests.support.mixer import CONTEXT, NOW, X88, content, ipm_of, message, name, sent
from tests.support.reports import DSN, MDN, apdus_for
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.mail.header import read_header
from x400milter.mixer.identifiers import short_form, to_ipm_identifier, with_user
from x400milter.mixer.notation import format_mts_identifier
from x400milter.mixer.original_ids import MOST_UNKNOWN_IDS
from x400milter.mixer.to_mail import to_mail
from x400milter.x400.common import MTSIdentifier, Trace
from x400milter.x400.p1.envelope import USUAL_RECIPIENT_FLAGS
from x400milter.x400.p1.report import NonDelivery, Report, ReportedRecipient
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM, ForwardedMessage
from x400milter.x400.p2.ipn import IPN, NonReceipt

OUTLOOK = "<AM0PR07MB1234ABCDEF0123456789ABCDEF01234@AM0PR07MB1234.eurprd07.prod.outlook.example>"
GMAIL = "<CAF=x+3_kQ9vT2mZb8wLp-Yd7Rr0aHs5NcE1uJgO4iVtXy6BqWz@mail.gmail.example>"
ESCAPES = f"<{'a_' * 15}@b.example>"  # too long only as a PrintableString
LONG = (OUTLOOK, GMAIL, ESCAPES)
HISTORY = {short_form(one): one for one in LONG}


def converted(apdu, originals=HISTORY, profile=DEFAULT_PROFILE):
    result = to_mail(apdu, CONTEXT, profile, NOW, originals)
    return read_header(result.mail.content)[0], result


def failure_of(subject, **members):
    recipient = ReportedRecipient(
        name=name("Joe.Bloggs@x88.example"),
        number=1,
        flags=USUAL_RECIPIENT_FLAGS,
        arrival=NOW,
        outcome=NonDelivery(1, 0),
    )
    return Report(
        identifier=MTSIdentifier(X88, "r1"),
        destination=subject.originator,
        trace=(Trace(X88, NOW),),
        subject_identifier=subject.identifier,
        recipients=(recipient,),
        content_extensions=subject.extensions,
        **members,
    )


@pytest.mark.parametrize("standard", ["1988", "1984"])
@pytest.mark.parametrize("mail", [b"Message-ID: <1@a.example>\r\n\r\nx\r\n", b"\r\nx\r\n", DSN, MDN])
def test_no_two_apdus_share_an_mts_identifier(mail, standard):
    to = ("J.Doe@Widget.COM", "R.Roe@Widget.COM")
    apdus = [apdu for _ in range(3) for apdu in apdus_for(mail, to=to, standard=standard)]
    assert len({apdu.identifier.local.lower() for apdu in apdus}) == len(apdus) >= 3


def test_only_an_identifier_that_does_not_fit_has_a_short_form():
    assert short_form(f"<{'a' * 52}@b.example>") is None
    assert short_form(f"<{'a' * 53}@b.example>")
    assert short_form(f"<{'1' * 60}*/S=Bloggs/O=acme/ADMD=BTT/C=TC/@MHS>") is None
    assert short_form(OUTLOOK) == short_form(f" {OUTLOOK[1:-1]} ") == "3ue44sw2mwg3ye2s"


def test_a_reply_to_what_an_earlier_release_sent():
    released = IPMIdentifier("AM0PR07MB1234ABCDEF0123456789ABCDEF01234(a)AM0P-3ue44sw2mwg3ye2s")
    header, result = converted(message(content(replied_to=released)))
    assert (header.value("In-Reply-To"), result.unknown_ids) == (OUTLOOK, ())


@pytest.mark.parametrize("original", LONG)
def test_a_reply_asks_for_the_original_and_then_joins_its_thread(original):
    short = ipm_of(sent(f"Message-ID: {original}")).heading.this_ipm
    military = with_user(short, CONTEXT.or_address)
    for identifier in (short, military, IPMIdentifier(short.local.upper())):
        reply = message(content(replied_to=identifier, related=(identifier,), obsoleted=(identifier,)))
        assert converted(reply, {})[1].unknown_ids == (short_form(original),)
        header, result = converted(reply)
        assert {header.value(field) for field in ("In-Reply-To", "References", "Supersedes")} == {original}
        assert result.unknown_ids == ()
        assert converted(reply, profile=Profile(standard="rfc1327"))[0].value("Obsoletes") == original


def test_references_that_are_known_in_part():
    unknown = f"<{'u' * 70}@b.example>"
    related = tuple(map(to_ipm_identifier, (GMAIL, unknown, "<1@a.example>", OUTLOOK)))
    header, result = converted(message(content(related=related)))
    assert header.value("References") == f"{GMAIL} {related[1].local} <1@a.example> {OUTLOOK}"
    assert result.unknown_ids == (short_form(unknown),)


def test_originals_that_came_along_need_no_look_up():
    header, result = converted(sent(f"Message-ID: {GMAIL}\nIn-Reply-To: {OUTLOOK}"), {})
    assert (header.value("Message-ID"), header.value("In-Reply-To")) == (GMAIL, OUTLOOK)
    assert result.unknown_ids == ()


def test_the_keys_asked_for_are_bounded_and_have_both_ends_of_the_thread():
    thread = [f"<{'u' * 70}{number}@b.example>" for number in range(3 * MOST_UNKNOWN_IDS)]
    asked = converted(message(content(related=tuple(map(to_ipm_identifier, thread)))))[1].unknown_ids
    assert len(asked) == MOST_UNKNOWN_IDS
    assert {short_form(thread[0]), short_form(thread[-1])} < set(asked)


def test_an_original_cannot_add_a_field():
    reply = message(content(replied_to=to_ipm_identifier(GMAIL)))
    header, _ = converted(reply, {short_form(GMAIL): "<a@b\r\nBcc: c@d>"})
    assert (header.value("In-Reply-To"), header.get("Bcc")) == ("<a@b%0D%0ABcc: c@d>", None)


def test_a_receipt_names_the_original():
    short = to_ipm_identifier(GMAIL)
    ipn = IPN(subject_ipm=short, outcome=NonReceipt(0, 0, returned_ipm=IPM(Heading(this_ipm=short), ())))
    assert converted(message(encode_content(ipn)), {})[1].unknown_ids == (short_form(GMAIL),)
    header, result = converted(message(encode_content(ipn)))
    _, disposition, returned = email.message_from_bytes(result.mail.content).get_payload()
    assert header.value("References") == disposition.get_payload(0)["Original-Message-ID"].strip() == GMAIL
    assert returned.get_payload(0)["Message-ID"].strip() == GMAIL


def test_a_dsn_takes_the_original_from_the_correlator():
    bare = content(this_ipm=to_ipm_identifier(GMAIL))
    header, result = converted(failure_of(sent(f"Message-ID: {GMAIL}"), returned_content=bare), {})
    returned = email.message_from_bytes(result.mail.content).get_payload(2).get_payload(0)
    assert header.value("In-Reply-To") == returned["Message-ID"].strip() == GMAIL
    assert result.unknown_ids == ()


def test_a_dsn_with_an_envid_asks_by_the_mts_identifier():
    subject = sent("Message-ID: <1@a.example>", envid="order-7")
    key = format_mts_identifier(subject.identifier)
    assert converted(failure_of(subject))[1].unknown_ids == (key,)
    header, result = converted(failure_of(subject), {key: "<1@a.example>"})
    assert header.value("References") == "<1@a.example>"
    assert b"Original-Envelope-Id: order-7\r\n" in result.mail.content
    (again,) = apdus_for(result.mail.content)
    assert again.subject_identifier == subject.identifier
    foreign = replace(failure_of(subject), subject_identifier=MTSIdentifier(X88, "m1"))
    assert converted(foreign)[1].unknown_ids == ()


def test_a_forwarded_message_gets_its_originals_too():
    heading = Heading(this_ipm=to_ipm_identifier(GMAIL), replied_to=to_ipm_identifier(OUTLOOK))
    apdu = message(content(body=(ForwardedMessage(IPM(heading, ())),), replied_to=to_ipm_identifier(ESCAPES)))
    assert converted(apdu, {})[1].unknown_ids == tuple(map(short_form, (ESCAPES, GMAIL, OUTLOOK)))
    *_, inner = email.message_from_bytes(converted(apdu)[1].mail.content).walk()
    assert (inner["Message-ID"].strip(), inner["In-Reply-To"].strip()) == (GMAIL, OUTLOOK)
