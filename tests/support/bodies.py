"""Sends bodies through the whole mapping and its BER, and reads the mail with Python's own parser."""

import base64
import email
import email.policy
import struct
from datetime import UTC, datetime
from functools import cache

from msgspec.structs import replace

from tests.support.addresses import SMALL_CONFIG
from x400milter.base.profile import Profile
from x400milter.config.load import load
from x400milter.directory.mapping.context import open_context
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.transfer import is_7bit
from x400milter.mixer.body.parts.header_part import split_header_part
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.charset import iso2022
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.p2.content import decode_content, encode_content
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
HEADER = b"From: alice@smtp.example\r\nTo: Joe.Bloggs@x88.example\r\nMIME-Version: 1.0\r\n"


@cache
def context():
    return open_context(load(SMALL_CONFIG))


def part(content_type, data, *fields, encode=False):
    if encode:
        data = base64.encodebytes(data).replace(b"\n", b"\r\n")
        fields += ("Content-Transfer-Encoding: base64",)
    return "\r\n".join([f"Content-Type: {content_type}", *fields, "", ""]).encode() + data


def attachment(content_type, name, data, *fields):
    return part(
        content_type, data, f'Content-Disposition: attachment; filename="{name}"', *fields, encode=True
    )


def multipart(subtype, *parts, fields=()):
    boundary = f"level{max(map(len, parts))}x".encode()
    body = b"".join(b"--%s\r\n%s\r\n" % (boundary, each) for each in parts) + b"--%s--\r\n" % boundary
    return part(f"multipart/{subtype}; boundary={boundary.decode()}", body, *fields)


def tnef(*attributes):
    """winmail.dat with these attributes, each a level, a number and a value."""
    return bytes.fromhex("789f3e220100") + b"".join(
        struct.pack("<BII", level, number, len(value)) + value + struct.pack("<H", sum(value) & 0xFFFF)
        for level, number, value in attributes
    )


def mapi(*properties):
    """A list of MAPI properties of variable size, each a type, a number and a value."""
    return struct.pack("<I", len(properties)) + b"".join(
        struct.pack("<HHII", kind, number, 1, len(value)) + value + bytes(-len(value) % 4)
        for kind, number, value in properties
    )


def tnef_file(title, data, *properties):
    own = [(2, 0x69002, bytes(14)), (2, 0x18010, title + b"\0"), (2, 0x6800F, data)]
    return [*own, (2, 0x69005, mapi(*properties))]


def words_in(text_part):
    """What an X.400 client shows."""
    if isinstance(text_part, IA5Text):
        return text_part.data.decode("ascii")
    return iso2022.decode(text_part.data, text_part.character_sets)


def send(entity, **profile):
    """The X.400 message for a mail with this entity."""
    return send_whole(HEADER + entity, **profile)


def send_whole(content, **profile):
    mail = Mail(Envelope("alice@smtp.example", (Recipient("Joe.Bloggs@x88.example"),)), content)
    (converted,) = to_x400(mail, context(), Profile(**profile), NOW).apdus
    return decode_apdu(encode_apdu(converted.apdu), context().limits)


def ipm_of(message):
    return decode_content(message.content, context().limits)


def parts_of(entity, **profile):
    """The body parts that an X.400 reader gets, without the one for header fields."""
    return split_header_part(ipm_of(send(entity, **profile)).body)[1]


def deliver(message, **profile):
    return to_mail(message, context(), Profile(**profile), NOW).mail.content


def read(content):
    assert is_7bit(content)
    message = email.message_from_bytes(content, policy=email.policy.default)
    assert not [defect for each in message.walk() for defect in each.defects]
    return message


def round_trip(entity, **profile):
    return read(deliver(send(entity, **profile)))


def message_with(*parts, extensions=(), fields=b""):
    ipm = IPM(Heading(this_ipm=IPMIdentifier("1"), extensions=extensions), parts)
    return replace(send(fields + b"\r\n"), content=encode_content(ipm))


def receive(*parts, extensions=(), fields=b"", **profile):
    """The mail for an IPM that another system made."""
    return read(deliver(message_with(*parts, extensions=extensions, fields=fields), **profile))


def leaves(message):
    return [each for each in message.walk() if not each.is_multipart()]


def shape(message):
    inside = [shape(each) for each in message.get_payload()] if message.is_multipart() else None
    return message.get_content_type() if inside is None else (message.get_content_type(), inside)
