"""TPKT: the packets that carry TPDUs over TCP (RFC 1006, section 6)."""

from x400milter.osi.errors import ProtocolError

VERSION = 3
_HEADER = 4
_SHORTEST = 7
_TLS_RECORDS = (0x15, 0x16)


def header(tpdu_length: int) -> bytes:
    return bytes((VERSION, 0)) + (_HEADER + tpdu_length).to_bytes(2)


class Deframer:
    """Cuts a stream into TPDUs."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def receive_data(self, data: bytes) -> None:
        self._buffer += data

    def next_event(self) -> bytearray | None:
        buffer = self._buffer
        if buffer and buffer[0] != VERSION:
            speaks = "TLS" if buffer[0] in _TLS_RECORDS else "another protocol"
            raise ProtocolError("TPKT", f"the other side speaks {speaks}, not RFC 1006; check the port")
        if len(buffer) < _HEADER:
            return None
        length = buffer[2] << 8 | buffer[3]
        if length < _SHORTEST:
            raise ProtocolError("TPKT", f"a packet of {length} octets is too short")
        if len(buffer) < length:
            return None
        tpdu = buffer[_HEADER:length]
        del buffer[:length]
        return tpdu
