"""STANAG 4406 and the MMHS fields of RFC 6477."""

import email

import pytest
from msgspec.structs import replace

from tests.support.environment import shared
from tests.support.military import P772, QUALIFIER, heading_extension, qualifier, strings
from tests.support.mixer import (
    NOW,
    content,
    delivered,
    field_list,
    header_of,
    ipm_of,
    message,
    name,
    sent,
    values,
)
from tests.support.wireshark import tree_of
from x400milter.asn1.ber import tlv
from x400milter.base.errors import Refused
from x400milter.base.profile import Profile
from x400milter.x400.common import Priority
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import USUAL_RECIPIENT_FLAGS
from x400milter.x400.p1.report import NonDelivery, Report, ReportedRecipient
from x400milter.x400.p2.body import ExtendedPart, External
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.p2.ipn import IPN, Receipt

FLASH = "MMHS-Primary-Precedence: 4 (flash)"
TO = "To: Joe.Bloggs@x88.example"
# The examples of RFC 6477 3: the field, its value, the value that comes back, and what Wireshark shows.
EXAMPLES = [
    ("Exempted-Address", "UK SHL Duty Officer <duty@shl.example.com>", None, "name: UK SHL Duty Officer"),
    (
        "Extended-Authorisation-Info",
        "Mon, 9 Aug 2010 15:27:40 +0100",
        None,
        "Info: 10-08-09 15:27:40 (UTC+0100)",
    ),
    ("Subject-Indicator-Codes", "SDM; KKZ ; BRL", "SDM; KKZ; BRL", "Sic: KKZ\n"),
    ("Handling-Instructions", "RXFPA ZOV MINDEF", None, "MilitaryString: RXFPA ZOV MINDEF"),
    ("Message-Instructions", "MINIMIZE CONSIDERED; NO DISTRIBUTION", None, "MessageInstructions: 2 items"),
    ("Codress-Message-Indicator", "23", None, "CodressMessage: 23"),
    ("Originator-Reference", "IMSCOM-JIC-612-78", None, "OriginatorReference: IMSCOM-JIC-612-78"),
    ("Primary-Precedence", "FLASH", "4 (flash)", "PrimaryPrecedence: flash (4)"),
    ("Copy-Precedence", "2 (priority)", None, "CopyPrecedence: priority (2)"),
    (
        "Message-Type",
        '0(exercise); identifier="CANDLE FISH"',
        '0 (exercise); identifier="CANDLE FISH"',
        "identifier: CANDLE FISH",
    ),
    ("Other-Recipients-Indicator-To", "UK SHL COS; UK SHL IM", None, "designator: UK SHL IM"),
    ("Other-Recipients-Indicator-CC", "UK SHL LEGAD", None, "type: copy (1)"),
    ("Acp127-Message-Identifier", "RPDLE 1234 0341215", None, "Acp127MessageIdentifier: RPDLE 1234 0341215"),
    ("Originator-PLAD", "SACLANT", None, "OriginatorPlad: SACLANT"),
]
ALL_FIELDS = "\n".join(f"MMHS-{field}: {value}" for field, value, _, _ in EXAMPLES)


def mmhs(header):
    return {field.name[5:]: field.value for field in header if field.name.startswith("MMHS-")}


def military(*extensions, **members):
    return message(content(extensions=extensions), content_type=P772, **members)


def test_the_message_of_a_commercial_mta_becomes_mail_and_comes_back():
    nexor = decode_apdu(shared("samples/x400/nexor-p772.p1").read_bytes())
    header, mail = header_of(nexor), delivered(nexor)
    assert mmhs(header) == {
        "Primary-Precedence": "3 (immediate)",
        "Message-Type": "0 (exercise)",
        "Subject-Indicator-Codes": "ABC",
        "Message-Instructions": "Message Instruction",
        "Extended-Authorisation-Info": "Sat, 1 Oct 2005 11:30:50 +0000",
    }
    assert (mail.envelope.priority, header.get("Discarded-X400-MTS-Extensions")) == (2, None)
    back = sent(header.to_bytes())
    assert ipm_of(back).heading.this_ipm == ipm_of(nexor).heading.this_ipm
    shown = tree_of([back])
    for line in (
        "STANAG 4406 Message",
        "PriorityLevelQualifier: high (1)",
        "PrimaryPrecedence: immediate (3)",
        "type: exercise (0)",
        "Sic: ABC",
        "MilitaryString: Message Instruction",
        "ExtendedAuthorisationInfo: 05-10-01 11:30:50 (UTC)",
    ):
        assert line in shown


def test_all_fourteen_fields_are_extensions():
    found = sent(ALL_FIELDS)
    assert (found.content_type, field_list(found)) == (P772, ())
    shown = tree_of([found])
    assert [line for *_, line in EXAMPLES if line not in shown] == []
    assert mmhs(header_of(found)) == {field: back or value for field, value, back, _ in EXAMPLES}


@pytest.mark.parametrize("profile", [Profile(p772="never"), Profile(standard="1984")])
def test_without_p772_the_fields_travel_as_text_and_still_set_the_priority(profile):
    found = sent(ALL_FIELDS, profile)
    assert (found.content_type, found.priority) == (2 if profile.standard == "1984" else 22, Priority.URGENT)
    assert mmhs(header_of(found)) == {field: value for field, value, _, _ in EXAMPLES}


def test_only_a_profile_makes_plain_mail_military():
    plain = f"{TO}\nDate: Mon, 9 Aug 2010 15:27:40 +0100"
    assert sent(plain).content_type == 2
    found = sent(plain, Profile(p772="always"))
    assert found.content_type == P772
    assert mmhs(header_of(found)) == {
        "Primary-Precedence": "1 (routine)",
        "Extended-Authorisation-Info": "Mon, 9 Aug 2010 15:27:40 +0100",
    }
    hurried = sent(plain, Profile(p772="always"), priority=1)
    assert mmhs(header_of(hurried))["Primary-Precedence"] == "3 (immediate)"


@pytest.mark.parametrize(
    ("field", "value", "arc", "encoding"),
    [
        ("Originator-Reference", "x" * 70, 10, strings("x" * 66 + "...")),
        ("Originator-PLAD", "=?UTF-8?Q?K=C3=B6ln?=", 14, strings("Koln")),
        ("Message-Instructions", "GO; NOW!", 8, tlv(0x30, strings("GO", "NOW."))),
        ("Subject-Indicator-Codes", "AB; ABC; TOOLONGCODE", 6, tlv(0x31, tlv(0xA0, strings("ABC")))),
        ("Subject-Indicator-Codes", "; ".join(["ABC"] * 9), 6, tlv(0x31, tlv(0xA0, strings("ABC") * 8))),
        ("Subject-Indicator-Codes", "AB", 6, None),
        ("Primary-Precedence", "7", 0, b"\x02\x01\x07"),
        ("Primary-Precedence", "soonest", 0, None),
        ("Message-Type", "drill; colour=red", 2, None),
        ("Exempted-Address", "@@", 4, None),
        ("Extended-Authorisation-Info", "yesterday", 5, None),
    ],
)
def test_a_value_that_p772_cannot_hold_gets_the_nearest_and_comes_back_whole(field, value, arc, encoding):
    found = sent(f"{TO}\nMMHS-{field}: {value}")
    extensions = {one.type: one.value for one in ipm_of(found).heading.extensions}
    assert extensions.get(heading_extension(arc, None).type) == encoding
    assert values(header_of(found), f"MMHS-{field}") == [value]


def test_a_peer_cannot_add_a_field_or_an_item():
    header = header_of(
        military(
            heading_extension(8, tlv(0x30, strings("A; B", "C\r\nBcc: x"))),
            heading_extension(0, b"\x02\x01\x01"),
            heading_extension(0, b"\x02\x01\x04"),
        )
    )
    assert mmhs(header) == {"Primary-Precedence": "1 (routine)", "Message-Instructions": "A, B; C Bcc: x"}
    assert len(header.all("MMHS-Primary-Precedence")) == 1


def test_what_has_no_field_is_listed_as_discarded():
    codes = tlv(0x31, tlv(0xA0, strings("ABC")), tlv(0xA1, tlv(0x30, b"\x06\x01\x2a\x05\x00")))
    pilot, negative = heading_extension(12, b"\x30\x00"), heading_extension(0, b"\x02\x01\xff")
    header = header_of(military(heading_extension(6, codes), pilot, negative))
    assert mmhs(header) == {"Subject-Indicator-Codes": "ABC"}
    assert set(header.value("Discarded-X400-IPMS-Extensions").split(", ")) == {
        "(1)(3)(26)(0)(4406)(0)(2)(12)",
        "(1)(3)(26)(0)(4406)(0)(2)(0)",
        "(1)(2)",
    }


@pytest.mark.parametrize(
    ("precedence", "priority", "high", "level"),
    [
        ("deferred", Priority.NON_URGENT, 0, -4),
        ("routine", Priority.NON_URGENT, 1, -2),
        ("priority", Priority.NORMAL, 0, 0),
        ("immediate", Priority.NORMAL, 1, 2),
        ("flash", Priority.URGENT, 0, 4),
        ("override", Priority.URGENT, 1, 6),
    ],
)
def test_precedence_drives_the_envelopes(precedence, priority, high, level):
    found = sent(f"Priority: urgent\nMMHS-Primary-Precedence: {precedence}", priority=0)
    assert found.priority == priority
    assert [one for one in found.extensions if one.type == QUALIFIER] == [qualifier(high)]
    assert delivered(found).envelope.priority == level
    assert delivered(replace(found, extensions=(), priority=Priority.NORMAL)).envelope.priority == level
    assert delivered(message(priority=priority, extensions=(qualifier(high, 6),))).envelope.priority == level


def test_the_most_urgent_recipient_counts_and_an_smtp_parameter_overrides():
    lines = f"{FLASH}\nMMHS-Copy-Precedence: routine\nTo: A@x88.example\nCc: B@x88.example"
    assert sent(lines, to=("B@x88.example",)).priority == Priority.NON_URGENT
    assert sent(lines, to=("B@x88.example", "A@x88.example")).priority == Priority.URGENT
    assert sent(lines, to=("Unnamed@x88.example",)).priority == Priority.URGENT
    assert delivered(sent(lines, priority=1)).envelope.priority == 2
    assert sent("MT-Priority: 4 (ultra)").priority == Priority.URGENT


def test_identifiers_have_a_user_and_15_characters_and_map_back():
    first = sent(f"{FLASH}\nMessage-ID: <1@a.b>")
    identifier = ipm_of(first).heading.this_ipm
    assert (identifier.local, identifier.user.address.organization) == ("1(a)a.b        ", "Gateway")
    assert header_of(first).value("Message-ID") == "<1@a.b>"
    assert ipm_of(sent(f"{FLASH}\nIn-Reply-To: <1@a.b>")).heading.replied_to == identifier
    for replied_to in (identifier, IPMIdentifier(identifier.local)):
        assert header_of(message(content(replied_to=replied_to))).value("In-Reply-To") == "<1@a.b>"


def test_an_enclosed_message_is_an_mm_message_with_its_own_extensions():
    inner = f"From: ann@smtp.example\n{TO}\nMMHS-Primary-Precedence: 5 (override)\n\ninner\n"
    body = f"--b\n\nsee below\n--b\nContent-Type: message/rfc822\n\n{inner}--b--\n".replace("\n", "\r\n")
    found = sent(f"{FLASH}\nContent-Type: multipart/mixed; boundary=b", body=body.encode())
    shown = tree_of([found])
    assert all(line in shown for line in ("(mm-message)", "delivery-envelope", "Precedence: override (5)"))
    back = email.message_from_bytes(delivered(found).content).get_payload(1).get_payload(0)
    assert (back["MMHS-Primary-Precedence"], back["Date"]) == ("5 (override)", None)
    assert back.get_payload().strip() == "inner"


def test_a_military_body_part_comes_back_as_it_was():
    adatp3 = ExtendedPart(
        External("1.3.26.0.4406.0.7.0", tlv(0x80, b"MSGID/OWNSITREP//")),
        External("1.3.26.0.4406.0.7.2", b"\x02\x01\x00"),
    )
    ipm = content(body=(adatp3,), extensions=(heading_extension(0, b"\x02\x01\x01"),))
    header, _, body = delivered(message(ipm, content_type=P772)).content.partition(b"\r\n\r\n")
    assert ipm_of(sent(header, body=body)).body == (adatp3,)


def test_notifications_map_as_ipns_do():
    subject = ipm_of(sent(f"{FLASH}\nMessage-ID: <1@a.b>")).heading.this_ipm
    ipn = encode_content(IPN(subject_ipm=subject, outcome=Receipt(NOW)))
    mdn = delivered(message(ipn, content_type=P772)).content
    assert b"Original-Message-ID: <1@a.b>" in mdn
    header, _, body = mdn.partition(b"\r\n\r\n")
    for lines, profile in ((header, Profile(p772="always")), (header + b"\r\n" + FLASH.encode(), Profile())):
        back = sent(lines, profile, sender="", body=body)
        assert (back.content_type, ipm_of(back).subject_ipm) == (P772, subject)
    assert "receipt-fields" in tree_of([back])


def test_a_report_returns_a_military_message_as_mail():
    subject = sent(FLASH)
    failed = ReportedRecipient(
        name=name("Joe.Bloggs@x88.example"),
        number=1,
        flags=USUAL_RECIPIENT_FLAGS,
        arrival=NOW,
        outcome=NonDelivery(1),
    )
    report = Report(
        identifier=subject.identifier,
        destination=subject.originator,
        trace=subject.trace,
        subject_identifier=subject.identifier,
        recipients=(failed,),
        content_type=P772,
        returned_content=subject.content,
    )
    returned = email.message_from_bytes(delivered(report).content).get_payload(2).get_payload(0)
    assert returned["MMHS-Primary-Precedence"] == "4 (flash)"


@pytest.mark.parametrize(
    ("content_type", "words"),
    [
        (35, "EDI .35. .X.435"),
        (40, "Voice .40"),
        ("1.2.840.113549.1.9.16.1.6", "signed or encrypted P772"),
        (P772, "STANAG 4406"),
    ],
)
def test_other_content_is_refused_by_name(content_type, words):
    with pytest.raises(Refused, match=words):
        delivered(message(b"\x30\x00", content_type=content_type))
