import pytest
from msgspec.structs import replace

from tests.support.environment import shared
from tests.support.reports import CONTEXT, NOW, mail_for
from tests.support.x400_values import ENVELOPE_EXTENSIONS, REPORT
from x400milter.base.errors import Refused
from x400milter.mail.dates import parse_date
from x400milter.mixer.report.to_dsn import wanted_recipients
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import GlobalDomain, MTSIdentifier, ORName, Trace
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import RecipientFlags
from x400milter.x400.p1.report import NonDelivery, Report, ReportedRecipient

UK_AC = GlobalDomain("gb", "gold 400", "uk.ac")
DGC = GlobalDomain("GB", "GOLD 400", "DGC")
MADE = parse_date("Thu, 7 Feb 1991 15:48:40 +0000")
NO_SUCH_USER = "/I=j/S=nosuchuser/OU=dle/O=cambridge/PRMD=DGC/ADMD=GOLD 400/C=GB/"
# The second example of RFC 2156 5.3.8.4.
EXAMPLE = Report(
    identifier=MTSIdentifier(DGC, "DLE/910207154840Z/000"),
    destination=ORName(CONTEXT.mapper.to_x400("S.Kille@cs.ucl.AC.UK")),
    trace=(Trace(DGC, MADE),),
    subject_identifier=MTSIdentifier(UK_AC, "<1796.665941626@UK.AC.UCL.CS>"),
    subject_trace=(Trace(UK_AC, parse_date("Thu, 7 Feb 1991 15:43:20 +0000")),),
    content_identifier="A useful mess...",
    recipients=(
        ReportedRecipient(
            name=ORName(ORAddress.from_text(NO_SUCH_USER)),
            number=1,
            flags=RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT,
            arrival=MADE,
            outcome=NonDelivery(1, 0),
            supplementary_information="DG 21187: (CEO POA) Unknown addressee.",
        ),
    ),
)


def squeezed(part):
    return " ".join(part.get_content().split())


def test_the_example_in_the_rfc():
    envelope, mail = mail_for(EXAMPLE)
    assert (envelope.sender, [one.address for one in envelope.recipients]) == ("", ["S.Kille@cs.ucl.AC.UK"])
    assert mail["Subject"] == f'Delivery-Report (failure) for "{NO_SUCH_USER}"@gw.example'
    assert (mail["Message-Type"], mail["Date"].datetime) == ("Delivery Report", MADE)
    assert mail["From"].addresses[0].addr_spec == "postmaster@gw.example"
    text, status = mail.get_payload()
    assert squeezed(text) == (
        "This report relates to your message: A useful mess... of Thu, 7 Feb 1991 15:43:20 +0000 "
        f'Your message was not delivered to: "{NO_SUCH_USER}"@gw.example for the following reason: '
        "Unable to transfer: unrecognised address DG 21187: (CEO POA) Unknown addressee. "
        "The Original Message is not available"
    )
    common, recipient = map(dict, status.get_payload())
    assert common.items() >= {
        ("Reporting-MTA", "x400; /PRMD=DGC/ADMD=GOLD 400/C=GB/"),
        ("Arrival-Date", "Thu, 7 Feb 1991 15:48:40 +0000"),
        ("DSN-Gateway", "dns; gw.example"),
        ("Original-Envelope-Id", "[/PRMD=uk.ac/ADMD=gold 400/C=gb/;<1796.665941626@UK.AC.UCL.CS>]"),
        ("X400-Content-Identifier", "A useful mess..."),
    }
    assert recipient == {
        "Original-Recipient": f'rfc822; "{NO_SUCH_USER}"@gw.example',
        "Final-Recipient": f"x400; {NO_SUCH_USER}",
        "Action": "failed",
        "Status": "5.1.1",
        "Diagnostic-Code": "x400; Reason 1 (Unable-To-Transfer); Diagnostic 0 (Unrecognised-ORName)",
        "X400-Last-Trace": "Thu, 7 Feb 1991 15:48:40 +0000",
        "X400-Supplementary-Info": '"DG 21187: (CEO POA) Unknown addressee.";',
        "X400-Originally-Specified-Recipient-Number": "1",
    }


def test_the_report_that_pp_wrote():
    _, mail = mail_for(decode_apdu(shared("samples/x400/pp-delivery-report.p1").read_bytes(), CONTEXT.limits))
    assert mail["Subject"].startswith("Delivery-Report (success) for ")
    recipient = mail.get_payload(1).get_payload(1)
    assert (recipient["Action"], recipient["Status"]) == ("delivered", "2.0.0")


def test_every_member_and_extension_is_mapped_or_listed():
    made = (kind.make(value) for kind, value in ENVELOPE_EXTENSIONS.items())
    extensions = tuple(replace(one, criticality=0) if one.type == 20 else one for one in made)  # the label
    recipients = tuple(replace(one, extensions=extensions) for one in REPORT.recipients)
    _, mail = mail_for(replace(REPORT, extensions=extensions, content_extensions=(), recipients=recipients))
    assert mail["Subject"] == "Delivery-Report (success and failures) for MTA one"
    _, status, original = mail.get_payload()
    common, delivered, *failed = status.get_payload()
    assert common["X400-Content-Correlator"] == "Subject: x"
    assert "message-security-label (20)" in common["X400-Discarded-DR-Extensions"]
    for name in ("Originator-and-DL-Expansion-History", "Subject-Intermediate-Trace-Information"):
        assert len(common.get_all(f"X400-{name}")) == 2
    assert {"X400-Reporting-DL-Name", "X400-Content-Type", "X400-Original-Encoded-Information-Types"} < set(
        common
    )
    assert delivered["X400-Type-of-MTS-User"] == "Private (1)"
    assert delivered["Original-Recipient"] == f"x400; {REPORT.destination.address}"
    assert delivered["X400-Redirect-Recipient"] == f"x400; {recipients[0].name.address}"
    assert {"X400-Redirection-History", "X400-Physical-Forwarding-Address", "X400-Converted-EITs"} < set(
        delivered
    )
    assert [one["Status"] for one in failed] == ["5.1.1", "4.4.0"]
    assert original.get_payload(0).get_content() == "Hello\r\n"


def test_the_envid_of_the_sender_comes_back():
    report = replace(
        EXAMPLE, content_extensions=(mts.CONTENT_CORRELATOR.make("SMTP/NOTARY ENVID: QQ314159"),)
    )
    assert mail_for(report)[1].get_payload(1).get_payload(0)["Original-Envelope-Id"] == "QQ314159"


def test_a_success_returns_only_the_header():
    original = mail_for(replace(REPORT, recipients=REPORT.recipients[:1]))[1].get_payload(2)
    assert original.get_content_type() == "text/rfc822-headers"
    assert "Message-ID" in original.get_content() and "Hello" not in original.get_content()


@pytest.mark.parametrize("content_type", [22, 35])
def test_content_that_cannot_be_converted_is_returned_as_it_came(content_type):
    original = mail_for(replace(EXAMPLE, content_type=content_type, returned_content=b"\xa0\x7f"))[
        1
    ].get_payload(2)
    assert (original.get_content_type(), original.get_content()) == ("application/octet-stream", b"\xa0\x7f")


@pytest.mark.parametrize("standard", ["1988", "rfc1327", "rfc1148"])
def test_text_from_the_report_starts_no_field(standard):
    bad = "x\r\nBcc: y\r\n\r\n\0é"
    report = replace(
        EXAMPLE,
        identifier=MTSIdentifier(DGC, bad),
        subject_identifier=MTSIdentifier(DGC, bad),
        content_identifier=bad,
        recipients=(replace(EXAMPLE.recipients[0], supplementary_information=bad),),
    )
    content = mail_for(report, standard=standard)[1].as_bytes()
    assert b"\nBcc" not in content and b"\0" not in content and content.isascii()


@pytest.mark.parametrize(
    ("standard", "phrases"),
    [
        ("rfc1327", ["* DR generated by: /PRMD=", "* Recipient-Info: ", "Start of forwarded message"]),
        ("rfc1148", ["It was generated by: /PRMD=", "It may be useful for problem diagnosis: Subject-Sub"]),
    ],
)
def test_old_gateways_get_plain_text(standard, phrases):
    _, mail = mail_for(replace(EXAMPLE, returned_content=REPORT.returned_content), standard=standard)
    assert (mail["MIME-Version"], mail["Message-Type"]) == (None, "Delivery Report")
    for phrase in (*phrases, "Unrecognised-ORName", "The Original Message follows:", "Hello"):
        assert phrase in squeezed(mail)


def test_a_report_that_only_the_mta_asked_for_is_not_for_the_sender():
    unasked = replace(EXAMPLE.recipients[0], flags=RecipientFlags.MTA_NON_DELIVERY_REPORT, arrival=NOW)
    report = replace(EXAMPLE, recipients=(unasked, *EXAMPLE.recipients))
    assert wanted_recipients(report) == list(EXAMPLE.recipients)
    from_a_dsn = replace(report, content_extensions=(mts.DSN_FIELD_LIST.make(("Reporting-MTA: dns; x",)),))
    assert len(wanted_recipients(from_a_dsn)) == 2


def test_a_report_to_nobody_is_refused():
    with pytest.raises(Refused, match="no O/R address"):
        mail_for(replace(EXAMPLE, destination=ORName(ORAddress())))
