"""An EDI notification (X.435 section 9): responsibility for an EDIM is accepted, refused or passed on."""

from datetime import datetime
from enum import IntEnum

from msgspec import Struct

from x400milter.x400.common import Extension, ORName
from x400milter.x400.x435.edim import EDIMIdentifier


class Initiator(IntEnum):
    INTERNAL_AGENT = 0
    EXTERNAL_AGENT = 1  # the user told its agent to send the notification
    STORE = 2


class Source(IntEnum):
    """Who gives a reason. Each has its own codes, which reasons.py names."""

    AGENT = 0  # a user agent or a message store
    USER = 1
    PHYSICAL = 2  # an access unit for physical delivery


class Reason(Struct, frozen=True):
    source: Source
    code: int
    diagnostic: int | None = None
    security_checked: bool = False  # only from an agent that forwards


class Positive(Struct, frozen=True):
    pass


class Negative(Struct, frozen=True):
    reason: Reason


class Forwarded(Struct, frozen=True):
    to: ORName
    reason: Reason


class EDIN(Struct, frozen=True, kw_only=True):
    subject_edim: EDIMIdentifier
    outcome: Positive | Negative | Forwarded
    originator: ORName
    time: datetime
    first_recipient: ORName | None = None
    initiator: int = Initiator.INTERNAL_AGENT
    remark: str = ""  # up to 256 octets of T.61
    has_proof: bool = False  # only read, and not checked
    extensions: tuple[Extension, ...] = ()  # from all their places; written among the common fields
