"""The BER of the delivery envelope that a forwarded message carries."""

from x400milter.asn1.schema import Tree, members, present
from x400milter.x400.common_codec import (
    optional,
    read_bits,
    read_content_type,
    read_extensions,
    read_priority,
    read_types,
    write_bits,
    write_content_type,
    write_extensions,
    write_types,
)
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.p2.ipm import DeliveryEnvelope
from x400milter.x400.times import read_mandatory_time, write_utc_time

_CONVERSION_PROHIBITED = 1 << 1


def read_delivery_envelope(tree: Tree) -> DeliveryEnvelope:
    found = members(tree)
    return DeliveryEnvelope(
        content_type=read_content_type(found["contentType"]),
        originator=read_name(found["originator"]),
        this_recipient=read_name(found["thisRecipient"]),
        submission_time=read_mandatory_time(found["submitted"]),
        original_types=read_types(found.get("originalTypes")),
        priority=read_priority(found.get("priority")),
        conversion_prohibited=bool(read_bits(found.get("flags")) & _CONVERSION_PROHIBITED),
        other_recipients=tuple(map(read_name, found.get("otherRecipients", ()))),
        intended_recipient=optional(read_name, found.get("intended")),
        converted_types=read_types(found.get("converted")),
        content_identifier=found.get("contentIdentifier"),
        extensions=read_extensions(found.get("extensions")),
    )


def write_delivery_envelope(envelope: DeliveryEnvelope | None, strict: bool) -> Tree:
    if envelope is None:
        return None
    return present(
        contentType=write_content_type(envelope.content_type),
        originator=write_name(envelope.originator, strict),
        originalTypes=write_types(envelope.original_types),
        priority=envelope.priority or None,
        # Mandatory in 1984.
        flags=write_bits(_CONVERSION_PROHIBITED if envelope.conversion_prohibited else 0),
        otherRecipients=[write_name(name, strict) for name in envelope.other_recipients] or None,
        thisRecipient=write_name(envelope.this_recipient, strict),
        intended=write_name(envelope.intended_recipient, strict),
        converted=write_types(envelope.converted_types),
        submitted=write_utc_time(envelope.submission_time),
        contentIdentifier=envelope.content_identifier or None,
        extensions=write_extensions(envelope.extensions),
    )
