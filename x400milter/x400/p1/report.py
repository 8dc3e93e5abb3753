"""Delivery and non-delivery reports (X.411 section 12)."""

from datetime import datetime
from enum import IntEnum

from msgspec import Struct

from x400milter.asn1.ber import Octets
from x400milter.x400.common import EncodedTypes, Extension, MTSIdentifier, ORName, Trace
from x400milter.x400.p1.envelope import RecipientFlags


class UserType(IntEnum):
    """TypeOfMTSUser."""

    PUBLIC = 0
    PRIVATE = 1
    MESSAGE_STORE = 2
    DISTRIBUTION_LIST = 3
    PDAU = 4
    PHYSICAL_RECIPIENT = 5
    OTHER = 6


class Delivery(Struct, frozen=True):
    time: datetime
    user_type: int = UserType.PUBLIC


class NonDelivery(Struct, frozen=True):
    reason: int  # a failure.Reason
    diagnostic: int | None = None  # a failure.Diagnostic


class ReportedRecipient(Struct, frozen=True, kw_only=True):
    name: ORName  # the actual recipient
    number: int
    flags: RecipientFlags
    arrival: datetime
    outcome: Delivery | NonDelivery
    converted_types: EncodedTypes | None = None
    intended_name: ORName | None = None
    supplementary_information: str | None = None  # PrintableString, 1 to 256 characters
    extensions: tuple[Extension, ...] = ()


class Report(Struct, frozen=True, kw_only=True):
    """The subject is the message or probe that is reported on."""

    identifier: MTSIdentifier
    destination: ORName
    trace: tuple[Trace, ...]
    extensions: tuple[Extension, ...] = ()  # of the envelope
    subject_identifier: MTSIdentifier
    recipients: tuple[ReportedRecipient, ...]
    subject_trace: tuple[Trace, ...] = ()
    original_types: EncodedTypes | None = None
    content_type: int | str | None = None
    content_identifier: str | None = None
    returned_content: Octets | None = None
    additional_information: bytes | None = None  # BER
    content_extensions: tuple[Extension, ...] = ()
