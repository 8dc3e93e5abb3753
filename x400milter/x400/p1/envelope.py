"""Messages and probes as they pass between MTAs (X.411 section 12)."""

from datetime import datetime
from enum import IntFlag

from msgspec import Struct

from x400milter.asn1.ber import Octets
from x400milter.x400.common import EncodedTypes, Extension, MTSIdentifier, ORName, Priority, Trace


class MessageFlags(IntFlag):
    """PerMessageIndicators."""

    DISCLOSE_RECIPIENTS = 1 << 0
    CONVERSION_PROHIBITED = 1 << 1
    ALTERNATE_RECIPIENT_ALLOWED = 1 << 2
    RETURN_CONTENT = 1 << 3


class RecipientFlags(IntFlag):
    """PerRecipientIndicators. Set one of the two MTA bits, and at most one of the originator's."""

    RESPONSIBILITY = 1 << 0
    MTA_REPORT = 1 << 1
    MTA_NON_DELIVERY_REPORT = 1 << 2
    ORIGINATOR_REPORT = 1 << 3
    ORIGINATOR_NON_DELIVERY_REPORT = 1 << 4


USUAL_RECIPIENT_FLAGS = (
    RecipientFlags.RESPONSIBILITY
    | RecipientFlags.MTA_NON_DELIVERY_REPORT
    | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT
)


class Recipient(Struct, frozen=True):
    name: ORName
    number: int  # as originally specified, from 1
    flags: RecipientFlags = USUAL_RECIPIENT_FLAGS
    explicit_conversion: int | None = None
    extensions: tuple[Extension, ...] = ()

    @property
    def responsible(self) -> bool:
        return RecipientFlags.RESPONSIBILITY in self.flags


class Envelope(Struct, frozen=True, kw_only=True):
    """What a message and a probe have in common."""

    identifier: MTSIdentifier
    originator: ORName
    recipients: tuple[Recipient, ...]
    trace: tuple[Trace, ...]  # oldest first
    content_type: int | str  # a ContentType, or an object identifier
    content_identifier: str | None = None  # PrintableString, 1 to 16 characters
    original_types: EncodedTypes | None = None
    flags: MessageFlags = MessageFlags(0)
    bilateral_information: tuple[bytes, ...] = ()  # the BER of each element
    extensions: tuple[Extension, ...] = ()


class Message(Envelope, frozen=True, kw_only=True):
    content: Octets  # when decoded, a view of the APDU's bytes
    priority: Priority = Priority.NORMAL
    deferred_until: datetime | None = None


class Probe(Envelope, frozen=True, kw_only=True):
    content_length: int | None = None
