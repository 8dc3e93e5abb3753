"""Whatever a heading or its field list holds, the header is one that mail programs can read."""

import email
import email.policy

import pytest

from tests.support.mixer import content, delivered, field_list, header_of, message, name, sent, values
from x400milter.base.profile import Profile
from x400milter.x400.common import Extension
from x400milter.x400.p1.envelope import Recipient
from x400milter.x400.p1.mts_extensions import REQUESTED_DELIVERY_METHOD
from x400milter.x400.p2.heading import ORDescriptor, RecipientSpecifier

ANN, BOB = (ORDescriptor(name(f"{user}@x88.example")) for user in ("Ann", "Bob"))
HIDDEN_LINE_END = "=?utf-8?q?a=0D=0AX:_b?="


def read(**heading):
    mail = delivered(message(content(**heading)))
    return email.message_from_bytes(mail.content, policy=email.policy.default)


@pytest.mark.parametrize(
    ("lines", "field", "value"),
    [
        ("To: a@b.example\nTo: @@", "To", "a@b.example, @@"),
        ("Cc: Team: a@b.example;\nCc: c@d.example", "Cc", "Team: a@b.example;, c@d.example"),
        ("In-Reply-To: <a@b>\nIn-Reply-To: <c@d>", "In-Reply-To", "<a@b> <c@d>"),
        ("From: a@b.example\nSender: @1\nSender: @2", "Sender", "@1"),
    ],
)
def test_a_repeated_field_comes_back_once(lines, field, value):
    assert values(header_of(sent(lines)), field) == [value]


def test_a_sender_is_added_where_from_is_not_one_mailbox():
    assert read(authorizing_users=(ANN, BOB))["Sender"] == "Joe.Bloggs@x88.example"
    assert read(originator=ORDescriptor(None, "Sales"))["Sender"] == "Joe.Bloggs@x88.example"
    assert read(originator=ANN)["Sender"] is None


def test_a_recipient_without_an_address_keeps_its_comments_and_can_be_parsed():
    sales = RecipientSpecifier(ORDescriptor(None, "Sales", "+44 1"), reply_requested=True)
    (group,) = read(primary_recipients=(sales,))["To"].groups
    assert group.display_name == "Sales"
    header = header_of(message(content(primary_recipients=(sales,))))
    assert header.value("To") == "Sales (Tel +44 1) (Reply requested):;"


def test_an_encoded_word_cannot_hide_a_line_end():
    mail = read(subject=HIDDEN_LINE_END, originator=ORDescriptor(ANN.name, HIDDEN_LINE_END))
    assert (mail["Subject"], mail["From"].addresses[0].display_name) == ("a X: b", "a X: b")


def test_a_malformed_extension_of_a_known_type_is_listed_as_discarded():
    mail = read(extensions=(Extension("2.6.1.5.1", b"\x02\x01\x01"),))
    assert mail["Discarded-X400-IPMS-Extensions"] == "(2)(6)(1)(5)(1)"


@pytest.mark.parametrize(
    ("number", "value", "comment"),
    [
        (9, "03020560", " (Physical Delivery Modes: special delivery, express mail)"),
        (9, "03020780", ""),
        (10, "020102", " (Registered Mail Type: registered mail to addressee in person)"),
        (10, "020100", ""),
        (11, "1403313233", " (Recipient Number For Advice: 123)"),
        (12, "06022a03", " (Physical Rendition Attributes: (1)(2)(3))"),
        (12, "060456030500", ""),
        (14, "020102", " (Physical Delivery Report Requested)"),
        (14, "020100", ""),
        (14, "0500", ""),
    ],
)
def test_services_for_paper_mail_are_comments_unless_they_have_the_default(number, value, comment):
    recipient = Recipient(name("bob@smtp.example"), 1, extensions=(Extension(number, bytes.fromhex(value)),))
    assert (
        header_of(message(recipients=(recipient,))).value("X400-Recipients") == f"bob@smtp.example{comment}"
    )


def test_the_delivery_method_of_old_gateways_is_mapped():
    line = "Requested-Delivery-Method: mhs (1) g3-fax (5)"
    found = sent(line)
    assert REQUESTED_DELIVERY_METHOD.get(found.recipients[0].extensions) == (1, 5)
    assert field_list(found) == ()
    assert values(header_of(found, Profile(standard="rfc1327")), line[:25]) == [line[27:]]
    assert field_list(sent("Requested-Delivery-Method: pigeon")) == ("Requested-Delivery-Method: pigeon",)
