"""The BER of the envelopes of messages and probes."""

from typing import Any

from x400milter.asn1 import ber
from x400milter.asn1.schema import Members, Tree, members, plain, present
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits
from x400milter.x400.common_codec import (
    optional,
    read_bits,
    read_content_type,
    read_extensions,
    read_number,
    read_priority,
    read_types,
    write_bits,
    write_content_type,
    write_extensions,
    write_flags,
    write_types,
)
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.p1.envelope import Envelope, Message, MessageFlags, Probe, Recipient, RecipientFlags
from x400milter.x400.times import read_utc_time, write_utc_time
from x400milter.x400.trace_codec import TRANSFER, read_identifier, read_trace, write_identifier, write_trace


def check_recipients(recipients: list[Tree], limits: Limits) -> list[Tree]:
    if not recipients:
        raise DecodeError("the list of recipients is empty")
    if len(recipients) > limits.recipients:
        raise LimitExceeded(f"there are more than {limits.recipients} recipients (limits.recipients)")
    return recipients


def read_recipient_flags(tree: Tree) -> RecipientFlags:
    return RecipientFlags(read_bits(tree))


def write_recipient_flags(flags: RecipientFlags) -> Tree:
    return write_bits(flags, least=8)


def _read_recipient(tree: Tree) -> Recipient:
    found = members(tree)
    return Recipient(
        read_name(found["name"]),
        read_number(found["number"]),
        read_recipient_flags(found["flags"]),
        optional(read_number, found.get("conversion")),
        read_extensions(found.get("extensions")),
    )


def _write_recipient(recipient: Recipient, strict: bool) -> Tree:
    return present(
        name=write_name(recipient.name, strict),
        number=recipient.number,
        flags=write_recipient_flags(recipient.flags),
        conversion=recipient.explicit_conversion,
        extensions=write_extensions(recipient.extensions),
    )


def _read_envelope(found: Members, limits: Limits) -> dict[str, Any]:
    """The fields of Envelope."""
    return {
        "identifier": read_identifier(found["identifier"]),
        "originator": read_name(found["originator"]),
        "recipients": tuple(map(_read_recipient, check_recipients(found["recipients"], limits))),
        "trace": read_trace(found["trace"]),
        "content_type": read_content_type(found["contentType"]),
        "content_identifier": found.get("contentIdentifier"),
        "original_types": read_types(found.get("originalTypes")),
        "flags": MessageFlags(read_bits(found.get("flags"))),
        "bilateral_information": tuple(map(bytes, found.get("bilateral", ()))),
        "extensions": read_extensions(found.get("extensions")),
    }


def _write_envelope(envelope: Envelope, strict: bool, **more: Tree) -> Tree:
    return present(
        identifier=write_identifier(envelope.identifier),
        originator=write_name(envelope.originator, strict),
        recipients=[_write_recipient(recipient, strict) for recipient in envelope.recipients],
        trace=write_trace(envelope.trace),
        contentType=write_content_type(envelope.content_type),
        contentIdentifier=envelope.content_identifier or None,
        originalTypes=write_types(envelope.original_types),
        flags=write_flags(envelope.flags),
        bilateral=envelope.bilateral_information or None,
        extensions=write_extensions(envelope.extensions),
        **more,
    )


def read_message(envelope: ber.Element, content: ber.Element, limits: Limits) -> Message:
    found = members(TRANSFER.read("MessageEnvelope", plain(envelope, limits)))
    return Message(
        content=ber.octets(content),
        priority=read_priority(found.get("priority")),
        deferred_until=read_utc_time(found.get("deferred")),
        **_read_envelope(found, limits),
    )


def write_message(message: Message, strict: bool) -> list[ber.Octets]:
    """The envelope and the content."""
    deferred = optional(write_utc_time, message.deferred_until)
    tree = _write_envelope(message, strict, priority=message.priority or None, deferred=deferred)
    return [TRANSFER.write("MessageEnvelope", tree, strict), *ber.wrap(ber.OCTET_STRING, message.content)]


def read_probe(apdu: ber.Element, limits: Limits) -> Probe:
    found = members(TRANSFER.read("ProbeEnvelope", plain(apdu, limits)))
    length = optional(read_number, found.get("contentLength"))
    return Probe(content_length=length, **_read_envelope(found, limits))


def write_probe(probe: Probe, strict: bool) -> bytes:
    tree = _write_envelope(probe, strict, contentLength=probe.content_length)
    return TRANSFER.write("ProbeEnvelope", tree, strict)
