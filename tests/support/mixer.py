"""A gateway and short ways to convert through it. Every APDU passes through its BER."""

from datetime import UTC, datetime

from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.header import read_header
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.address.tables import Tables
from x400milter.mixer.context import MixerContext
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import GlobalDomain, MTSIdentifier, ORName, Trace
from x400milter.x400.p1 import envelope as p1
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.p2.content import decode_content, encode_content
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p2.ipm_extensions import RFC822_FIELDS

NOW = datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)
TEXT = IA5Text(b"text\r\n")
X88 = GlobalDomain("GB", " ", "x88")


def _context():
    tables = Tables()
    assert not tables.read("domain_to_or", "x88.example#PRMD$x88.ADMD$ .C$GB#\n", "table")
    assert not tables.read("or_to_domain", "PRMD$x88.ADMD$ .C$GB#x88.example#\n", "table")
    address = ORAddress.from_text("/O=Gateway/PRMD=Example/ADMD= /C=GB/")
    mapper = AddressMapper("gw.example", address, [tables])
    return MixerContext("gw.example", address, "gw", "postmaster@gw.example", mapper)


CONTEXT = SITE = _context()


def name(address):
    return ORName(CONTEXT.mapper.to_x400(address))


def mail(header, sender="alice@smtp.example", to=("Joe.Bloggs@x88.example",), body=b"text\r\n", **parameters):
    raw = header if isinstance(header, bytes) else header.encode()
    lines = b"".join(line + b"\r\n" for line in raw.splitlines())
    recipients = tuple(Recipient(r) if isinstance(r, str) else r for r in to)
    return Mail(Envelope(sender, recipients, **parameters), lines + b"\r\n" + body)


def sent(header, profile=DEFAULT_PROFILE, context=CONTEXT, **options):
    """The X.400 message for a mail with this header."""
    (converted,) = to_x400(mail(header, **options), context, profile, NOW).apdus
    return decode_apdu(encode_apdu(converted.apdu), DEFAULT_LIMITS)


def ipm_of(message):
    return decode_content(message.content, DEFAULT_LIMITS)


def field_list(message):
    return RFC822_FIELDS.get(ipm_of(message).heading.extensions) or ()


def delivered(message, profile=DEFAULT_PROFILE, context=CONTEXT):
    wire = encode_apdu(message, strict=False)
    return to_mail(decode_apdu(wire, DEFAULT_LIMITS), context, profile, NOW).mail


def header_of(message, profile=DEFAULT_PROFILE, context=CONTEXT):
    return read_header(delivered(message, profile, context).content)[0]


def values(header, field_name):
    return [field.value for field in header.all(field_name)]


def content(carried=(), body=(TEXT,), **members):
    """The BER of an IPM, which may be past X.420's bounds."""
    extensions = members.pop("extensions", ()) + ((RFC822_FIELDS.make(tuple(carried)),) if carried else ())
    heading = Heading(**{"this_ipm": IPMIdentifier("1"), **members}, extensions=extensions)
    return encode_content(IPM(heading, body), strict=False)


def message(ipm=None, **members):
    """A message from an X.400 user."""
    usual = {
        "identifier": MTSIdentifier(X88, "id-1"),
        "originator": name("Joe.Bloggs@x88.example"),
        "recipients": (p1.Recipient(name("bob@smtp.example"), 1),),
        "trace": (Trace(X88, NOW),),
        "content_type": 22,
        "content": ipm or content(),
    }
    return p1.Message(**usual | members)
