"""The receiving side of RTSE.

An APDU arrives as one session activity, in segments, and each checkpoint is acknowledged at once. The end
is acknowledged only when the user calls `confirm`, having stored the APDU. What has arrived is kept in an
Unfinished, so that the sender can resume after a lost connection.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from x400milter.asn1.ber import Octets
from x400milter.base.buffer import Buffer
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.osi import spdu
from x400milter.osi.errors import ProtocolError, Refusal
from x400milter.osi.events import Oversized, Received, Resumed, TooLarge
from x400milter.osi.modes import Wrapping
from x400milter.osi.rtse_apdu import LAYER
from x400milter.osi.session import Session

WRAPPING_ROOM = 64  # for the EXTERNAL around an APDU
_REMEMBERED_NAMES = 8
_REMEMBERED_CHECKPOINTS = 1024  # a sender resumes within its window, which is far smaller
_LONGEST_HEADER = 129  # a tag of one octet, and a length
# RTSE has no permanent refusal, so an APDU past the limit is read and dropped, for the MTA to report on it.
_READ_PAST_LIMIT = 4 * 1024**3  # octets. No real message is so large, so beyond that it is declined.
_START_KEPT = 512 * 1024  # octets kept of an oversized APDU, so that its envelope can be read


@dataclass(slots=True)
class Unfinished:
    """The part of an APDU that has arrived. It can outlive its connection."""

    # The connections and activities that it has run as. A sender that was cut off again before it saw
    # an acknowledgement still uses an earlier one.
    names: list[tuple[tuple[bytes, ...], bytes]]
    data: Buffer
    header: bytes = b""  # the first octets of `data`
    serial: int = 0  # of the last checkpoint
    offsets: deque[int] = field(default_factory=lambda: deque([0], _REMEMBERED_CHECKPOINTS))  # up to that
    size: int = 0
    oversized: bool = False  # `data` is only its start

    @property
    def resumable(self) -> bool:
        return self.serial > 0

    def has_checkpoint(self, serial: int) -> bool:
        return 0 <= self.serial - serial < len(self.offsets)

    def rewind(self, serial: int) -> None:
        self.data.truncate(self.offsets[serial - self.serial - 1])  # first, since a spool may fail
        while self.serial > serial:
            self.serial -= 1
            self.offsets.pop()
        self.size = self.offsets[-1]
        self.header = self.header[: self.size]

    @property
    def expected(self) -> int:
        """The least size that the APDU will have when all of it has come."""
        return max(self.size, _declared_size(self.header))


FindUnfinished = Callable[[spdu.Reference], Unfinished | None]


class _State(Enum):
    IDLE = auto()
    RECEIVING = auto()
    SECURING = auto()
    SKIPPING = auto()  # after an exception, until the sender interrupts or discards


def _declared_size(start: bytes) -> int:
    """The length in an APDU's first header; 0 when that is indefinite or not all there."""
    count = start[1] - 0x80 if len(start) > 1 else 0
    return int.from_bytes(start[2 : 2 + count]) if 0 < count <= len(start) - 2 else 0


class Receiver:
    def __init__(
        self,
        session: Session,
        wrapping: Wrapping,
        reference: spdu.Reference,
        size_limit: int,
        find_unfinished: FindUnfinished,
        new_buffer: Callable[[], Buffer],
    ) -> None:
        self.unfinished: Unfinished | None = None
        self.only_finishes = False  # the sender may finish `unfinished`, and send nothing else
        self._session, self._wrapping, self._reference = session, wrapping, reference
        self._size_limit, self._find_unfinished, self._new_buffer = size_limit, find_unfinished, new_buffer
        self._state = _State.IDLE
        self._last_serial = 0

    @property
    def active(self) -> bool:
        return self._state is not _State.IDLE

    def surrender(self) -> Unfinished | None:
        """Hand the unfinished APDU to another connection."""
        unfinished, self.unfinished = self.unfinished, None
        if self._state is _State.RECEIVING:
            self._state = _State.SKIPPING
        return unfinished

    def confirm(self) -> None:
        assert self._state is _State.SECURING, "there is nothing to confirm"
        self._state = _State.IDLE
        self._session.send(spdu.ActivityEndAck(self._last_serial))

    def decline(self, reason: int) -> None:
        self._state, self.unfinished = _State.SKIPPING, None
        self._session.send(spdu.ExceptionReport(reason))

    def handle(self, pdu: spdu.FromSender) -> Received | Oversized | TooLarge | Resumed | None:
        match self._state, pdu:
            case _State.RECEIVING, spdu.Data() | spdu.MinorSync() | spdu.ActivityEnd() if self.unfinished:
                return self._progress(self.unfinished, pdu)
            case _State.IDLE, spdu.ActivityStart() | spdu.ActivityResume(serial=0) if self.only_finishes:
                raise Refusal(LAYER, "it recovered without a password, so it must bind to send more")
            case _State.IDLE, spdu.ActivityStart(activity):
                self._state = _State.RECEIVING
                self.unfinished = Unfinished([(self._reference.contents, activity)], self._new_buffer())
            case _State.IDLE, spdu.ActivityResume() as resume:
                return self._resume(resume)
            case _State.RECEIVING | _State.SKIPPING, spdu.ActivityInterrupt():
                self._state = _State.IDLE
                self._session.send(spdu.ActivityInterruptAck())
            case _, spdu.ActivityDiscard():
                self._state, self.unfinished = _State.IDLE, None
                self._session.send(spdu.ActivityDiscardAck())
            case _State.SKIPPING, spdu.Data() | spdu.MinorSync() | spdu.ActivityEnd():
                pass  # these crossed our exception
            case _:
                raise ProtocolError(LAYER, f"{type(pdu).__name__} is out of place")
        return None

    def _progress(
        self, unfinished: Unfinished, pdu: spdu.FromSender
    ) -> Received | Oversized | TooLarge | None:
        if isinstance(pdu, spdu.Data):
            for piece in self._wrapping.read_segment(pdu.data):
                self._add(unfinished, piece)
            if unfinished.expected <= self._size_limit + _READ_PAST_LIMIT:
                return None
            self.decline(spdu.UNRECOVERABLE)
            return TooLarge()
        assert isinstance(pdu, spdu.MinorSync | spdu.ActivityEnd)
        if pdu.serial != unfinished.serial + 1:
            raise ProtocolError(LAYER, f"checkpoint {pdu.serial} came in place of {unfinished.serial + 1}")
        if isinstance(pdu, spdu.MinorSync):
            unfinished.serial = pdu.serial
            unfinished.offsets.append(unfinished.size)
            self._session.send(spdu.MinorSyncAck(pdu.serial))
            return None
        read = self._wrapping.read_start if unfinished.oversized else self._wrapping.read_message
        self._state, self._last_serial, self.unfinished = _State.SECURING, pdu.serial, None
        apdu = read(memoryview(whole := unfinished.data.finish()))
        if unfinished.oversized or len(apdu) > self._size_limit:
            return Oversized(bytes(apdu[:_START_KEPT]), unfinished.size)
        on_disk = isinstance(whole, memoryview) and len(apdu) > MEMORY_SLOT_THRESHOLD
        return Received(apdu if on_disk else bytes(apdu))

    def _add(self, unfinished: Unfinished, piece: Octets) -> None:
        unfinished.size += len(piece)
        unfinished.oversized |= unfinished.expected > self._size_limit + WRAPPING_ROOM
        if unfinished.oversized:
            unfinished.data.truncate(_START_KEPT)
            piece = piece[: _START_KEPT - len(unfinished.data)]
        unfinished.header += piece[: _LONGEST_HEADER - len(unfinished.header)]
        unfinished.data.append(piece)

    def _resume(self, resume: spdu.ActivityResume) -> Resumed | None:
        name = ((resume.old_reference or self._reference).contents, resume.old_activity)
        unfinished = self.unfinished
        if resume.old_reference and not self.only_finishes and not (unfinished and name in unfinished.names):
            unfinished = self._find_unfinished(resume.old_reference)
        if not unfinished or name not in unfinished.names or not unfinished.has_checkpoint(resume.serial):
            self.decline(spdu.SEQUENCE_ERROR)  # which asks the sender to start again
            return None
        unfinished.rewind(resume.serial)
        del unfinished.names[1:-_REMEMBERED_NAMES]
        unfinished.names.append((self._reference.contents, resume.activity))
        self._state, self.unfinished = _State.RECEIVING, unfinished
        return Resumed(unfinished.size)
