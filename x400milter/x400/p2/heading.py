"""The heading of an interpersonal message (X.420 section 7.2).

A subject and a free-form name are T.61 on the wire and text here; `t61.fit` makes any text legal.
"""

from datetime import datetime
from enum import IntEnum, IntFlag

from msgspec import Struct

from x400milter.x400.common import Extension, ORName


class IPMIdentifier(Struct, frozen=True):
    local: str  # the user-relative identifier: PrintableString, up to 64 characters
    user: ORName | None = None


class ORDescriptor(Struct, frozen=True):
    name: ORName | None = None
    free_form_name: str | None = None  # up to 64 octets of T.61
    telephone: str | None = None  # PrintableString, up to 32 characters


class Notifications(IntFlag):
    """NotificationRequests. RECEIPT and RETURN_IPM each need NON_RECEIPT."""

    RECEIPT = 1 << 0
    NON_RECEIPT = 1 << 1
    RETURN_IPM = 1 << 2


class RecipientSpecifier(Struct, frozen=True):
    recipient: ORDescriptor
    notifications: Notifications = Notifications(0)
    reply_requested: bool = False
    extensions: tuple[Extension, ...] = ()


class Importance(IntEnum):
    LOW = 0
    NORMAL = 1
    HIGH = 2


class Sensitivity(IntEnum):
    PERSONAL = 1
    PRIVATE = 2
    COMPANY_CONFIDENTIAL = 3


class Heading(Struct, frozen=True, kw_only=True):
    this_ipm: IPMIdentifier
    originator: ORDescriptor | None = None
    authorizing_users: tuple[ORDescriptor, ...] = ()
    primary_recipients: tuple[RecipientSpecifier, ...] = ()
    copy_recipients: tuple[RecipientSpecifier, ...] = ()
    blind_copy_recipients: tuple[RecipientSpecifier, ...] | None = None  # empty is not absent
    replied_to: IPMIdentifier | None = None
    obsoleted: tuple[IPMIdentifier, ...] = ()
    related: tuple[IPMIdentifier, ...] = ()
    subject: str | None = None  # up to 128 octets of T.61
    expiry_time: datetime | None = None
    reply_time: datetime | None = None
    reply_recipients: tuple[ORDescriptor, ...] = ()
    importance: Importance | None = None  # absent means normal
    sensitivity: Sensitivity | None = None
    auto_forwarded: bool | None = None  # absent means no
    extensions: tuple[Extension, ...] = ()

    @property
    def recipients(self) -> tuple[RecipientSpecifier, ...]:
        return self.primary_recipients + self.copy_recipients + (self.blind_copy_recipients or ())
