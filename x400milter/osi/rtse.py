"""An RTSE association (X.228) that carries P1: opening, turns, release and abort."""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

from x400milter.asn1.ber import Octets
from x400milter.base.buffer import Buffer
from x400milter.base.errors import DecodeError
from x400milter.osi import bind, events, modes, rtse_apdu, spdu
from x400milter.osi.address import Selectors
from x400milter.osi.errors import Aborted, LayerError, ProtocolError, Refusal, decoding
from x400milter.osi.receiver import FindUnfinished, Receiver, Unfinished
from x400milter.osi.rtse_apdu import LAYER, OpenAccept, OpenRequest, Terms
from x400milter.osi.sender import Checkpoint, ReadPart, Sender, slice_of
from x400milter.osi.session import CONNECT_LIMIT, Session

# The priorities of a request for the turn (X.419).
TO_RELEASE, NORMAL = 0, 2
_CHECK_SELECTOR = "check the session selector in the address, and the mode"
_SESSION_REFUSALS = {
    1: "it is congested",
    0x81: f"the selector is unknown; {_CHECK_SELECTOR}",
    0x82: f"nothing is attached to that selector; {_CHECK_SELECTOR}",
    0x83: "it is congested",
    spdu.UNSUPPORTED_VERSION: "it supports none of our versions; check the mode",
}

Event = (
    OpenRequest | OpenAccept | events.Received | events.Oversized | events.TooLarge | events.Resumed
    | events.Transferred | events.Rejected | events.TurnAsked | events.TurnMoved | events.Released
)  # fmt: skip


class Turn(Enum):
    OURS = auto()
    LEAVING = auto()
    THEIRS = auto()


def _nothing_unfinished(reference: spdu.Reference) -> Unfinished | None:
    return None


class Association:
    """One association with a peer. It is the responder, unless `open` makes it the initiator.

    `next_event` raises a LayerError when the association fails; `data_to_send` then gives any refusal or
    abort that is still to be sent. `sender` and `receiver` exist once it is open.
    """

    sender: Sender
    receiver: Receiver

    def __init__(
        self,
        size_limit: int,
        find_unfinished: FindUnfinished = _nothing_unfinished,
        new_buffer: Callable[[], Buffer] = Buffer,
    ) -> None:
        self.is_open = False
        self.terms = Terms()
        self.turn = Turn.THEIRS
        self._size_limit, self._find_unfinished, self._new_buffer = size_limit, find_unfinished, new_buffer
        self._session = Session()
        self._wrapping: modes.Wrapping = modes.X410Mode()
        self._request: OpenRequest | None = None
        self._connect: spdu.Connect | None = None
        self._releasing = False

    @property
    def awaited_layer(self) -> str:
        """The layer whose answer is missing, should the peer fall silent or hang up."""
        if self.is_open:
            return LAYER
        return "session" if self._session.transport.is_open else "transport"

    @property
    def held(self) -> int:
        """Octets of an incoming APDU that we hold."""
        unfinished = self.receiver.unfinished if self.is_open else None
        return self._session.held + (len(unfinished.data) if unfinished else 0)

    def open(self, request: OpenRequest, calling: Selectors, called: Selectors) -> None:
        self._request = request
        if request.mode == "1988":
            self._wrapping = modes.NormalMode()
        connect = spdu.Connect(
            request.reference,
            self._wrapping.connect(rtse_apdu.encode_request(request), calling, called),
            spdu.VERSION_1 if request.mode == "1984" else spdu.VERSION_1 | spdu.VERSION_2,
            calling=calling.session,
            called=called.session,
        )
        self._session.connect(connect, calling, called)

    def accept(self, accept: OpenAccept) -> None:
        assert self._connect and self._request, "there is no request to answer"
        members = rtse_apdu.encode_accept(accept, self._request.mode)
        self._session.accept(self._connect, self._wrapping.accept(members))
        self._opened(accept.terms, self._request.reference, self._connect.responder_has_tokens)

    def refuse(self, why: bind.Why) -> None:
        assert self._connect, "there is no request to answer"
        data = self._wrapping.refuse(why)
        self._session.send(spdu.Refuse(self._connect.reference, spdu.REJECTED_BY_USER, data))

    def transfer(
        self, apdu: Octets, checkpoint: Checkpoint | None = None, read_part: ReadPart = slice_of
    ) -> None:
        """Send an APDU, or the rest of one. `Transferred` or `Rejected` follows."""
        assert self.turn is Turn.OURS and not self.sender.active, "a transfer needs the turn to itself"
        self.sender.start(apdu, checkpoint, read_part)

    def confirm(self) -> None:
        self.receiver.confirm()

    def decline(self, *, for_good: bool = False) -> None:
        """Tell the sender that we cannot store its APDU, so that it keeps it."""
        self.receiver.decline(spdu.UNRECOVERABLE if for_good else spdu.CANNOT_RECEIVE)

    def ask_for_turn(self, priority: int) -> None:
        self._session.send(spdu.PleaseTokens(self._wrapping.please(priority)))

    def give_turn(self) -> None:
        self.turn = Turn.LEAVING
        self._session.send(spdu.GiveControl())

    def release(self) -> None:
        self._releasing = True
        self._session.send(spdu.Finish(self._wrapping.release_request))

    def abort(self, reason: int = rtse_apdu.TEMPORARY_PROBLEM) -> None:
        self._session.abort(self._wrapping.abort(reason) if self.is_open else None)

    def receive_data(self, data: bytes) -> None:
        self._session.receive_data(data)

    def data_to_send(self) -> bytes:
        return self._session.data_to_send()

    def next_event(self) -> Event | None:
        try:
            while (pdu := self._session.next_event()) is not None:
                if (event := self._handle(pdu) if self.is_open else self._establish(pdu)) is not None:
                    return event
        except ProtocolError:
            self.abort(rtse_apdu.PROTOCOL_ERROR)
            raise
        return None

    def _opened(self, terms: Terms, reference: spdu.Reference, our_turn: bool) -> None:
        session, wrapping = self._session, self._wrapping
        # Without checkpoints a whole APDU is one unit, and its OCTET STRING may be in small pieces.
        session.transport.tsdu_limit = self._size_limit + self._size_limit // 16 + CONNECT_LIMIT
        self.sender = Sender(session, wrapping, terms, reference)
        self.receiver = Receiver(
            session, wrapping, reference, self._size_limit, self._find_unfinished, self._new_buffer
        )
        self.is_open, self.terms, self.turn = True, terms, Turn.OURS if our_turn else Turn.THEIRS

    def _establish(self, pdu: spdu.Spdu) -> OpenRequest | OpenAccept:
        if isinstance(pdu, spdu.Connect):
            return self._called(pdu)
        if isinstance(pdu, spdu.Accept) and self._request:
            members = self._wrapping.read_accept(pdu.data)
            with decoding(LAYER):
                accept = rtse_apdu.decode_accept(members, self._request.terms)
            self._opened(accept.terms, self._request.reference, our_turn=True)
            return accept
        if isinstance(pdu, spdu.Refuse) and pdu.data:
            raise self._wrapping.read_refusal(pdu.data)
        if isinstance(pdu, spdu.Refuse):
            raise Refusal(
                "session", f"the peer refused us: {_SESSION_REFUSALS.get(pdu.reason, _CHECK_SELECTOR)}"
            )
        raise Aborted("session", "the peer aborted before the bind; check the mode and the selectors")

    def _called(self, connect: spdu.Connect) -> OpenRequest:
        try:
            self._wrapping, members = modes.read_connect(connect.data)
        except modes.Unsupported as refusal:
            self._session.send(spdu.Refuse(connect.reference, spdu.REJECTED_BY_USER, refusal.answer))
            raise
        normal = isinstance(self._wrapping, modes.NormalMode)
        with decoding(LAYER):
            self._connect, self._request = (
                connect,
                rtse_apdu.decode_request(members, connect.reference, normal),
            )
        return self._request

    def _handle(self, pdu: spdu.Spdu) -> Event | None:
        if isinstance(pdu, spdu.FromSender) and self.turn is Turn.THEIRS:
            return self.receiver.handle(pdu)
        if isinstance(pdu, spdu.FromReceiver) and self.turn is Turn.OURS:
            return self.sender.handle(pdu)
        between_activities = not (self.sender.active or self.receiver.active)
        match pdu:
            case spdu.PleaseTokens():
                # It may have crossed the turn on its way, and some peers use it to ask for a release.
                return events.TurnAsked() if self.turn is Turn.OURS and self.terms.two_way else None
            case spdu.GiveControl() if self.terms.two_way and self.turn is Turn.THEIRS and between_activities:
                self.turn = Turn.OURS
                return events.TurnMoved()
            case spdu.GiveControlAck() if self.turn is Turn.LEAVING:
                self.turn = Turn.THEIRS
                return events.TurnMoved()
            case spdu.Finish() if between_activities:
                self._session.send(spdu.Disconnect(self._wrapping.release_response))
                return events.Released()
            case spdu.Disconnect() if self._releasing:
                return events.Released()
            case spdu.Abort():
                raise self._aborted(pdu)
        raise ProtocolError(LAYER, f"{type(pdu).__name__} is out of place")

    def _aborted(self, abort: spdu.Abort) -> LayerError:
        reason = -1
        with suppress(DecodeError):
            if members := self._wrapping.read_abort(abort.data):
                reason = members.integer(rtse_apdu.REASON, reason)
        cause = rtse_apdu.ABORT_REASONS.get(reason, "it gave no reason")
        return Aborted(LAYER if abort.by_user else "session", f"the peer aborted: {cause}")
