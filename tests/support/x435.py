"""Values of X.435 with every member set, and mail that becomes them."""

import base64
from datetime import UTC, datetime

from tests.support.mixer import name
from x400milter.edi.header import Party, Separators
from x400milter.x400.common import Criticality, Extension
from x400milter.x400.p2.body import FileTransfer, GeneralText
from x400milter.x400.p2.ipm import DeliveryEnvelope
from x400milter.x400.x435 import edim, edin

UNB = (
    b"UNA:+.? 'UNB+UNOA:3+SHOP:14:DESK+MILL:ZZ+260502:1237+4711+SESAME:AA+APP+A+1+DEAL+1'\n"
    b"UNH+1+ORDERS:D:96A:UN'\r\nUNZ+1+4711'"
)
ISA = (
    b"ISA*03*SESAME    *01*SESAME    *ZZ*SHOP           *01*MILL           *260502*1237*U*00401*000004711"
    b"*1*T*>~GS*PO*A*B*20260502*1237*1*X*004010~ST*850*0001~SE*2*0001~"
)
TIME = datetime(2026, 5, 2, 12, 37, tzinfo=UTC)
JOE, BOB, EVE = name("Joe.Bloggs@x88.example"), name("bob@smtp.example"), name("Eve.Hall@x88.example")
ID, EARLIER_ID = edim.EDIMIdentifier("order 1.(2)", JOE), edim.EDIMIdentifier("0", EVE)
EXTENSION, CRITICAL = Extension("1.2.3", b"\x02\x01\x07"), Extension("2.6.7.1.0", None, Criticality.DELIVERY)
ALL_KINDS = edim.NotificationKinds(7)

RECIPIENT = edim.EDIRecipient(
    name=BOB,
    action=edim.FOR_COPY,
    notifications=ALL_KINDS,
    notification_security=edim.SecurityRequests.PROOF,
    reception_security=edim.SecurityRequests.NON_REPUDIATION,
    may_pass_responsibility=True,
    interchange_recipient=Party("MILL", "ZZ", "DOCK"),
    control_reference="4711",
    priority="A",
    acknowledgement_requested=True,
    agreement="DEAL",
    test=True,
    extensions=(EXTENSION,),
)
HEADING = edim.EDIHeading(
    this_edim=ID,
    originator=JOE,
    recipients=(RECIPIENT,),
    notification_receiver=edim.NotificationReceiver(EVE, EARLIER_ID, JOE),
    responsibility_forwarded=True,
    body_type=edim.EDIFACT_OCTETS,
    incomplete_copy=True,
    expiry_time=TIME,
    related=(EARLIER_ID, "1.2.4"),
    obsoleted=(EARLIER_ID,),
    security=edim.ApplicationSecurity(b"seal", True, (EXTENSION,)),
    cross_references=(edim.CrossReference(b"drawing", 7, EARLIER_ID),),
    message_types=("ORDERS",),
    separators=Separators(":", "+", "'", ".", "?", "*"),
    syntax=edim.Syntax("UNOA", "3"),
    interchange_sender=Party("SHOP", "14", "DESK"),
    prepared=TIME,
    application_reference="APP",
    extensions=(EXTENSION,),
)
BARE = edim.EDIHeading(this_edim=ID)
FILE = edim.AdditionalPart(FileTransfer(data=b"%PDF", pathname=(b"plan.pdf",)), 7)
NOTE = edim.AdditionalPart(GeneralText((1, 6), b"note\r\n"))
ENVELOPE = DeliveryEnvelope(content_type=35, originator=EVE, this_recipient=JOE, submission_time=TIME)
EMPTIED = edim.EDIM(BARE, None, (NOTE, edim.AdditionalPart(GeneralText((1, 6), b""), 2, removed=True)))
EDIMS = (
    edim.EDIM(BARE, ISA),
    edim.EDIM(HEADING, UNB, (FILE, NOTE)),
    edim.EDIM(BARE, edim.ForwardedEDIM(edim.EDIM(HEADING, UNB, (FILE,)), TIME, ENVELOPE, "for you"), (NOTE,)),
    edim.EDIM(BARE, edim.ForwardedEDIM(edim.EDIM(BARE, edim.ForwardedEDIM(EMPTIED)))),
)
OUTCOMES = (
    edin.Positive(),
    *(edin.Negative(edin.Reason(source, 1, 35)) for source in edin.Source),
    *(edin.Forwarded(EVE, edin.Reason(source, 1, 2, source == 0)) for source in edin.Source),
)
EDINS = tuple(
    edin.EDIN(
        subject_edim=ID,
        outcome=outcome,
        originator=JOE,
        time=TIME,
        first_recipient=EVE,
        initiator=edin.Initiator.STORE,
        remark="thanks",
        extensions=(EXTENSION,),
    )
    for outcome in OUTCOMES
)


def part(media_type, data, *fields):
    lines = (f"Content-Type: {media_type}", *fields, "Content-Transfer-Encoding: base64", "", "")
    return "\r\n".join(lines).encode() + base64.encodebytes(data).replace(b"\n", b"\r\n")


def multipart(*parts, media_type="multipart/mixed"):
    body = b"".join(b"--b\r\n" + one + b"\r\n" for one in parts)
    return f'Content-Type: {media_type}; boundary="b"\r\n\r\n'.encode() + body + b"--b--\r\n"


def mdn(msg_id, disposition, *fields, author="bob@smtp.example"):
    lines = (
        "Content-Type: message/disposition-notification",
        "",
        f"Final-Recipient: rfc822; {author}",
        f"Original-Message-ID: {msg_id}",
        f"Disposition: automatic-action/MDN-sent-automatically; {disposition}",
        *fields,
        "",
    )
    kind = "multipart/report; report-type=disposition-notification"
    body = multipart(b"\r\nSo it is.\r\n", "\r\n".join(lines).encode(), media_type=kind)
    return f"From: {author}\r\nMIME-Version: 1.0\r\n".encode() + body
