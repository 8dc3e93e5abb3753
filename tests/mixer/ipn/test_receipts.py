import pytest
from msgspec.structs import replace

from tests.support.reports import CONTEXT, apdus_for, mail_for
from tests.support.wireshark import assert_dissected
from tests.support.x400_values import IPNS, SMALL_MESSAGE
from x400milter.mail.dates import parse_date
from x400milter.x400.common import BuiltInType, EncodedTypes, ORName
from x400milter.x400.p2.content import decode_content, encode_content
from x400milter.x400.p2.heading import IPMIdentifier, ORDescriptor
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p2.ipn import IPN, DiscardReason, NonReceipt, NonReceiptReason, Receipt

READ_AT = parse_date("Mon, 2 Mar 2026 10:00:00 +0100")
MANUAL = "manual-action/MDN-sent-manually"
AUTOMATIC = "automatic-action/MDN-sent-automatically"
WITHOUT_MDNS = replace(CONTEXT, read_receipts=False)


def mdn(disposition, fields="Original-Message-ID: <order@a.example>\n"):
    return (
        "From: Jo <jo@b.example>\nDate: Mon, 2 Mar 2026 10:00:00 +0100\n"
        "Content-Type: multipart/report; report-type=disposition-notification; boundary=b\n\n"
        "--b\n\nSeen, thanks.\n--b\nContent-Type: message/disposition-notification\n\n"
        f"Final-Recipient: rfc822;jo@b.example\n{fields}Disposition: {disposition}\n--b--\n"
    ).encode()


def content_of(mail, **options):
    (message,) = apdus_for(mail, **options)
    return decode_content(message.content, CONTEXT.limits)


def delivered(ipn, **options):
    return mail_for(replace(SMALL_MESSAGE, content=encode_content(ipn)), **options)


DISPOSITIONS = {
    f"{MANUAL}; displayed": Receipt(READ_AT, False, "Seen, thanks."),
    f"{AUTOMATIC}; displayed": Receipt(READ_AT, True, "Seen, thanks."),
    f"{AUTOMATIC}; dispatched": NonReceipt(NonReceiptReason.AUTO_FORWARDED, None, "Seen, thanks."),
    f"{MANUAL}; deleted": NonReceipt(NonReceiptReason.DISCARDED, DiscardReason.DELETED),
    f"{AUTOMATIC}; deleted/expired": NonReceipt(NonReceiptReason.DISCARDED, DiscardReason.EXPIRED),
}


@pytest.mark.parametrize(("disposition", "outcome"), DISPOSITIONS.items())
def test_an_mdn_becomes_an_ipn_and_comes_back(disposition, outcome):
    ipn = content_of(mdn(disposition))
    assert (ipn.outcome, ipn.subject_ipm) == (outcome, IPMIdentifier("order(a)a.example"))
    envelope, mail = delivered(ipn)
    assert (envelope.sender, mail.get_param("report-type")) == ("", "disposition-notification")
    assert dict(mail.get_payload(1).get_payload(0)) == {
        "MDN-Gateway": "dns; gw.example",
        "Final-Recipient": "rfc822; jo@b.example",
        "Original-Message-ID": "<order@a.example>",
        "Disposition": disposition,
    }


def test_wireshark_passes_the_ipns():
    assert_dissected([apdu for disposition in DISPOSITIONS for apdu in apdus_for(mdn(disposition))])


def test_a_disposition_is_read_in_any_spelling():
    assert content_of(mdn("Automatic-Action (rule) / MDN-sent-manually ;\n Processed")).outcome.automatic


@pytest.mark.parametrize(
    ("mail", "options"),
    [
        (mdn(f"{AUTOMATIC}; processed/error"), {}),
        (mdn(f"{MANUAL}; denied"), {}),
        (mdn("nonsense"), {}),
        (mdn(f"{MANUAL}; displayed", ""), {}),
        (mdn(f"{AUTOMATIC}; processed", "Original-Message-ID: <a@b>\nReceived-Content-MIC: x, sha1\n"), {}),
        (mdn(f"{MANUAL}; deleted"), {"standard": "1984"}),
        (mdn(f"{MANUAL}; displayed"), {"context": WITHOUT_MDNS}),
    ],
)
def test_what_an_ipn_cannot_say_travels_as_an_ipm(mail, options):
    assert isinstance(content_of(mail, **options), IPM)


@pytest.mark.parametrize("options", [{"context": WITHOUT_MDNS}, {"standard": "rfc1327"}])
def test_the_example_of_section_5_3_5(options):
    steve = ORDescriptor(ORName(CONTEXT.mapper.to_x400("steve@cs.ucl.AC.UK")), "Steve Kille")
    ipn = IPN(
        subject_ipm=IPMIdentifier("1229.614418325(a)UK.AC.NOTT.CS"),
        originator=steve,
        conversion_types=EncodedTypes(BuiltInType.G3_FACSIMILE),
        outcome=NonReceipt(NonReceiptReason.AUTO_FORWARDED, None, "Sent on to a random destination"),
    )
    _, mail = delivered(ipn, **options)
    assert [mail[name] for name in ("From", "Subject", "Message-Type", "References")] == [
        "Steve Kille <steve@cs.ucl.AC.UK>",
        "X.400 Inter-Personal Notification (failure)",
        "InterPersonal Notification",
        "<1229.614418325@UK.AC.NOTT.CS>",
    ]
    assert " ".join(mail.get_content().split()) == (
        "Your message to: Steve Kille <steve@cs.ucl.AC.UK> was automatically forwarded. "
        "The following comment was made: Sent on to a random destination "
        "The following information types were converted: G3-Fax The Original Message is not available"
    )


@pytest.mark.parametrize(("context", "subtype"), [(CONTEXT, "report"), (WITHOUT_MDNS, "mixed")])
def test_a_returned_ipm_is_enclosed(context, subtype):
    _, mail = delivered(IPNS[1], context=context)
    assert mail.get_content_subtype() == subtype
    assert "discarded for the following reason: Expired" in mail.get_payload(0).get_content()
    assert mail.get_payload()[-1].get_payload(0).get_content() == "Hello\r\n"


@pytest.mark.parametrize("ipn", IPNS)
def test_every_kind_of_ipn_is_one_well_formed_mail(ipn):
    _, mail = delivered(replace(ipn, originator=None))
    assert [len(mail.get_all(name)) for name in ("From", "To", "Date", "Message-ID", "Subject")] == [1] * 5
    assert mail["Discarded-X400-IPMS-Extensions"] == "(1)(3)(6)(1)(4)(1)(32473)(2)"
    assert not any(part.defects for part in mail.walk())
