import email
import email.policy
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.support.mixer import (
    CONTEXT,
    NOW,
    content,
    delivered,
    field_list,
    header_of,
    ipm_of,
    mail,
    message,
    name,
    sent,
    values,
)
from x400milter.base.profile import Profile
from x400milter.mail.header import read_header
from x400milter.mixer.identifiers import (
    split_references,
    to_ipm_identifier,
    to_local_identifier,
    to_msg_id,
    to_reference,
)
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.address.model import ORAddress, PersonalName
from x400milter.x400.common import Extension, MTSIdentifier, ORName, Trace
from x400milter.x400.p2 import ipm_extensions
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import (
    Importance,
    IPMIdentifier,
    Notifications,
    ORDescriptor,
    RecipientSpecifier,
    Sensitivity,
)
from x400milter.x400.p2.ipm import IPM

JOE = ORDescriptor(name("Joe.Bloggs@x88.example"))
STANDARDS = ["1988", "1984", "rfc1327", "rfc1148"]


def heading_of(header, **options):
    return ipm_of(sent(header, **options)).heading


def with_heading(sent_message, **changes):
    ipm = ipm_of(sent_message)
    return replace(sent_message, content=encode_content(IPM(replace(ipm.heading, **changes), ipm.body)))


def test_every_standard_field_has_its_place():
    found = sent(
        "From: Ann <ann@smtp.example>\nSender: bob@smtp.example (the clerk)\nReply-To: cy@smtp.example\n"
        "To: Joe.Bloggs@x88.example\nTo: dee@smtp.example\nCc: eve@smtp.example\nBcc:\n"
        "Message-ID: <a_1@smtp.example>\nIn-Reply-To: <b@c>\nReferences: <d@e> <b@c>\nSupersedes: <f@g>\n"
        "Subject: =?utf-8?q?M=C3=BCller?=\nExpires: 1 Jan 2030 00:00 +0000\nReply-By: 2 Jan 2030 00:00 GMT\n"
        "Importance: High\nSensitivity: company-confidential\nAutoforwarded: TRUE"
    )
    heading = ipm_of(found).heading
    assert heading.authorizing_users == (ORDescriptor(name("ann@smtp.example"), "Ann"),)
    assert heading.originator == ORDescriptor(name("bob@smtp.example"), "(the clerk)")
    assert heading.reply_recipients == (ORDescriptor(name("cy@smtp.example")),)
    assert [s.recipient for s in heading.primary_recipients] == [JOE, ORDescriptor(name("dee@smtp.example"))]
    assert heading.copy_recipients[0].recipient.name == name("eve@smtp.example")
    assert heading.blind_copy_recipients == ()
    assert heading.this_ipm == IPMIdentifier("a(u)1(a)smtp.example")
    assert (heading.replied_to.local, heading.obsoleted[0].local) == ("b(a)c", "f(a)g")
    assert [identifier.local for identifier in heading.related] == ["d(a)e", "b(a)c"]
    assert b"M\xc8uller" in bytes(found.content)
    assert (heading.expiry_time.day, heading.reply_time.day) == (1, 2)
    assert (heading.importance, heading.sensitivity) == (Importance.HIGH, Sensitivity.COMPANY_CONFIDENTIAL)
    assert heading.auto_forwarded
    assert (heading.extensions, found.content_type) == ((), 2)


@pytest.mark.parametrize("standard", STANDARDS)
@pytest.mark.parametrize(
    "field",
    [
        "Subject: " + "long " * 39 + "long!",
        "Subject: =?gb2312?B?xOO6ww==?=",
        "Subject: =?no-such-charset?Q?a?=",
        "Subject: {braces} and ~",
        "Subject:",
        f"From: {'Name ' * 20}<ann@smtp.example>",
        "From: =?utf-8?b?5p2O?= <ann@smtp.example>",
        "From: ann@smtp.example (Ann)",
        "From: not an address",
        f"Cc: {'x' * 600}@smtp.example, bob@smtp.example",
        "To: team: ann@smtp.example, bob@smtp.example;",
        "To: team (of two) : ann@smtp.example (the (first) one); (done)",
        "To: undisclosed-recipients:;",
        "To: a@",
        "Reply-To: team: ann@smtp.example;",
        "Bcc:",
        f"Message-ID: <{'x' * 100}@smtp.example>",
        "Message-ID: no brackets",
        "Message-ID: <no-domain>",
        "In-Reply-To: <a@b> <c@d>",
        'In-Reply-To: Your message of "Monday" <a@b> (thanks)',
        "In-Reply-To: <147*@MHS>",
        f"References: <a@b> <{'y' * 70}@c>",
        "Date: some day",
        "Date: Thu, 13 Feb 1969 23:32:00 -0330",
        "Importance: very",
        "Incomplete-Copy:",
        "Content-Language: en-GB, haw (Hawaiian)",
        "Auto-Submitted: auto-replied; owner=x",
        "Keywords: a, b",
        "Fruit-Of-The-Day: Kiwi Fruit",
        "Received: with no date",
    ],
)
def test_a_field_comes_back_as_it_was(field, standard):
    profile = Profile(standard=standard)
    field_name, _, value = field.partition(":")
    header = header_of(sent(field, profile))
    assert values(header, field_name)[field_name == "Received" :] == [value.strip()]
    assert not [field for field in header if field.key.startswith("x-mixer")]


def test_an_original_travels_under_a_name_of_its_own():
    found = sent("Subject: 你好 world")
    assert ipm_of(found).heading.subject == "NiHao world"
    assert [line.partition(":")[0] for line in field_list(found)] == ["X-MIXER-Original-Subject"]
    assert header_of(found).get("Subject").text == "你好 world"


def test_raw_8bit_bytes_come_back_as_encoded_words():
    found = sent(
        b"From: J\xf6rg \xe5 <j@smtp.example>\nX-Note: caf\xc3\xa9\n" + "To: 李 <li@bücher.example>".encode()
    )
    back = delivered(found).content
    assert back.isascii()
    parsed = email.message_from_bytes(back, policy=email.policy.default)
    assert (parsed["From"], parsed["X-Note"]) == ("Jörg å <j@smtp.example>", "café")
    assert parsed["To"] == "李 <li@xn--bcher-kva.example>"


@pytest.mark.parametrize("end", [b"\n", b"\r", b"\r\r\n"])
def test_line_ends_do_not_change_the_heading(end):
    saved = replace(
        mail(""), content=end.join([b"Subject: a", b" b", b"Message-ID: <1@a>", b"", b"text", b""])
    )
    ipm = ipm_of(to_x400(saved, CONTEXT, Profile(), NOW).apdus[0].apdu)
    assert (ipm.heading.subject, ipm.heading.this_ipm.local) == ("a b", "1(a)a")
    assert ipm.body[0].data.rstrip() == b"text"


@pytest.mark.timeout(60)
@pytest.mark.parametrize("piece", ['\\"', "\\(", "(", "<"])
def test_unclosed_quotes_and_comments_are_read_in_one_pass(piece):
    assert split_references(piece * 300_000 + " <a@b>")[-1] == "<a@b>"


def test_a_free_form_name_is_cut_between_comments():
    heading = heading_of(f"From: Ann <ann@smtp.example> (short) ({'long ' * 20})")
    assert heading.originator.free_form_name == "Ann (short)"


def test_a_stale_original_does_not_override_the_heading():
    found = sent(f"Subject: {'secret ' * 30}\nFrom: {'Ann ' * 20}<ann@smtp.example>")
    back = delivered(with_heading(found, subject="redacted", originator=JOE)).content
    header = read_header(back)[0]
    assert (values(header, "Subject"), values(header, "From")) == (["redacted"], ["Joe.Bloggs@x88.example"])
    assert b"secret secret secret" not in back


@pytest.mark.parametrize("prefix", ["", "X-MIXER-Original-"])
@pytest.mark.parametrize("heading", [{}, {"originator": JOE, "subject": "Hello"}])
@pytest.mark.parametrize(
    "forged",
    [
        "From: ceo@forged.example",
        "Sender: ceo@forged.example",
        "Reply-To: ceo@forged.example",
        "Bcc: ceo@forged.example",
        "Subject: forged",
        "Message-ID: <a@forged.example>",
        "Date: 1 Jan 2001 00:00 +0000 (forged)",
        "Return-Path: <ceo@forged.example>",
        "Received: by forged.example; 1 Jan 2001 00:00 +0000",
        "X400-Originator: ceo@forged.example",
        "X400-Recipients: ceo@forged.example",
    ],
)
def test_the_field_list_cannot_speak_for_the_heading_or_envelope(forged, heading, prefix):
    header = header_of(message(content([prefix + forged], **heading)))
    assert not any("forged" in value for value in values(header, forged.partition(":")[0]))
    assert len(header.all("From")) == len(header.all("Date")) == len(header.all("Message-ID")) == 1


def test_a_malformed_from_cannot_replace_the_originator():
    carried = ["From: ceo@forged.example <<", "X-MIXER-Original-From: ceo@forged.example <<"]
    assert values(header_of(message(content(carried, originator=JOE))), "From") == ["Joe.Bloggs@x88.example"]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(["\r", "\n", "\r\n", "\0", " ", "a", '"', "(", "Evil: x"]), max_size=6).map(
        "".join
    )
)
def test_no_x400_string_starts_a_field(junk):
    text = f"{junk}\r\nEvil: x"
    address = ORName(ORAddress(country="GB", admd=" ", prmd=text, personal_name=PersonalName(text)))
    person = ORDescriptor(address, text, text)
    ipm = content(
        [f"X-A: {text}", text.replace("Evil: ", "Evil "), f"X-B{text.replace('Evil', 'E vil')}"],
        this_ipm=IPMIdentifier(text),
        replied_to=IPMIdentifier(text),
        related=(IPMIdentifier("a(013)(010)Evil: x(a)b"), IPMIdentifier(text, address)),
        originator=person,
        primary_recipients=(RecipientSpecifier(person), RecipientSpecifier(ORDescriptor(None, text))),
        subject=text,
    )
    plain = message()
    domain = replace(plain.identifier.domain, prmd=text)
    back = delivered(
        message(
            ipm,
            originator=address,
            identifier=MTSIdentifier(domain, text),
            content_identifier=text,
            trace=(Trace(domain, plain.trace[0].arrival),),
        )
    )
    assert b"\0" not in back.content
    parsed = email.message_from_bytes(back.content)
    assert "Evil" not in parsed
    assert parsed.get_payload() == "text\r\n"
    assert (back.envelope.sender + back.envelope.envid).isprintable()


@pytest.mark.parametrize(
    ("subject", "written"),
    [
        (b"\0", ""),
        (b"M\xc8uller", "=?ISO-8859-1?Q?M=FCller?="),
        (b"=?utf-8?q?a?=", "=?utf-8?q?a?="),
        (b"a\r\nb", "a b"),
    ],
)
def test_subjects_from_x400(subject, written):
    ipm = content(subject="-" * len(subject)).replace(b"-" * len(subject), subject)
    assert values(header_of(message(ipm)), "Subject") == [written]


def test_an_over_long_attribute_does_not_sink_the_message():
    address = replace(JOE.name.address, organization="o" * 200)
    header = header_of(message(content(copy_recipients=(RecipientSpecifier(ORDescriptor(ORName(address))),))))
    assert "o" * 200 in header.value("Cc")


def test_descriptors_as_mailboxes():
    to = (
        RecipientSpecifier(replace(JOE, free_form_name="Bloggs, Joe", telephone="+44-181-333-7777")),
        RecipientSpecifier(ORDescriptor(None, "Free Form Name"), reply_requested=True),
    )
    assert header_of(message(content(primary_recipients=to))).value("To") == (
        '"Bloggs, Joe" <Joe.Bloggs@x88.example> (Tel +44-181-333-7777), Free Form Name (Reply requested):;'
    )


def test_defaults_for_an_empty_heading():
    header = header_of(message(content(this_ipm=IPMIdentifier(""))))
    assert (header.value("From"), header.value("To")) == ("Joe.Bloggs@x88.example", "list:;")
    assert header.value("Message-ID").endswith("@gw.example>")


def test_standard_extensions_both_ways():
    found = sent("Content-Language: en, de\nIncomplete-Copy:\nAutosubmitted: auto-generated")
    extensions = ipm_of(found).heading.extensions
    assert set(ipm_extensions.LANGUAGES.get(extensions)) == {"en", "de"}
    assert ipm_extensions.INCOMPLETE_COPY.get(extensions)
    assert ipm_extensions.AUTO_SUBMITTED.get(extensions) == 1
    assert not field_list(found)
    header = header_of(found)
    assert header.value("Content-Language") == "de, en"
    assert header.value("Autosubmitted") == header.value("Auto-Submitted") == "auto-generated"


def test_unknown_extensions_are_listed():
    header = header_of(message(content(extensions=(Extension("1.2.3"),))))
    assert header.value("Discarded-X400-IPMS-Extensions") == "(1)(2)(3)"


def test_old_field_names_are_read_and_written_on_request():
    found = sent(
        "Obsoletes: <a@b>, <c@d>\nExpiry-Date: 1 Jan 2030 00:00 GMT\nLanguage: en\nContent-Identifier: x"
    )
    assert ipm_of(found).heading.expiry_time == datetime(2030, 1, 1, tzinfo=UTC)
    old = {"obsoletes", "expiry-date", "language", "content-identifier"}
    new = {"supersedes", "expires", "content-language", "x400-content-identifier"}
    assert {field.key for field in header_of(found)} & (old | new) == new
    assert {field.key for field in header_of(found, Profile(standard="rfc1327"))} & (old | new) == old


def test_each_profile_has_its_field_list():
    def ipm(standard):
        return ipm_of(sent("X-A: 1\nX-B: 2", Profile(standard=standard)))

    assert [e.type for e in ipm("1988").heading.extensions] == ["1.3.6.1.7.1.3.2"]
    assert [e.type for e in ipm("rfc1327").heading.extensions] == ["0.9.2342.234219200300.200.1"]
    assert [e.type for e in ipm("rfc1148").heading.extensions] == ["0.9.2342.234219200300.200.0"] * 2
    assert ipm("1984").heading.extensions == ()
    assert ipm("1984").body[0].data == b"RFC-822-Headers:\r\nX-A: 1\r\nX-B: 2\r\n"


def test_an_address_of_1988_needs_content_type_22():
    assert sent("To: /CN=Joe/@x88.example").content_type == 22
    assert sent("To: /CN=Joe/@x88.example", Profile(standard="1984")).content_type == 2


def test_a_forwarded_message_keeps_its_trace_and_gains_no_recipient():
    inner = (
        b"Received: by a.example; 1 Jan 2001 00:00 +0000\r\nDate: 1 Jan 2001 00:00 +0000\r\n"
        b"Delivery-Date: Tue, 2 Jan 2001 00:00:00 +0000\r\n"
        b"From: cy@smtp.example\r\nMessage-ID: <a@b>\r\n\r\nold\r\n"
    )
    found = sent("MIME-Version: 1.0\nContent-Type: message/rfc822", body=inner)
    assert ipm_of(found).body[0].delivery_time.day == 2
    content = delivered(found).content
    back = content[read_header(content)[1] :]
    assert sorted(back.split(b"\r\n")) == sorted(inner.split(b"\r\n"))


@pytest.mark.parametrize(
    ("identifier", "msg_id"),
    [
        (  # RFC 2156 4.7.3.2, without the quotes that RFC 5322 no longer allows
            IPMIdentifier("147", ORName(ORAddress.from_text("/S=Dietrich/O=Siemens/ADMD=DBP/C=DE/"))),
            "<147*/S=Dietrich/O=Siemens/ADMD=DBP/C=DE/@MHS>",
        ),
        (IPMIdentifier("PC1000-910530172027-57D8"), "<PC1000-910530172027-57D8*@MHS>"),
        (IPMIdentifier("a b", JOE.name), '<"a b*/G=Joe/S=Bloggs/PRMD=x88/ADMD= /C=GB/"@MHS>'),
        (IPMIdentifier("1803.665941698(a)UK.AC.UCL.CS"), "<1803.665941698@UK.AC.UCL.CS>"),
    ],
)
def test_identifiers_both_ways(identifier, msg_id):
    assert to_msg_id(identifier) == msg_id
    assert to_ipm_identifier(msg_id) == identifier


def test_the_quoted_identifier_of_the_rfc_is_read():
    found = to_ipm_identifier('<"147*/S=Dietrich/O=Siemens/ADMD=DBP/C=DE/"@MHS>')
    assert (found.local, found.user.address.organization) == ("147", "Siemens")


def test_the_phrase_form():
    assert to_reference(to_ipm_identifier("Your note, today")) == '"Your note, today"'


def test_truncated_identifiers_stay_unique():
    msg_ids = [f"<{'x_' * 40}{number}@smtp.example>" for number in range(50)]
    in_headings = {to_ipm_identifier(msg_id).local for msg_id in msg_ids}
    in_envelopes = {to_local_identifier(msg_id) for msg_id in msg_ids}
    assert len(in_headings) == len(in_envelopes) == 50
    assert max(map(len, in_headings)) <= 64
    assert max(map(len, in_envelopes)) == 32


ASKING = "From: alice@smtp.example\nTo: Joe.Bloggs@x88.example\nDisposition-Notification-To: {}"


@pytest.mark.parametrize(
    ("address", "options", "asked"),
    [
        ("Alice <ALICE@smtp.example>", {}, Notifications.RECEIPT | Notifications.NON_RECEIPT),
        ("other@smtp.example", {}, 0),
        ("alice@smtp.example", {"sender": ""}, 0),
        ("alice@smtp.example", {"context": replace(CONTEXT, read_receipts=False)}, 0),
    ],
)
def test_a_read_receipt_becomes_a_notification_request(address, options, asked):
    found = sent(ASKING.format(address), **options)
    assert ipm_of(found).heading.primary_recipients[0].notifications == asked
    assert values(header_of(found), "Disposition-Notification-To") == [address]


def test_a_notification_request_becomes_a_read_receipt_for_those_who_are_asked():
    def request(asked, context=CONTEXT):
        to = tuple(
            RecipientSpecifier(ORDescriptor(name(address)), Notifications(3 if address == asked else 0))
            for address in ("bob@smtp.example", "cy@smtp.example")
        )
        return header_of(message(content(primary_recipients=to)), context=context).value(
            "Disposition-Notification-To"
        )

    assert request("bob@smtp.example") == "Joe.Bloggs@x88.example"
    assert request("cy@smtp.example") is None
    assert request("bob@smtp.example", replace(CONTEXT, read_receipts=False)) is None
