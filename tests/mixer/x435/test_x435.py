import email
import email.policy

import pytest
from msgspec.structs import replace

from tests.support import mixer
from tests.support import x400_values as values
from tests.support import x435 as given
from tests.support.environment import shared
from tests.support.x435 import BARE, BOB, EVE, HEADING, ID, ISA, JOE, UNB, mdn, multipart, part
from x400milter.base.errors import Refused
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.edi.header import Party, Separators
from x400milter.inspection.files import Inspection
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.identifiers import short_form
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p2.body import BilaterallyDefined, GeneralText, IA5Text
from x400milter.x400.x435 import edim as x435
from x400milter.x400.x435.content import decode_edi_content, encode_edi_content
from x400milter.x400.x435.edim import EDIM, EDIRecipient
from x400milter.x400.x435.edin import Forwarded, Negative, Positive, Reason, Source

X435 = Profile(audience="edi", edi_body="x435")
ALICE = mixer.name("alice@smtp.example")
HEADER = b"From: alice@smtp.example\r\nMIME-Version: 1.0\r\n"
ASKING = replace(BARE, recipients=(EDIRecipient(name=BOB, notifications=given.ALL_KINDS),))


def send(content, sender="alice@smtp.example", to=("Joe.Bloggs@x88.example",), profile=X435):
    mail = Mail(Envelope(sender, tuple(map(Recipient, to))), content)
    return to_x400(mail, mixer.CONTEXT, profile, mixer.NOW).apdus


def order(*fields, body=None, **options):
    header = HEADER + "".join(f"{field}\r\n" for field in fields).encode()
    (converted,) = send(header + (body or part("application/EDIFACT", UNB)), **options)
    return converted


def content_of(converted):
    assert converted.apdu.content_type == 35
    return decode_edi_content(converted.apdu.content)


def message_of(content):
    return mixer.message(encode_edi_content(content), content_type=35)


def receive(content, profile=DEFAULT_PROFILE, **options):
    result = to_mail(message_of(content), mixer.CONTEXT, profile, mixer.NOW, **options)
    return email.message_from_bytes(result.mail.content, policy=email.policy.default), result


def answer(msg_id, disposition, *fields, profile=DEFAULT_PROFILE):
    (converted,) = send(mdn(msg_id, disposition, *fields), "", profile=profile)
    return converted


def test_the_heading_from_a_unb():
    converted = order("Message-ID: <1@smtp.example>", "Subject: Order")
    recipient = EDIRecipient(
        name=JOE,
        interchange_recipient=Party("MILL", "ZZ"),
        control_reference="4711",
        priority="A",
        acknowledgement_requested=True,
        agreement="DEAL",
        test=True,
    )
    heading = x435.EDIHeading(
        this_edim=x435.EDIMIdentifier("1(a)smtp.example", ALICE),
        originator=ALICE,
        recipients=(recipient,),
        message_types=("ORDERS",),
        separators=Separators(":", "+", "'", ".", "?"),
        syntax=x435.Syntax("UNOA", "3"),
        interchange_sender=Party("SHOP", "14", "DESK"),
        prepared=given.TIME,
        application_reference="APP",
    )
    assert content_of(converted) == EDIM(heading, UNB)
    assert converted.apdu.content.count(b"SESAME") == 1
    assert x435.EDIFACT_ISO646 in converted.apdu.original_types.extended
    assert converted.notes[0].endswith("header fields: Subject")


def test_the_heading_from_an_isa():
    heading = content_of(order(body=part("application/EDI-X12", ISA))).heading
    assert (heading.syntax, heading.message_types) == (x435.Syntax("U", "00401"), ("850",))
    assert (heading.interchange_sender, heading.separators) == (
        Party("SHOP", "ZZ"),
        Separators(">", "*", "~", "."),
    )
    assert not heading.recipients[0].has_password


@pytest.mark.parametrize(
    ("octets", "number"),
    [(UNB + b"\xfc", 2), (ISA, 3), (ISA + b"\xfc", 5), (ISA.decode().encode("cp500"), 6), (b"ours", 10)],
)
def test_the_body_type_is_also_the_encoded_type(octets, number):
    converted = order(body=part("application/EDI-consent", octets))
    assert content_of(converted).heading.body_type == converted.apdu.original_types.extended[0]
    assert content_of(converted).heading.body_type == f"2.6.7.11.{number}"


def test_a_value_that_does_not_fit_is_left_out_and_not_cut():
    octets = UNB.replace(b"4711", b"4" * 15).replace(b"DESK", b"D" * 35).replace(b"MILL", "ЦУМ".encode())
    heading = content_of(order(body=part("application/EDIFACT", octets))).heading
    assert (heading.recipients[0].control_reference, heading.recipients[0].interchange_recipient) == (
        "",
        None,
    )
    assert heading.interchange_sender == Party("SHOP", "14")


def test_the_samples_keep_their_octets():
    paths = sorted(shared("samples/edi").rglob("*.edi"))
    assert paths
    for path in paths:
        edim = content_of(order(body=part("application/octet-stream", path.read_bytes())))
        assert edim.heading.recipients[0].interchange_recipient and edim.heading.message_types
        assert receive(edim)[0].get_content() == path.read_bytes()


def test_copies_are_marked_and_blind_copies_are_not_named():
    to = ("Joe.Bloggs@x88.example", "Eve.Hall@x88.example", "Sly.Fox@x88.example")
    heading = content_of(order(f"To: {to[0]}", f"Cc: {to[1]}", to=to)).heading
    assert [(one.name, one.action) for one in heading.recipients] == [
        (JOE, x435.FOR_ACTION),
        (EVE, x435.FOR_COPY),
    ]


def test_attachments_are_additional_parts_and_the_rest_stays_behind():
    body = multipart(
        part("text/plain", b"Dear Joe"),
        part("image/png; name=logo.png", b"PNG", "Content-ID: <logo@a>"),
        part("application/EDIFACT", UNB),
        part("application/pdf", b"%PDF", "Content-Disposition: attachment; filename=plan.pdf"),
        part("application/EDI-X12", ISA),
    )
    first, second = send(HEADER + body)
    assert first.notes[1].endswith("left behind: a cover note, the file logo.png")
    assert content_of(second).additional == ()
    assert content_of(first).heading.this_edim != content_of(second).heading.this_edim
    files = [
        (p.get_content_type(), p.get_filename(), p.get_content())
        for p in receive(content_of(first))[0].iter_parts()
    ]
    assert files == [
        ("application/edifact", "ORDERS-4711.edi", UNB),
        ("application/pdf", "plan.pdf", b"%PDF"),
    ]


def test_a_forwarded_mail_that_was_an_edim_is_a_forwarded_edim():
    delivered = receive(EDIM(replace(ASKING, originator=JOE), UNB))[1].mail.content
    edim = content_of(order(body=multipart(b"Content-Type: message/rfc822\r\n\r\n" + delivered)))
    inner = edim.primary.edim
    assert (inner.heading.this_edim, inner.heading.originator, inner.primary) == (ID, JOE, UNB)
    plain = b"Content-Type: message/rfc822\r\n\r\n" + HEADER + part("application/EDIFACT", UNB)
    assert content_of(order(body=plain)).primary == UNB


@pytest.mark.parametrize(
    ("fields", "kinds", "receiver"),
    [
        ((), 0, None),
        (("Disposition-Notification-To: Alice <alice@smtp.example>",), 7, None),
        (("Disposition-Notification-To: bob@smtp.example",), 7, x435.NotificationReceiver(BOB)),
    ],
)
def test_a_mail_asks_for_notifications(fields, kinds, receiver):
    heading = content_of(order(*fields)).heading
    assert (heading.recipients[0].notifications, heading.notification_receiver) == (kinds, receiver)


def test_an_edim_with_every_field_as_mail():
    mail, result = receive(given.EDIMS[1])
    assert (mail["From"], mail["Cc"]) == ("Joe.Bloggs@x88.example", "bob@smtp.example")
    assert mail["Subject"] == "EDI ORDERS 4711 from SHOP (test)"
    assert mail["Disposition-Notification-To"] == "Eve.Hall@x88.example"
    assert mail["Supersedes"].strip() == mail["References"].strip()
    assert mail["Discarded-X400-EDI-Fields"].startswith("security elements, requests for proof, external")
    interchange, file, note = mail.iter_parts()
    assert (interchange.get_content(), file.get_filename(), note.get_content()) == (
        UNB,
        "plan.pdf",
        "note\r\n",
    )
    assert mail["X400-EDI-Cross-Reference"].split()[0] == file["X400-EDI-Part"] == "7"
    assert ("EDI reference", "4711") in result.references
    assert b"SESAME" not in result.mail.content and b"X-MIXER" not in result.mail.content


@pytest.mark.parametrize(
    ("changes", "media_type"),
    [
        ({}, "application/edifact"),
        ({"body_type": x435.X12_OCTETS}, "application/edi-x12"),
        ({"body_type": x435.PRIVATE_OCTETS}, "application/edi-consent"),
        ({"security": x435.ApplicationSecurity(encrypted=True)}, "application/octet-stream"),
    ],
)
def test_the_heading_speaks_for_an_interchange_that_cannot_be_read(changes, media_type):
    mail, result = receive(EDIM(replace(BARE, interchange_sender=Party("SHOP"), **changes), b"\0\n"))
    assert (mail.get_content_type(), mail.get_content()) == (media_type, b"\0\n")
    assert result.references == (("EDI sender", "SHOP"),)
    assert "Disposition-Notification-To" not in mail


def test_a_forwarded_edim_as_mail():
    mail, result = receive(given.EDIMS[2])
    inner = mail.get_payload(0).get_content()
    assert (inner["Comments"], inner.get_payload(0).get_content()) == ("for you", UNB)
    assert "Disposition-Notification-To" not in inner
    assert ("EDI reference", "4711") in result.references
    assert receive(given.EDIMS[3])[1].mail.content.count(b"removed a body part") == 2


@pytest.mark.parametrize(
    "content",
    [
        EDIM(replace(BARE, extensions=(given.CRITICAL,)), UNB),
        EDIM(replace(BARE, recipients=(EDIRecipient(name=BOB, extensions=(given.CRITICAL,)),)), UNB),
        EDIM(BARE, x435.ForwardedEDIM(EDIM(replace(BARE, extensions=(given.CRITICAL,)), UNB))),
        replace(given.EDINS[0], extensions=(given.CRITICAL,)),
    ],
)
def test_a_critical_extension_is_refused(content):
    with pytest.raises(Refused, match=r"critical X\.400 extension 2\.6\.7\.1\.0"):
        receive(content)


def test_what_is_asked_of_another_recipient_does_not_count():
    other = EDIRecipient(name=EVE, notifications=given.ALL_KINDS, extensions=(given.CRITICAL,))
    mail, _ = receive(EDIM(replace(BARE, recipients=(other, EDIRecipient(name=BOB))), UNB))
    assert "Disposition-Notification-To" not in mail


@pytest.mark.parametrize(
    ("disposition", "fields", "outcome"),
    [
        ("processed", (), Positive()),
        ("processed/warning: duplicate-document", (), Positive()),
        ("processed/error: decryption-failed", (), Negative(Reason(Source.USER, 0))),
        ("processed", ("Error: no such article",), Negative(Reason(Source.USER, 0))),
        ("processed/error", ("X400-EDI-Reason: user 9",), Negative(Reason(Source.USER, 9))),
        ("processed/expired", (), Negative(Reason(Source.AGENT, 3, 6))),
        ("failed/failure: unsupported format", (), Negative(Reason(Source.USER, 0))),
        ("deleted", (), Negative(Reason(Source.AGENT, 3))),
        ("dispatched", (), Forwarded(BOB, Reason(Source.USER, 0))),
        (
            "dispatched",
            ("X400-EDI-Forwarded-To: rfc822; Eve.Hall@x88.example",),
            Forwarded(EVE, Reason(Source.USER, 0)),
        ),
    ],
)
def test_an_mdn_about_an_edim_is_an_edin_for_every_audience(disposition, fields, outcome):
    converted = answer(receive(EDIM(ASKING, UNB))[0]["Message-ID"], disposition, *fields)
    edin = content_of(converted)
    assert (edin.subject_edim, edin.originator, edin.first_recipient, edin.outcome) == (
        ID,
        BOB,
        None,
        outcome,
    )
    assert edin.remark.endswith("So it is.")
    assert converted.apdu.originator == BOB


@pytest.mark.parametrize(
    "disposition", ["displayed", "denied", "processed/x-maybe", "processed/warning,x-maybe"]
)
def test_no_other_mdn_is_a_positive_notification(disposition):
    with pytest.raises(Refused, match="cannot become a notification"):
        answer(receive(EDIM(ASKING, UNB))[0]["Message-ID"], disposition)


def test_an_mdn_about_other_mail_is_an_ipn():
    assert answer("<1@a.example>", "processed").apdu.content_type == 2


def test_after_forwarding_the_notification_is_about_the_original():
    edin = content_of(answer(receive(EDIM(HEADING, UNB))[0]["Message-ID"], "processed"))
    assert (edin.subject_edim, edin.first_recipient) == (given.EARLIER_ID, JOE)


def test_a_message_id_of_an_earlier_release_is_still_answered():
    msg_id = "<order%201%2E%282%29*/G=Joe/S=Bloggs/PRMD=x88/ADMD=%20/C=GB/@X435.MHS>"
    assert receive(EDIM(BARE, UNB))[0]["Message-ID"].strip() == msg_id
    assert content_of(answer(msg_id, "processed")).subject_edim == ID


def test_between_partners_in_x435_a_mail_keeps_its_message_id():
    identifier = x435.EDIMIdentifier("1(a)x88.example", JOE)
    assert (
        receive(EDIM(replace(ASKING, this_edim=identifier), UNB), X435)[0]["Message-ID"] == "<1@x88.example>"
    )
    assert content_of(answer("<1@x88.example>", "processed", profile=X435)).subject_edim == identifier


@pytest.mark.parametrize("edin", given.EDINS)
def test_an_edin_as_an_mdn_and_back(edin):
    mail, result = receive(edin)
    (report,) = mail.get_payload(1).get_payload()
    expected = {Positive: "processed", Negative: "deleted/error", Forwarded: "dispatched"}[type(edin.outcome)]
    assert (report["Disposition"].split("; ")[1], result.mail.envelope.sender) == (expected, "")
    assert "thanks" in mail.get_payload(0).get_content()
    back = content_of(send(result.mail.content, "", profile=DEFAULT_PROFILE)[0])
    assert (back.subject_edim, back.originator, back.first_recipient) == (ID, JOE, EVE)
    if isinstance(edin.outcome, Positive):
        assert back.outcome == Positive()
    else:
        assert back.outcome == replace(
            edin.outcome, reason=replace(edin.outcome.reason, security_checked=False)
        )


@pytest.mark.parametrize("msg_id", ["<1@smtp.example>", f"<{'1' * 70}@smtp.example>"])
def test_an_edin_names_the_mail_that_it_is_about(msg_id):
    identifier = content_of(order(f"Message-ID: {msg_id}")).heading.this_edim
    edin = replace(given.EDINS[0], subject_edim=identifier)
    mail, _ = receive(edin, originals={short_form(msg_id): msg_id})
    assert mail.get_payload(1).get_payload(0)["Original-Message-ID"].strip() == msg_id


def test_a_report_returns_the_interchange():
    content = order().apdu.content
    report = replace(values.REPORT, content_type=35, returned_content=content, extensions=())
    mail = email.message_from_bytes(mixer.delivered(report).content, policy=email.policy.default)
    assert mail.get_payload(2).get_content().get_content() == UNB


def shown(data):
    return "\n".join(Inspection().file(data).lines())


def test_inspect_shows_an_edim_and_an_edin():
    text = shown(encode_apdu(message_of(given.EDIMS[2])))
    for words in ("control reference: 4711", "plan.pdf", "an interchange in EDIFACT: sender SHOP", "for you"):
        assert words in text
    assert "cannot deliver to user, compression unsupported" in shown(encode_apdu(message_of(given.EDINS[1])))


@pytest.mark.parametrize("octets", [ISA, ISA[:60]])
def test_inspect_shows_no_password(octets):
    parts = (IA5Text(octets), BilaterallyDefined(octets), GeneralText((6, 100), b"\x1b(B\x1b-A" + octets))
    content = encode_edi_content(EDIM(BARE, octets))
    broken = bytes.fromhex("a00e 300a a608 8006") + b"SESAME" + b"\x30\x00"
    messages = [
        mixer.message(mixer.content(body=parts)),
        *(mixer.message(one, content_type=35) for one in (content, broken)),
    ]
    for message in messages:
        text = shown(encode_apdu(message))
        assert "SESAME" not in text and b"SESAME".hex() not in text
