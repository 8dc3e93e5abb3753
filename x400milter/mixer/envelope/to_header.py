"""The services of an X.400 envelope as header fields (RFC 2156 4.6.2.2, 5.3.6 and 5.3.7)."""

from collections.abc import Iterator, Sequence

from x400milter.base.text import printable_ascii
from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mixer import notation
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.content_types import format_content_type
from x400milter.mixer.envelope import security_label
from x400milter.mixer.envelope.criticality import discarded_field
from x400milter.mixer.envelope.physical_delivery import paper_remarks
from x400milter.mixer.heading.descriptors import name_to_mailbox
from x400milter.mixer.heading.rule import HeaderScope
from x400milter.mixer.heading.simple_fields import Keywords
from x400milter.x400.common import Extension, ORName, Priority
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.envelope import Message, MessageFlags, Recipient
from x400milter.x400.p2.ipm import DeliveryEnvelope
from x400milter.x400.times import UNKNOWN_TIME

PRIORITY = Keywords({Priority.NORMAL: "normal", Priority.NON_URGENT: "non-urgent", Priority.URGENT: "urgent"})
PROHIBITION = Keywords({True: "Prohibited", False: "Allowed"})

_REDIRECTION_REASONS = dict(
    enumerate(
        (
            "Recipient Assigned Alternate Recipient",
            "Originator Requested Alternate Recipient",
            "Recipient MD Assigned Alternate Recipient",
            "Directory Look Up",
            "Alias",
        )
    )
)
_DELIVERY_METHODS = {
    0: "any", 1: "mhs", 2: "physical", 3: "telex", 4: "teletex",
    5: "g3-fax", 6: "g4-fax", 7: "ia5-terminal", 8: "videotex", 9: "telephone",
}  # fmt: skip
_SWITCHES = {
    mts.PHYSICAL_FORWARDING_PROHIBITED: "Physical Forwarding Prohibited",
    mts.PHYSICAL_FORWARDING_ADDRESS_REQUEST: "Physical Forwarding Address Requested",
    mts.PROOF_OF_DELIVERY_REQUEST: "Proof of Delivery Requested",
}


def transfer_fields(message: Message, served: Sequence[Recipient], scope: HeaderScope) -> list[Field]:
    """The envelope's fields, other than trace and Date. `served` are the recipients that get this mail."""
    if MessageFlags.DISCLOSE_RECIPIENTS in message.flags:
        shown: Sequence[Recipient] = message.recipients
    else:
        shown = served if len(served) == 1 else ()
    mailboxes = [_recipient(recipient.name, recipient.extensions, scope) for recipient in shown]
    fields = [make_field("X400-MTS-Identifier", notation.format_mts_identifier(message.identifier))]
    fields += _common_fields(message, mailboxes, MessageFlags.CONVERSION_PROHIBITED in message.flags, scope)
    if message.deferred_until:
        fields.append(make_field("Deferred-Delivery", format_date(message.deferred_until)))
    if not scope.profile.reads_mixer_fields and len(served) == 1:
        fields += _old_recipient_fields(served[0].extensions, scope)
    label, extensions = security_label.to_mail(message.extensions, scope.security_labels)
    extensions += tuple(extension for recipient in served for extension in recipient.extensions)
    return fields + label + discarded_field(extensions)


def to_field(message: Message, mapper: AddressMapper) -> Field:
    """The To field for content that has no heading."""
    served = [recipient for recipient in message.recipients if recipient.responsible]
    if len(served) > 1 and MessageFlags.DISCLOSE_RECIPIENTS not in message.flags:
        return make_field("To", "list:;")
    histories = ((recipient, mts.REDIRECTION_HISTORY.get(recipient.extensions)) for recipient in served)
    names = (history[0].name if history else recipient.name for recipient, history in histories)
    return make_field("To", ", ".join(name_to_mailbox(name, mapper) for name in names))


def delivery_fields(envelope: DeliveryEnvelope, scope: HeaderScope) -> list[Field]:
    """For the envelope with which a forwarded message was delivered."""
    mailboxes = [_recipient(envelope.this_recipient, envelope.extensions, scope)]
    mailboxes += [name_to_mailbox(name, scope.mapper) for name in envelope.other_recipients]
    label, extensions = security_label.to_mail(envelope.extensions, scope.security_labels)
    submitted = envelope.submission_time
    return [
        *([make_field("Date", format_date(submitted))] if submitted != UNKNOWN_TIME else []),
        *_common_fields(envelope, mailboxes, envelope.conversion_prohibited, scope),
        *label,
        *discarded_field(extensions),
    ]


def _common_fields(
    envelope: Message | DeliveryEnvelope, recipients: Sequence[str], no_conversion: bool, scope: HeaderScope
) -> Iterator[Field]:
    mapper, extensions = scope.mapper, envelope.extensions
    yield make_field("X400-Originator", name_to_mailbox(envelope.originator, mapper))
    if recipients:
        yield make_field("X400-Recipients", ", ".join(recipients))
    if envelope.original_types and (types := notation.format_types(envelope.original_types)):
        yield make_field("Original-Encoded-Information-Types", types)
    yield make_field("X400-Content-Type", format_content_type(envelope.content_type))
    if envelope.content_identifier:
        name = "X400-Content-Identifier" if scope.profile.reads_mixer_fields else "Content-Identifier"
        yield make_field(name, printable_ascii(envelope.content_identifier))
    if envelope.priority != Priority.NORMAL and (priority := PRIORITY.format(envelope.priority)):
        yield make_field("Priority", priority)
    if no_conversion:
        yield make_field("Conversion", "Prohibited")
    if mts.CONVERSION_WITH_LOSS_PROHIBITED.get(extensions):
        yield make_field("Conversion-With-Loss", "Prohibited")
    if address := mts.ORIGINATOR_RETURN_ADDRESS.get(extensions):
        yield make_field("Originator-Return-Address", name_to_mailbox(ORName(address), mapper))
    if latest := mts.LATEST_DELIVERY_TIME.get(extensions):
        yield make_field("Latest-Delivery-Time", format_date(latest))
    for step in reversed(mts.DL_EXPANSION_HISTORY.get(extensions) or ()):
        value = f"{name_to_mailbox(step.name, mapper)}; {format_date(step.time)};"
        yield make_field("DL-Expansion-History", value)


def _recipient(name: ORName, extensions: tuple[Extension, ...], scope: HeaderScope) -> str:
    remarks = list(_remarks(extensions, scope.mapper)) if extensions else []
    return name_to_mailbox(name, scope.mapper, remarks)


def _remarks(extensions: tuple[Extension, ...], mapper: AddressMapper) -> Iterator[str]:
    if history := mts.REDIRECTION_HISTORY.get(extensions):
        yield "Originally To: " + " ".join(
            f"{name_to_mailbox(step.name, mapper)} Redirected {'Again on' if again else 'on'} "
            f"{format_date(step.time)} To: {_reason(step)}"
            for again, step in enumerate(history)
        )
    if alternate := mts.ALTERNATE_RECIPIENT.get(extensions):
        yield f"Originator Requested Alternate Recipient: {name_to_mailbox(alternate, mapper)}"
    if methods := _methods(extensions):
        yield f"Requested Delivery Method: {methods}"
    yield from (text for kind, text in _SWITCHES.items() if kind.get(extensions))
    yield from paper_remarks(extensions)


def _reason(step: mts.Redirection) -> str:
    return _REDIRECTION_REASONS.get(step.reason) or notation.format_labelled(step.reason)


def _methods(extensions: tuple[Extension, ...]) -> str:
    methods = mts.REQUESTED_DELIVERY_METHOD.get(extensions) or ()
    if not any(methods):
        return ""
    return " ".join(notation.format_labelled(code, _DELIVERY_METHODS.get(code, "")) for code in methods)


def _old_recipient_fields(extensions: tuple[Extension, ...], scope: HeaderScope) -> Iterator[Field]:
    """Section 5.3.6 of RFC 1148 and of RFC 1327."""
    if methods := _methods(extensions):
        yield make_field("Requested-Delivery-Method", methods)
    if scope.profile.reads_redirection_history:
        for step in reversed(mts.REDIRECTION_HISTORY.get(extensions) or ()):
            mailbox = name_to_mailbox(step.name, scope.mapper)
            value = f"{mailbox}; reason={_reason(step)}; {format_date(step.time)}"
            yield make_field("Redirection-History", value)
