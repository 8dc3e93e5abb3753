"""The session PDUs that RTSE uses (X.225), as values."""

from msgspec import Struct

from x400milter.asn1.ber import Octets

VERSION_1, VERSION_2 = 1, 2  # bits, so that a connect can offer both
# Half-duplex, minor synchronise, activity management and exceptions.
RTSE_UNITS = 0x0249


class Reference(Struct, frozen=True):
    """The session connection identifier. Under RTSE each part holds a BER value."""

    user: bytes = b""
    common: bytes = b""
    additional: bytes = b""

    @property
    def contents(self) -> tuple[bytes, ...]:
        """The parts without their BER headers, which vary with the PDU that carries them."""
        parts = (self.user, self.common, self.additional)
        return tuple(part[2:] if len(part) > 1 and part[1] == len(part) - 2 else part for part in parts)


class Connect(Struct, frozen=True):
    reference: Reference
    data: bytes
    versions: int = VERSION_1 | VERSION_2
    units: int = RTSE_UNITS
    responder_has_tokens: bool = False
    calling: bytes = b""
    called: bytes = b""


class Accept(Struct, frozen=True):
    reference: Reference
    data: bytes
    versions: int
    units: int = RTSE_UNITS
    responder_has_tokens: bool = False
    responding: bytes = b""


class Refuse(Struct, frozen=True):
    reference: Reference
    reason: int
    data: bytes = b""


class Finish(Struct, frozen=True):
    data: bytes


class Disconnect(Struct, frozen=True):
    data: bytes


class Abort(Struct, frozen=True):
    by_user: bool
    data: bytes = b""


class Data(Struct, frozen=True):
    data: Octets
    last: bool = True  # of the segments of one SSDU


class PleaseTokens(Struct, frozen=True):
    data: bytes


class GiveControl(Struct, frozen=True):
    """All tokens pass to the other side."""


class GiveControlAck(Struct, frozen=True):
    """The tokens have arrived."""


class ActivityStart(Struct, frozen=True):
    activity: bytes


class ActivityResume(Struct, frozen=True):
    activity: bytes
    old_activity: bytes
    serial: int
    old_reference: Reference | None = None  # when the activity last ran on another connection


class MinorSync(Struct, frozen=True):
    serial: int


class MinorSyncAck(Struct, frozen=True):
    serial: int


class ActivityEnd(Struct, frozen=True):
    serial: int


class ActivityEndAck(Struct, frozen=True):
    serial: int


class ActivityInterrupt(Struct, frozen=True):
    reason: int


class ActivityInterruptAck(Struct, frozen=True):
    """The receiver keeps what it has confirmed."""


class ActivityDiscard(Struct, frozen=True):
    reason: int


class ActivityDiscardAck(Struct, frozen=True):
    """The receiver has dropped the activity."""


class ExceptionReport(Struct, frozen=True):
    reason: int | None  # None from the session layer itself


FromSender = (
    ActivityStart | ActivityResume | Data | MinorSync | ActivityEnd | ActivityInterrupt | ActivityDiscard
)
FromReceiver = MinorSyncAck | ActivityEndAck | ActivityInterruptAck | ActivityDiscardAck | ExceptionReport
Spdu = (
    Connect | Accept | Refuse | Finish | Disconnect | Abort
    | PleaseTokens | GiveControl | GiveControlAck | FromSender | FromReceiver
)  # fmt: skip

# Reasons for a refusal.
REJECTED_BY_USER, UNSUPPORTED_VERSION, RESTRICTION = 2, 0x84, 0x86
# Reasons for an exception, an interrupt or a discard.
NO_REASON, CANNOT_RECEIVE, SEQUENCE_ERROR, LOCAL_ERROR, UNRECOVERABLE = 0, 1, 3, 5, 6
