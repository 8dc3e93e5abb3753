"""The sending side of RTSE: one APDU is one activity, with a checkpoint after each segment.

No more checkpoints than the window allows go unacknowledged. If the receiver reports an exception, the
activity is interrupted and resumed from the last checkpoint, or discarded and started again. After a few
such tries the APDU counts as rejected.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from x400milter.asn1 import ber
from x400milter.osi import spdu
from x400milter.osi.errors import ProtocolError
from x400milter.osi.events import Rejected, Transferred
from x400milter.osi.members import integer
from x400milter.osi.modes import Wrapping
from x400milter.osi.rtse_apdu import LAYER, Terms
from x400milter.osi.session import Session

_RETRIES = 2
_REASONS = {
    None: "its session layer saw a protocol error",
    spdu.CANNOT_RECEIVE: "it cannot store mail at present",
    spdu.SEQUENCE_ERROR: "it lost track of the checkpoints",
    spdu.LOCAL_ERROR: "it has a local problem",
    spdu.UNRECOVERABLE: "it will not take this message, which may be too large for it",
}

ReadPart = Callable[[ber.Octets, int, int], ber.Octets]  # of an APDU, from one offset to another


def slice_of(apdu: ber.Octets, start: int, end: int) -> ber.Octets:
    return memoryview(apdu)[start:end]


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """How far the peer has confirmed a transfer: all that is needed to resume it."""

    reference: spdu.Reference
    activity: int
    serial: int
    offset: int
    prefix: bytes


class _State(Enum):
    IDLE = auto()
    SENDING = auto()
    ENDING = auto()
    INTERRUPTING = auto()
    RESTARTING = auto()
    DISCARDING = auto()


class Sender:
    def __init__(self, session: Session, wrapping: Wrapping, terms: Terms, reference: spdu.Reference) -> None:
        self.checkpoint: Checkpoint | None = None
        self._session, self._wrapping, self._terms, self._reference = session, wrapping, terms, reference
        self._state = _State.IDLE
        self._apdu: ber.Octets = b""
        self._read_part: ReadPart = slice_of
        self._prefix = b""
        self._activity = self._serial = self._offset = self._retries = 0
        self._unconfirmed: deque[tuple[int, int]] = deque()  # serial numbers and offsets
        self._unproven_resume = False
        self._reason: int | None = None

    @property
    def active(self) -> bool:
        return self._state is not _State.IDLE

    def start(self, apdu: ber.Octets, checkpoint: Checkpoint | None, read_part: ReadPart) -> None:
        self._read_part = read_part
        self._apdu, self.checkpoint, self._retries = apdu, checkpoint, _RETRIES
        self._begin()

    def _begin(self) -> None:
        old = self.checkpoint
        self._state, self._unproven_resume = _State.SENDING, old is not None
        self._unconfirmed.clear()
        self._activity = max(self._activity, old.activity if old else 0) + 1
        activity = integer(ber.INTEGER, self._activity)
        if old is None:
            self._serial, self._offset, self._prefix = 0, 0, self._wrapping.message_prefix(len(self._apdu))
            self._session.send(spdu.ActivityStart(activity))
        else:
            self._serial, self._offset, self._prefix = old.serial, old.offset, old.prefix
            elsewhere = old.reference if old.reference != self._reference else None
            old_activity = integer(ber.INTEGER, old.activity)
            self._session.send(spdu.ActivityResume(activity, old_activity, old.serial, elsewhere))
        self._fill()

    def _fill(self) -> None:
        """Send the next segments, as far as the window allows."""
        total = len(self._prefix) + len(self._apdu)
        size = self._terms.checkpoint_size * 1024 or total
        while self._state is _State.SENDING and len(self._unconfirmed) < self._terms.window:
            start, self._offset = self._offset, min(self._offset + size, total)
            skip = len(self._prefix)
            part = self._read_part(self._apdu, max(start - skip, 0), self._offset - skip)
            self._session.send(spdu.Data(self._wrapping.segment(self._prefix[start:], part)))
            self._serial += 1
            if self._offset == total:
                self._state = _State.ENDING
                self._session.send(spdu.ActivityEnd(self._serial))
            else:
                self._unconfirmed.append((self._serial, self._offset))
                self._session.send(spdu.MinorSync(self._serial))

    def handle(self, pdu: spdu.FromReceiver) -> Transferred | Rejected | None:
        match self._state, pdu:
            case _State.SENDING | _State.ENDING, spdu.MinorSyncAck(serial) if serial <= self._serial:
                self._confirmed(serial)
                self._fill()
            case _State.ENDING, spdu.ActivityEndAck(serial) if serial == self._serial:
                self._finish()
                return Transferred()
            case _State.SENDING | _State.ENDING, spdu.ExceptionReport(reason):
                self._on_exception(reason)
            case (_State.INTERRUPTING, spdu.ActivityInterruptAck()) | (
                _State.RESTARTING,
                spdu.ActivityDiscardAck(),
            ):
                self._begin()
            case _State.DISCARDING, spdu.ActivityDiscardAck():
                self._finish()
                text = _REASONS.get(self._reason, "it gave no reason")
                return Rejected(text, self._reason == spdu.CANNOT_RECEIVE)
            case (
                _State.INTERRUPTING | _State.RESTARTING | _State.DISCARDING,
                spdu.MinorSyncAck() | spdu.ExceptionReport(),
            ):
                pass  # these crossed our interrupt or discard
            case _:
                raise ProtocolError(LAYER, f"{type(pdu).__name__} is out of place")
        return None

    def _confirmed(self, serial: int) -> None:
        # An acknowledgement covers all earlier checkpoints too.
        while self._unconfirmed and self._unconfirmed[0][0] <= serial:
            number, offset = self._unconfirmed.popleft()
            self.checkpoint = Checkpoint(self._reference, self._activity, number, offset, self._prefix)
            self._unproven_resume = False

    def _on_exception(self, reason: int | None) -> None:
        self._reason = reason
        self._retries -= 1
        may_retry = self._retries >= 0 and reason != spdu.CANNOT_RECEIVE
        passing = reason in (None, spdu.NO_REASON, spdu.LOCAL_ERROR)
        if may_retry and passing and self.checkpoint and not self._unproven_resume:
            self._state = _State.INTERRUPTING
            self._session.send(spdu.ActivityInterrupt(reason or spdu.NO_REASON))
            return
        # A peer that cannot resume may give any reason.
        again = may_retry and (self._unproven_resume or reason == spdu.SEQUENCE_ERROR)
        self._state, self.checkpoint = _State.RESTARTING if again else _State.DISCARDING, None
        self._session.send(spdu.ActivityDiscard(reason or spdu.NO_REASON))

    def _finish(self) -> None:
        self._state, self._apdu, self.checkpoint = _State.IDLE, b"", None
