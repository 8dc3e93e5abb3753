"""The receiving side of RTSE."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from x400milter.osi import spdu
from x400milter.osi.errors import ProtocolError
from x400milter.osi.events import Received, Resumed, TooLarge
from x400milter.osi.modes import Wrapping
from x400milter.osi.rtse_apdu import LAYER
from x400milter.osi.session import Session

WRAPPING_ROOM = 64  # for the EXTERNAL around an APDU
_REMEMBERED_NAMES = 8


@dataclass(slots=True)
class Unfinished:
    """The part of an APDU that has arrived. It can outlive its connection."""

    # The connections and activities that it has run as. A sender that was cut off again before it saw
    # an acknowledgement still uses an earlier one.
    names: list[tuple[tuple[bytes, ...], bytes]]
    data: bytearray = field(default_factory=bytearray)
    offsets: list[int] = field(default_factory=lambda: [0])  # by serial number

    @property
    def resumable(self) -> bool:
        return len(self.offsets) > 1


FindUnfinished = Callable[[spdu.Reference], Unfinished | None]


class _State(Enum):
    IDLE = auto()
    RECEIVING = auto()
    SECURING = auto()
    SKIPPING = auto()  # after an exception, until the sender interrupts or discards


def _declared_size(start: bytearray) -> int:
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
    ) -> None:
        self.unfinished: Unfinished | None = None
        self._session, self._wrapping, self._reference = session, wrapping, reference
        self._size_limit, self._find_unfinished = size_limit, find_unfinished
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

    def handle(self, pdu: spdu.FromSender) -> Received | TooLarge | Resumed | None:
        match self._state, pdu:
            case _State.RECEIVING, spdu.Data() | spdu.MinorSync() | spdu.ActivityEnd() if self.unfinished:
                return self._progress(self.unfinished, pdu)
            case _State.IDLE, spdu.ActivityStart(activity):
                self._state = _State.RECEIVING
                self.unfinished = Unfinished([(self._reference.contents, activity)])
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

    def _progress(self, unfinished: Unfinished, pdu: spdu.FromSender) -> Received | TooLarge | None:
        if isinstance(pdu, spdu.Data):
            data, most = unfinished.data, self._size_limit + WRAPPING_ROOM
            for piece in self._wrapping.read_segment(pdu.data):
                if len(data) + len(piece) > most:
                    return self._too_large()
                data += piece
            return self._too_large() if _declared_size(data) > most else None
        assert isinstance(pdu, spdu.MinorSync | spdu.ActivityEnd)
        if pdu.serial != len(unfinished.offsets):
            raise ProtocolError(LAYER, f"checkpoint {pdu.serial} came in place of {len(unfinished.offsets)}")
        if isinstance(pdu, spdu.MinorSync):
            unfinished.offsets.append(len(unfinished.data))
            self._session.send(spdu.MinorSyncAck(pdu.serial))
            return None
        apdu = self._wrapping.read_message(unfinished.data)
        if len(apdu) > self._size_limit:
            return self._too_large()
        self._state, self._last_serial, self.unfinished = _State.SECURING, pdu.serial, None
        return Received(apdu)

    def _too_large(self) -> TooLarge:
        self.decline(spdu.UNRECOVERABLE)
        return TooLarge()

    def _resume(self, resume: spdu.ActivityResume) -> Resumed | None:
        name = ((resume.old_reference or self._reference).contents, resume.old_activity)
        unfinished = self.unfinished
        if resume.old_reference and not (unfinished and name in unfinished.names):
            unfinished = self._find_unfinished(resume.old_reference)
        if not unfinished or name not in unfinished.names or resume.serial >= len(unfinished.offsets):
            self.decline(spdu.SEQUENCE_ERROR)  # which asks the sender to start again
            return None
        del unfinished.offsets[resume.serial + 1 :]
        del unfinished.data[unfinished.offsets[-1] :]
        del unfinished.names[1:-_REMEMBERED_NAMES]
        unfinished.names.append((self._reference.contents, resume.activity))
        self._state, self.unfinished = _State.RECEIVING, unfinished
        return Resumed(len(unfinished.data))
