"""Transport class 0 (RFC 905, as RFC 1006 profiles it)."""

from enum import Enum, auto

from msgspec import Struct

from x400milter.asn1.ber import Octets
from x400milter.osi import tpkt
from x400milter.osi.errors import Cut, ProtocolError, Refusal

_LAYER = "transport"
# RFC 905, section 13.1
_CONNECT_REQUEST, _CONNECT_CONFIRM, _DISCONNECT, _DATA, _ERROR = 0xE0, 0xD0, 0x80, 0xF0, 0x70
_SIZE, _CALLING, _CALLED = 0xC0, 0xC1, 0xC2
_LAST, _MORE = bytes((2, _DATA, 0x80)), bytes((2, _DATA, 0))
_FIXED_PART = 7
_OUR_REFERENCE = b"\0\1"  # class 0 has one connection on each socket, so any value does
# Sizes are powers of two. RFC 1006 allows far more than 2048, but every peer takes that.
_SMALLEST_SIZE, _OUR_SIZE = 7, 11
_LONGEST_SELECTOR = 64
_CHECK_SELECTOR = "check the transport selector in the address"
_REASONS = {
    1: "it is congested",
    2: f"nothing is attached to that selector; {_CHECK_SELECTOR}",
    3: f"the address is unknown; {_CHECK_SELECTOR}",
    129: "it is congested",
    130: "the negotiation failed",
    133: "it saw a protocol error",
}


class Connected(Struct, frozen=True):
    calling: bytes
    called: bytes


class _State(Enum):
    LISTENING = auto()
    CONNECTING = auto()
    OPEN = auto()


class Transport:
    """Answers any connect request, unless `connect` makes it the initiator. Other events are TSDUs."""

    def __init__(self, tsdu_limit: int) -> None:
        self.tsdu_limit = tsdu_limit
        self._packets = tpkt.Deframer()
        self._state = _State.LISTENING
        self._size = _OUR_SIZE
        self._tsdu = bytearray()
        self._output: list[Octets] = []

    @property
    def is_open(self) -> bool:
        return self._state is _State.OPEN

    @property
    def held(self) -> int:
        """Octets of a TSDU whose end is yet to come."""
        return len(self._tsdu)

    def connect(self, calling: bytes, called: bytes) -> None:
        self._state = _State.CONNECTING
        parameters = {_CALLING: calling, _CALLED: called, _SIZE: bytes((self._size,))}
        self._send_connect(_CONNECT_REQUEST, b"\0\0", parameters)

    def send(self, tsdu: bytes) -> None:
        view, room = memoryview(tsdu), (1 << self._size) - len(_LAST)
        last = max(len(view) - 1, 0) // room * room
        if last:
            full = tpkt.header(1 << self._size) + _MORE
            for at in range(0, last, room):
                self._output += (full, view[at : at + room])
        self._output += (tpkt.header(len(_LAST) + len(view) - last) + _LAST, view[last:])

    def data_to_send(self) -> bytes:
        data = b"".join(self._output)
        self._output.clear()
        return data

    def receive_data(self, data: bytes) -> None:
        self._packets.receive_data(data)

    def next_event(self) -> Connected | bytearray | None:
        while (tpdu := self._packets.next_event()) is not None:
            if not 2 <= tpdu[0] < len(tpdu):
                raise ProtocolError(_LAYER, "a TPDU's header has a wrong length")
            if tpdu[1] != _DATA or self._state is not _State.OPEN:
                return self._control(tpdu)
            if len(self._tsdu) + len(tpdu) - tpdu[0] - 1 > self.tsdu_limit:
                raise ProtocolError(_LAYER, f"a unit of data is over the limit of {self.tsdu_limit} octets")
            self._tsdu += tpdu[tpdu[0] + 1 :]
            if tpdu[2] & 0x80:
                tsdu, self._tsdu = self._tsdu, bytearray()
                return tsdu
        return None

    def _control(self, tpdu: bytearray) -> Connected:
        code = tpdu[1] & 0xF0
        if code == _ERROR:
            raise ProtocolError(_LAYER, "the peer could not read one of our TPDUs")
        if code == _DISCONNECT and self._state is _State.CONNECTING:
            reason = _REASONS.get(tpdu[6] if len(tpdu) > 6 else 0, _CHECK_SELECTOR)
            raise Refusal(_LAYER, f"the peer refused the connection: {reason}")
        if code == _DISCONNECT:
            raise Cut(_LAYER, "the peer disconnected")
        expected = {_State.LISTENING: _CONNECT_REQUEST, _State.CONNECTING: _CONNECT_CONFIRM}
        if code != expected.get(self._state) or tpdu[0] + 1 < _FIXED_PART:
            raise ProtocolError(_LAYER, f"a TPDU of type {code:#04x} is out of place")
        parameters = _parameters(bytes(tpdu[_FIXED_PART : tpdu[0] + 1]))
        if size := parameters.get(_SIZE):
            self._size = max(_SMALLEST_SIZE, min(size[0], _OUR_SIZE))
        selectors = Connected(parameters.get(_CALLING, b""), parameters.get(_CALLED, b""))
        if code == _CONNECT_REQUEST:
            if max(len(selectors.calling), len(selectors.called)) > _LONGEST_SELECTOR:
                raise ProtocolError(_LAYER, "a selector is far too long")
            answer = {_SIZE: bytes((self._size,)) if size else b""}
            answer |= {_CALLING: selectors.calling, _CALLED: selectors.called}
            self._send_connect(_CONNECT_CONFIRM, bytes(tpdu[4:6]), answer)
        elif tpdu[6] >> 4:
            raise ProtocolError(_LAYER, f"the peer chose class {tpdu[6] >> 4}, though we offered only 0")
        self._state = _State.OPEN
        return selectors

    def _send_connect(self, code: int, their_reference: bytes, parameters: dict[int, bytes]) -> None:
        variable = b"".join(bytes((key, len(value))) + value for key, value in parameters.items() if value)
        body = bytes((code,)) + their_reference + _OUR_REFERENCE + b"\0" + variable
        self._output.append(tpkt.header(1 + len(body)) + bytes((len(body),)) + body)


def _parameters(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        if len(data) < 2 or len(data) < 2 + data[1]:
            raise ProtocolError(_LAYER, "a parameter runs past its TPDU's header")
        found[data[0]] = data[2 : 2 + data[1]]
        data = data[2 + data[1] :]
    return found
