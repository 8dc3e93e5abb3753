"""An EDI message (X.435 section 8). An empty text is an absent field.

The heading's two passwords, Recipient Reference and Authorization Information, are neither kept nor written.
Whoever checks them finds them in the interchange.
"""

from datetime import datetime
from enum import IntFlag

from msgspec import Struct

from x400milter.edi.header import Party, Separators
from x400milter.x400.common import Extension, ORName
from x400milter.x400.p2.ipm import BodyPart, DeliveryEnvelope

FOR_ACTION = "2.6.7.13.0"
FOR_COPY = "2.6.7.13.1"

# The types of the primary body part, which are also encoded information types.
EDIFACT_ISO646 = "2.6.7.11.0"
EDIFACT_TELETEX = "2.6.7.11.1"
EDIFACT_OCTETS = "2.6.7.11.2"
X12_ISO646 = "2.6.7.11.3"
X12_TELETEX = "2.6.7.11.4"
X12_OCTETS = "2.6.7.11.5"
X12_EBCDIC = "2.6.7.11.6"
UNTDI_ISO646 = "2.6.7.11.7"
UNTDI_TELETEX = "2.6.7.11.8"
UNTDI_OCTETS = "2.6.7.11.9"
PRIVATE_OCTETS = "2.6.7.11.10"
UNDEFINED_OCTETS = "2.6.7.11.11"
EDIFACT_ISO8859 = "2.6.7.11.12"  # the root of a type for each part of ISO 8859


class EDIMIdentifier(Struct, frozen=True):
    local: str  # PrintableString, up to 64 characters
    user: ORName


class NotificationKinds(IntFlag):
    POSITIVE = 1 << 0
    NEGATIVE = 1 << 1
    FORWARDED = 1 << 2


class SecurityRequests(IntFlag):
    PROOF = 1 << 0
    NON_REPUDIATION = 1 << 1


class EDIRecipient(Struct, frozen=True, kw_only=True):
    name: ORName
    action: str = FOR_ACTION
    notifications: NotificationKinds = NotificationKinds(0)
    notification_security: SecurityRequests = SecurityRequests(0)
    reception_security: SecurityRequests = SecurityRequests(0)
    may_pass_responsibility: bool = False
    interchange_recipient: Party | None = None
    control_reference: str = ""
    priority: str = ""
    acknowledgement_requested: bool = False
    agreement: str = ""
    test: bool = False
    has_password: bool = False  # only read
    extensions: tuple[Extension, ...] = ()


class NotificationReceiver(Struct, frozen=True):
    """Who gets the notifications in place of the originator. A forwarder also says what they are about."""

    name: ORName
    original_edim: EDIMIdentifier | None = None
    first_recipient: ORName | None = None


class ApplicationSecurity(Struct, frozen=True):
    element: bytes = b""
    encrypted: bool = False  # the primary body part
    extensions: tuple[Extension, ...] = ()


class CrossReference(Struct, frozen=True):
    """Ties a name that the interchange uses to an additional part, of this EDIM or of `message`."""

    application_reference: bytes
    body_part: int
    message: EDIMIdentifier | None = None


class Syntax(Struct, frozen=True):
    identifier: str
    version: str


class EDIHeading(Struct, frozen=True, kw_only=True):
    this_edim: EDIMIdentifier
    originator: ORName | None = None
    recipients: tuple[EDIRecipient, ...] = ()
    notification_receiver: NotificationReceiver | None = None
    responsibility_forwarded: bool = False
    body_type: str = EDIFACT_ISO646
    incomplete_copy: bool = False
    expiry_time: datetime | None = None
    related: tuple[EDIMIdentifier | str, ...] = ()  # what is no EDIM is named by an object identifier
    obsoleted: tuple[EDIMIdentifier, ...] = ()
    security: ApplicationSecurity | None = None
    cross_references: tuple[CrossReference, ...] = ()
    message_types: tuple[str, ...] = ()
    separators: Separators | None = None
    syntax: Syntax | None = None
    interchange_sender: Party | None = None
    prepared: datetime | None = None
    application_reference: str = ""
    extensions: tuple[Extension, ...] = ()  # a critical one has Criticality.DELIVERY


class AdditionalPart(Struct, frozen=True):
    part: BodyPart  # to be written, it must be of an extended type
    reference: int | None = None
    removed: bool = False  # in a forwarded EDIM: the forwarder took the data out


class EDIM(Struct, frozen=True):
    heading: EDIHeading
    primary: bytes | ForwardedEDIM | None  # None only in a forwarded EDIM, whose forwarder removed it
    additional: tuple[AdditionalPart, ...] = ()


class ForwardedEDIM(Struct, frozen=True):
    edim: EDIM
    delivery_time: datetime | None = None
    envelope: DeliveryEnvelope | None = None
    remark: str = ""
