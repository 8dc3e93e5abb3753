"""Interpersonal messages (X.420 section 7), which may hold one another."""

from datetime import datetime

from msgspec import Struct

from x400milter.x400.common import EncodedTypes, Extension, ORName, Priority
from x400milter.x400.p2.body import (
    BilaterallyDefined,
    ExtendedPart,
    FileTransfer,
    G3Fax,
    GeneralText,
    IA5Text,
    MimePart,
    OtherBasicPart,
    Teletex,
)
from x400milter.x400.p2.heading import Heading


class IPM(Struct, frozen=True):
    heading: Heading
    body: tuple[BodyPart, ...]


class DeliveryEnvelope(Struct, frozen=True, kw_only=True):
    """X.411 OtherMessageDeliveryFields."""

    content_type: int | str
    originator: ORName
    this_recipient: ORName
    submission_time: datetime
    original_types: EncodedTypes | None = None
    priority: Priority = Priority.NORMAL
    conversion_prohibited: bool = False
    other_recipients: tuple[ORName, ...] = ()
    intended_recipient: ORName | None = None
    converted_types: EncodedTypes | None = None
    content_identifier: str | None = None
    extensions: tuple[Extension, ...] = ()


class ForwardedMessage(Struct, frozen=True):
    """Body part 9."""

    ipm: IPM
    delivery_time: datetime | None = None
    envelope: DeliveryEnvelope | None = None


BodyPart = (
    IA5Text
    | G3Fax
    | Teletex
    | BilaterallyDefined
    | ForwardedMessage
    | OtherBasicPart
    | GeneralText
    | FileTransfer
    | MimePart
    | ExtendedPart
)
