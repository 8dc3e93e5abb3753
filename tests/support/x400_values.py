"""X.400 values that use every field, and ways to respell their BER."""

from datetime import UTC, datetime, timedelta, timezone

from x400milter.asn1 import ber
from x400milter.x400.address.model import (
    DDA,
    E163Address,
    ORAddress,
    PDSParameter,
    PersonalName,
    PostalAddress,
    PresentationAddress,
    TeletexDDA,
    TeletexPersonalName,
    UnknownAttribute,
)
from x400milter.x400.common import (
    BuiltInType,
    ContentType,
    Criticality,
    EncodedTypes,
    Extension,
    GlobalDomain,
    MTSIdentifier,
    ORName,
    OtherActions,
    Priority,
    Trace,
)
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.envelope import Message, MessageFlags, Probe, Recipient, RecipientFlags
from x400milter.x400.p1.report import Delivery, NonDelivery, Report, ReportedRecipient, UserType
from x400milter.x400.p2 import ipm_extensions as ipms
from x400milter.x400.p2.body import (
    BilaterallyDefined,
    ExtendedPart,
    External,
    FileTransfer,
    G3Fax,
    GeneralText,
    IA5Text,
    MimePart,
    OtherBasicPart,
    RelatedFile,
    Teletex,
)
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.external import holding_octets
from x400milter.x400.p2.heading import (
    Heading,
    Importance,
    IPMIdentifier,
    Notifications,
    ORDescriptor,
    RecipientSpecifier,
    Sensitivity,
)
from x400milter.x400.p2.ipm import IPM, DeliveryEnvelope, ForwardedMessage
from x400milter.x400.p2.ipn import (
    IPN,
    DiscardReason,
    NonReceipt,
    NonReceiptReason,
    OtherNotification,
    Receipt,
)

NOON = datetime(2024, 3, 1, 12, 0, tzinfo=UTC)
EVENING = datetime(1998, 12, 19, 21, 5, 9, tzinfo=timezone(-timedelta(hours=3, minutes=30)))
DOMAIN = GlobalDomain("GB", " ", "Example")
OTHER_DOMAIN = GlobalDomain("262", "0")


def name(surname, **more):
    address = {"country": "GB", "admd": " ", "prmd": "Example", "organization": "Acme"} | more
    return ORName(ORAddress(personal_name=PersonalName(surname), **address))


def directory_name(*parts):
    assertions = (ber.tlv(0x30, ber.tlv(6, ber.encode_oid(oid)), value) for oid, value in parts)
    return ber.tlv(0x30, *(ber.tlv(0x31, assertion) for assertion in assertions))


ALICE, BOB = name("Alice"), name("Bob", units=("Sales", "North"))
EVERY_ATTRIBUTE = ORName(
    ORAddress(
        country="234",
        admd="",
        prmd="42",
        organization="Org",
        units=("A", "B"),
        personal_name=PersonalName("Doe", "Jo", "Q", "Jr"),
        network_address="1234",
        terminal_id="T1",
        numeric_user_id="99",
        ddas=(DDA("RFC-822", "jo(a)example.org"),),
        common_name="Jo Doe",
        teletex_common_name=b"M\xc8uller",
        teletex_organization=b"Caf\xc2e",
        teletex_personal_name=TeletexPersonalName(b"M\xc8uller", b"J\xc8org", b"X", b"II"),
        teletex_units=(b"B\xc8uro",),
        teletex_ddas=(TeletexDDA(b"t", b"\xc2e"),),
        pds_name="Post",
        pds_country="DE",
        postal_code="12345",
        pds_parameters=(PDSParameter(10, "Office"), PDSParameter(17, "Strasse", b"Stra\xfbe")),
        postal_address=PostalAddress(("1 High St", "Town"), b"text"),
        extended_network_address=E163Address("4412345", "7"),
        terminal_type=5,
        unknown_attributes=(UnknownAttribute(24, b"\x31\x04\x1e\x02\x67\x4e"),),
    ),
    directory_name(("2.5.4.6", b"\x13\x02GB"), ("2.5.4.3", b"\x13\x06Jo Doe")),
)
AT_A_PSAP = name("Psap", extended_network_address=PresentationAddress((b"\x49\x01",), b"p", b"s", b"t"))
TYPES = EncodedTypes(
    BuiltInType.IA5_TEXT | BuiltInType.MIXED_MODE, ("1.3.6.1.7.1.3.5",), 1 << 9, (b"\x82\x01\x01",)
)
TRACE = (
    Trace(DOMAIN, EVENING),
    Trace(OTHER_DOMAIN, NOON, None, True, DOMAIN, None, NOON, TYPES, OtherActions.DL_OPERATION),
)
PRIVATE = Extension("1.3.6.1.4.1.32473.1", b"\x30\x03\x02\x01\x07", Criticality.TRANSFER)
PRIVATE_IPMS = Extension("1.3.6.1.4.1.32473.2", b"\x30\x03\x02\x01\x07")

ENVELOPE_EXTENSIONS = {
    mts.RECIPIENT_REASSIGNMENT_PROHIBITED: True,
    mts.ALTERNATE_RECIPIENT: BOB,
    mts.DL_EXPANSION_PROHIBITED: False,
    mts.CONVERSION_WITH_LOSS_PROHIBITED: True,
    mts.LATEST_DELIVERY_TIME: NOON,
    mts.REQUESTED_DELIVERY_METHOD: (1, 5),
    mts.PHYSICAL_FORWARDING_PROHIBITED: True,
    mts.PHYSICAL_FORWARDING_ADDRESS_REQUEST: True,
    mts.ORIGINATOR_RETURN_ADDRESS: BOB.address,
    mts.SECURITY_LABEL: b"\x31\x03\x02\x01\x02",
    mts.PROOF_OF_DELIVERY_REQUEST: True,
    mts.CONTENT_CORRELATOR: "Subject: x",
    mts.REDIRECTION_HISTORY: (mts.Redirection(BOB, NOON, mts.RedirectionReason.ALIAS),),
    mts.DL_EXPANSION_HISTORY: (mts.Expansion(BOB, NOON),),
    mts.PHYSICAL_FORWARDING_ADDRESS: BOB,
    mts.ORIGINATOR_AND_DL_EXPANSION_HISTORY: (mts.Expansion(ALICE, EVENING), mts.Expansion(BOB, NOON)),
    mts.REPORTING_DL_NAME: BOB,
    mts.INTERNAL_TRACE: (
        Trace(DOMAIN, NOON, "one", attempted_mta="two"),
        Trace(DOMAIN, NOON, "two", attempted_domain=OTHER_DOMAIN),
    ),
    mts.REPORTING_MTA_NAME: mts.ReportingMTA(DOMAIN, "one"),
    mts.DSN_HEADER_LIST: ("Subject: x",),
    mts.DSN_FIELD_LIST: ("X-Queue: 1",),
}
HEADING_EXTENSIONS = {
    ipms.INCOMPLETE_COPY: True,
    ipms.LANGUAGES: ("en", "de"),
    ipms.AUTO_SUBMITTED: 0,
    ipms.AUTHORIZATION_TIME: EVENING,
    ipms.EXTENDED_SUBJECT: "发票",
    ipms.PRECEDENCE: 3,
    ipms.RFC822_FIELDS: ("X-Fruit: Kiwi", "Keywords: a, b"),
    ipms.RFC1327_FIELDS: ("X-Fruit: Fig",),
    ipms.RFC1148_FIELD: "X-Fruit: Date",
    ipms.MULTIPART: ipms.Multipart("related", False),
    ipms.MULTIPART_1495: 2,
}

THIS_IPM = IPMIdentifier("abc(a)example.org", ALICE)
JO = ORDescriptor(BOB, "Jörg Müller", "+44 1234")
SMALL_IPM = IPM(Heading(this_ipm=IPMIdentifier("1")), (IA5Text(b"Hello\r\n"),))
HEADING = Heading(
    this_ipm=THIS_IPM,
    originator=ORDescriptor(EVERY_ATTRIBUTE),
    authorizing_users=(JO,),
    primary_recipients=(RecipientSpecifier(JO, Notifications(7), True, (ipms.PRECEDENCE.make(1),)),),
    copy_recipients=(RecipientSpecifier(ORDescriptor(None, "Group")),),
    blind_copy_recipients=(),
    replied_to=IPMIdentifier(""),
    obsoleted=(THIS_IPM,),
    related=(THIS_IPM, IPMIdentifier("2")),
    subject="Café for $5, #1",
    expiry_time=NOON,
    reply_time=EVENING,
    reply_recipients=(JO,),
    importance=Importance.LOW,
    sensitivity=Sensitivity.PRIVATE,
    auto_forwarded=True,
    extensions=(*(kind.make(value) for kind, value in HEADING_EXTENSIONS.items()), PRIVATE_IPMS),
)
DELIVERY_ENVELOPE = DeliveryEnvelope(
    content_type=22,
    originator=ALICE,
    this_recipient=BOB,
    submission_time=EVENING,
    original_types=TYPES,
    priority=Priority.URGENT,
    conversion_prohibited=True,
    other_recipients=(ALICE,),
    intended_recipient=ALICE,
    converted_types=TYPES,
    content_identifier="Order 1",
    extensions=(PRIVATE,),
)
FILE = FileTransfer(
    data=bytes(range(256)),
    related=(
        RelatedFile(message=THIS_IPM, relationship=b"Internet MIME Body Part"),
        RelatedFile(application_reference=b"x", body_part=2, relationship=1),
        RelatedFile(pathname=(b"old.pdf",)),
    ),
    application="2.16.840.1.113694.2.2.1.1",
    user_visible=(b"An invoice",),
    pathname=(b"invoice.pdf",),
    created=datetime(1970, 1, 1, tzinfo=UTC),
    modified=NOON,
    read=EVENING,
    size=256,
    extensions=(ipms.RFC822_FIELDS.make(("Content-Language: en",)),),
)
TYPED_PARTS = (
    IA5Text(b"Hello\r\n"),
    IA5Text(b"", ita2=True),
    G3Fax((b"\x00\x10\x01", b"\xff"), 2, 1 << 8 | 1 << 9),
    Teletex((b"M\xc8uller\r\n", b"two"), 2, True, (b"\x82\x01\x01",)),
    BilaterallyDefined(b"\x00\xff"),
    ForwardedMessage(SMALL_IPM, NOON, DELIVERY_ENVELOPE),
    ForwardedMessage(IPM(SMALL_IPM.heading, (ForwardedMessage(SMALL_IPM),))),
    GeneralText((6, 100), b"\x1b(B\x1b-A\x1b~caf\xe9"),
    FILE,
    FileTransfer(data=b"", application=(b"Editor",), pathname=(b"a", b"b"), complete_pathname=True),
    MimePart("text/csv", (("charset", "utf-8"),), ("Content-Language: en",), b"a,b\r\n"),
)
OPAQUE_PARTS = (
    OtherBasicPart(6, b"\xa6\x07\x31\x00\x15\x03abc"),
    ExtendedPart(holding_octets("1.3.6.1.7.1.2.1.3", b"\xff\xd8")),
    ExtendedPart(
        External("1.3.6.1.4.1.32473.3", b"\x04\x01a", True), External("1.3.6.1.4.1.32473.4", b"\5\0")
    ),
)
FULL_IPM = IPM(HEADING, TYPED_PARTS)
IPNS = tuple(
    IPN(
        subject_ipm=THIS_IPM,
        outcome=outcome,
        originator=JO,
        intended_recipient=ORDescriptor(ALICE),
        conversion_types=TYPES,
        extensions=(PRIVATE_IPMS,),
    )
    for outcome in (
        Receipt(NOON, True, "Seen", (PRIVATE_IPMS,)),
        NonReceipt(NonReceiptReason.DISCARDED, DiscardReason.EXPIRED, None, SMALL_IPM, (PRIVATE_IPMS,)),
        NonReceipt(NonReceiptReason.AUTO_FORWARDED, None, "Away"),
        OtherNotification((PRIVATE_IPMS,)),
    )
)

_ENVELOPE = {
    "identifier": MTSIdentifier(DOMAIN, "<abc@example.org>"),
    "originator": ALICE,
    "trace": TRACE[:1],
    "content_type": ContentType.IPM_1988,
    "recipients": (Recipient(BOB, 1),),
}
_FULL_ENVELOPE = _ENVELOPE | {
    "recipients": (
        Recipient(EVERY_ATTRIBUTE, 1, explicit_conversion=8, extensions=(PRIVATE,)),
        Recipient(AT_A_PSAP, 7, RecipientFlags.MTA_REPORT),
    ),
    "trace": TRACE,
    "content_identifier": "Order 1",
    "original_types": TYPES,
    "flags": MessageFlags.DISCLOSE_RECIPIENTS | MessageFlags.RETURN_CONTENT,
    "bilateral_information": (b"\x30\x0d\x61\x04\x13\x02GB\x62\x03\x13\x01 \x05\x00",),
    "extensions": (*(kind.make(value) for kind, value in ENVELOPE_EXTENSIONS.items()), PRIVATE),
}
SMALL_MESSAGE = Message(content=encode_content(SMALL_IPM), **_ENVELOPE)
MESSAGE = Message(
    content=encode_content(FULL_IPM), priority=Priority.URGENT, deferred_until=NOON, **_FULL_ENVELOPE
)
PROBE = Probe(content_length=4096, **_FULL_ENVELOPE)
REPORT = Report(
    identifier=MTSIdentifier(OTHER_DOMAIN, "report"),
    destination=ALICE,
    trace=TRACE,
    extensions=(PRIVATE,),
    subject_identifier=SMALL_MESSAGE.identifier,
    subject_trace=TRACE,
    original_types=TYPES,
    content_type=22,
    content_identifier="Order 1",
    returned_content=SMALL_MESSAGE.content,
    additional_information=b"\x05\x00",
    content_extensions=(mts.CONTENT_CORRELATOR.make(b"\x01"),),
    recipients=tuple(
        ReportedRecipient(
            name=BOB,
            number=number,
            flags=RecipientFlags.ORIGINATOR_REPORT | RecipientFlags.MTA_REPORT,
            arrival=EVENING,
            outcome=outcome,
            converted_types=TYPES,
            intended_name=ALICE,
            supplementary_information="No such user",
            extensions=(PRIVATE,),
        )
        for number, outcome in enumerate(
            (Delivery(NOON, UserType.PRIVATE), NonDelivery(1, 0), NonDelivery(0)), 1
        )
    ),
)


def respell(data, change):
    """Rebuilds BER from the inside out. `change(tag, contents or list of members)` gives each encoding."""

    def rebuild(element):
        inside = list(map(rebuild, ber.children(element))) if element.constructed else bytes(element.value)
        return change(element.tag, inside)

    return rebuild(ber.parse(data))


def as_it_was(tag, inside):
    return ber.tlv(tag, *inside) if isinstance(inside, list) else ber.tlv(tag, inside)


def swap(data, old, new):
    """Replaces each value whose whole encoding is `old`, and mends the lengths around it."""
    changed = respell(
        data, lambda tag, inside: new if as_it_was(tag, inside) == old else as_it_was(tag, inside)
    )
    assert changed != bytes(data), f"{old} is not there"
    return changed
