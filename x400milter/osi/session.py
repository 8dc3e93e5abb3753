"""A session connection (X.225), versions 1 and 2.

It keeps the phases of the connection apart. Tokens and activities are RTSE's only use of it, and are
checked there.
"""

from collections import deque
from enum import Enum, auto

from x400milter.osi import spdu, spdu_codec
from x400milter.osi.address import Selectors
from x400milter.osi.errors import ProtocolError, Refusal
from x400milter.osi.transport import Connected, Transport

_LAYER = "session"
# The longest connect that needs no overflow, with room for its other parameters.
CONNECT_LIMIT = 10_240 + 1024
_ABORT_DATA_IN_VERSION_1 = 9


class _State(Enum):
    LISTENING = auto()
    CONNECTING = auto()
    ANSWERING = auto()
    OPEN = auto()
    CLOSED = auto()


_ONLY_IN = {
    spdu.Connect: _State.LISTENING,
    spdu.Accept: _State.CONNECTING,
    spdu.Refuse: _State.CONNECTING,
}
_LEADS_TO: dict[type, _State] = {
    spdu.Connect: _State.ANSWERING,
    spdu.Accept: _State.OPEN,
    spdu.Refuse: _State.CLOSED,
    spdu.Disconnect: _State.CLOSED,
    spdu.Abort: _State.CLOSED,
}


class Session:
    """A responder, unless `connect` makes it the initiator. SPDUs are its events."""

    def __init__(self) -> None:
        self.transport = Transport(CONNECT_LIMIT)
        self._state = _State.LISTENING
        self._version = spdu.VERSION_1
        self._connect: spdu.Connect | None = None
        self._decoded: deque[spdu.Spdu] = deque()
        self._segments = bytearray()

    @property
    def closed(self) -> bool:
        return self._state is _State.CLOSED

    @property
    def held(self) -> int:
        """Octets of an SSDU whose end is yet to come."""
        return len(self._segments) + self.transport.held

    def connect(self, connect: spdu.Connect, calling: Selectors, called: Selectors) -> None:
        self._state, self._connect = _State.CONNECTING, connect
        self.transport.connect(calling.transport, called.transport)

    def accept(self, connect: spdu.Connect, data: bytes) -> None:
        self._version = spdu.VERSION_2 if connect.versions & spdu.VERSION_2 else spdu.VERSION_1
        tokens = connect.responder_has_tokens
        self.send(
            spdu.Accept(connect.reference, data, self._version, spdu.RTSE_UNITS, tokens, connect.called)
        )

    def abort(self, data: bytes | None) -> None:
        """Abort for the session's user, or without `data` for a fault in a lower layer."""
        if self.transport.is_open and not self.closed:
            fits = self._version == spdu.VERSION_2 or len(data or b"") <= _ABORT_DATA_IN_VERSION_1
            self.send(spdu.Abort(data is not None, data if data and fits else b""))
        self._state = _State.CLOSED

    def send(self, pdu: spdu.Spdu) -> None:
        self._state = _LEADS_TO.get(type(pdu), self._state)
        self.transport.send(spdu_codec.encode(pdu))

    def data_to_send(self) -> bytes:
        return self.transport.data_to_send()

    def receive_data(self, data: bytes) -> None:
        self.transport.receive_data(data)

    def next_event(self) -> spdu.Spdu | None:
        while not self.closed:
            if self._decoded:
                if pdu := self._take(self._decoded.popleft()):
                    return pdu
            elif (event := self.transport.next_event()) is None:
                break
            elif not isinstance(event, Connected):
                self._decoded += spdu_codec.decode(event)
            elif self._connect:
                self.transport.send(spdu_codec.encode(self._connect))
        return None

    def _take(self, pdu: spdu.Spdu) -> spdu.Spdu | None:
        kind = type(pdu)
        if kind is not spdu.Abort and self._state is not _ONLY_IN.get(kind, _State.OPEN):
            raise ProtocolError(_LAYER, f"the SPDU {kind.__name__} is out of place")
        self._state = _LEADS_TO.get(kind, self._state)
        match pdu:
            case spdu.Data():
                return self._reassemble(pdu)
            case spdu.Connect():
                self._check_offer(pdu)
            case spdu.Accept():
                if pdu.units & spdu.RTSE_UNITS != spdu.RTSE_UNITS:
                    raise ProtocolError(_LAYER, "the peer lacks functional units that RTSE needs")
                self._version = spdu.VERSION_2 if pdu.versions & spdu.VERSION_2 else spdu.VERSION_1
            case spdu.GiveControl():
                self.send(spdu.GiveControlAck())
        self._segments.clear()
        return pdu

    def _check_offer(self, connect: spdu.Connect) -> None:
        if not connect.versions & (spdu.VERSION_1 | spdu.VERSION_2):
            self.send(spdu.Refuse(connect.reference, spdu.UNSUPPORTED_VERSION))
            raise Refusal(_LAYER, "the caller offers neither version 1 nor version 2")
        if connect.units & spdu.RTSE_UNITS != spdu.RTSE_UNITS:
            self.send(spdu.Refuse(connect.reference, spdu.RESTRICTION))
            raise Refusal(_LAYER, "the caller lacks functional units that RTSE needs, so it is no MTA")

    def _reassemble(self, segment: spdu.Data) -> spdu.Data | None:
        if segment.last and not self._segments:
            return segment
        if len(self._segments) + len(segment.data) > self.transport.tsdu_limit:
            raise ProtocolError(_LAYER, f"a unit of data is over {self.transport.tsdu_limit} octets")
        self._segments += segment.data
        if not segment.last:
            return None
        whole, self._segments = self._segments, bytearray()
        return spdu.Data(memoryview(whole))
