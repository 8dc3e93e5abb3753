"""The heading extensions of a military message (STANAG 4406 Annex A) that RFC 6477 maps."""

from datetime import datetime

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.asn1.schema import Schema, Tree, members, present
from x400milter.base.errors import DecodeError
from x400milter.x400.common_codec import read_number
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p2.heading import ORDescriptor
from x400milter.x400.p2.heading_codec import read_descriptor, write_descriptor
from x400milter.x400.times import read_utc_time, write_utc_time

MILITARY = Schema("Military")
P772 = "1.3.26.0.4406.0.4.1"  # the content type
HEADING_ARC = "1.3.26.0.4406.0.2."


class MessageType(Struct, frozen=True):
    code: int
    name: str | None = None  # of the exercise, operation, project or drill


class Distribution(Struct, frozen=True):
    codes: tuple[str, ...]  # subject indicator codes
    extension_types: tuple[str, ...] = ()  # read, but not written


class OtherRecipient(Struct, frozen=True):
    """One that gets the message by other means."""

    name: str
    is_copy: bool


def _read_code(number: int) -> int:
    if number < 0:
        raise DecodeError("a code is negative")
    return read_number(number)


def _read_message_type(tree: Tree) -> MessageType:
    found = members(tree)
    return MessageType(_read_code(found["code"]), found.get("name"))


def _read_distribution(tree: Tree) -> Distribution:
    found = members(tree)
    types = tuple(ber.decode_oid(extension["type"]) for extension in found.get("extensions", ()))
    return Distribution(tuple(found.get("codes", ())), types)


def _read_other_recipients(tree: Tree) -> tuple[OtherRecipient, ...]:
    return tuple(OtherRecipient(found["name"], bool(found["role"])) for found in map(members, tree))


def _code(arc: int) -> ExtensionKind[int]:
    return ExtensionKind(f"{HEADING_ARC}{arc}", MILITARY, "Number", _read_code)


def _text(arc: int) -> ExtensionKind[str]:
    return ExtensionKind(f"{HEADING_ARC}{arc}", MILITARY, "Text", str)


def _texts(arc: int) -> ExtensionKind[tuple[str, ...]]:
    return ExtensionKind(f"{HEADING_ARC}{arc}", MILITARY, "Texts", tuple)


PRIMARY_PRECEDENCE = _code(0)
COPY_PRECEDENCE = _code(1)
MESSAGE_TYPE = ExtensionKind[MessageType](
    f"{HEADING_ARC}2",
    MILITARY,
    "MessageType",
    _read_message_type,
    lambda kind, _: present(code=kind.code, name=kind.name),
)
EXEMPTED_ADDRESSES = ExtensionKind[tuple[ORDescriptor, ...]](
    f"{HEADING_ARC}4",
    MILITARY,
    "Descriptors",
    lambda tree: tuple(map(read_descriptor, tree)),
    lambda descriptors, strict: [write_descriptor(one, strict) for one in descriptors],
)
EXTENDED_AUTHORISATION = ExtensionKind[datetime](
    f"{HEADING_ARC}5", MILITARY, "Moment", read_utc_time, lambda time, _: write_utc_time(time)
)
DISTRIBUTION_CODES = ExtensionKind[Distribution](
    f"{HEADING_ARC}6",
    MILITARY,
    "Distribution",
    _read_distribution,
    lambda distribution, _: {"codes": list(distribution.codes)},
)
HANDLING_INSTRUCTIONS = _texts(7)
MESSAGE_INSTRUCTIONS = _texts(8)
CODRESS_MESSAGE = _code(9)
ORIGINATOR_REFERENCE = _text(10)
OTHER_RECIPIENTS = ExtensionKind[tuple[OtherRecipient, ...]](
    f"{HEADING_ARC}11",
    MILITARY,
    "OtherRecipients",
    _read_other_recipients,
    lambda others, _: [{"role": int(one.is_copy), "name": one.name} for one in others],
)
ACP127_IDENTIFIER = _text(13)
ORIGINATOR_PLAD = _text(14)
