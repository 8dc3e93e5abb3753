"""Interpersonal notifications (X.420 section 8)."""

from datetime import datetime
from enum import IntEnum

from msgspec import Struct

from x400milter.x400.common import EncodedTypes, Extension
from x400milter.x400.p2.heading import IPMIdentifier, ORDescriptor
from x400milter.x400.p2.ipm import IPM


class NonReceiptReason(IntEnum):
    DISCARDED = 0
    AUTO_FORWARDED = 1


class DiscardReason(IntEnum):
    EXPIRED = 0
    OBSOLETED = 1
    SUBSCRIPTION_TERMINATED = 2
    DELETED = 3  # only in the editions before 1999


class Receipt(Struct, frozen=True):
    time: datetime
    automatic: bool = False
    supplementary_information: str | None = None  # PrintableString, 1 to 256 characters
    extensions: tuple[Extension, ...] = ()


class NonReceipt(Struct, frozen=True):
    reason: int  # a NonReceiptReason
    discard_reason: int | None = None  # a DiscardReason
    auto_forward_comment: str | None = None  # PrintableString, up to 256 characters
    returned_ipm: IPM | None = None
    extensions: tuple[Extension, ...] = ()


class OtherNotification(Struct, frozen=True):
    extensions: tuple[Extension, ...]


class IPN(Struct, frozen=True, kw_only=True):
    subject_ipm: IPMIdentifier
    outcome: Receipt | NonReceipt | OtherNotification
    originator: ORDescriptor | None = None
    intended_recipient: ORDescriptor | None = None
    conversion_types: EncodedTypes | None = None
    extensions: tuple[Extension, ...] = ()
