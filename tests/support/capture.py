"""Captures of P1: a recording proxy that writes them, a reader, and tshark's verdict."""

import contextlib
import socket
import struct
import subprocess
import threading
from dataclasses import dataclass, field

from tests.support.environment import program

PORT = 102  # in the files that we write, so that tshark needs no hint
_SEGMENT = 1400
_LINK_HEADERS = {1: 14, 101: 0}  # Ethernet, raw IP


@dataclass
class Conversation:
    """One TCP connection, as (from the initiator?, bytes) in the order seen."""

    chunks: list = field(default_factory=list)

    @property
    def from_initiator(self):
        return b"".join(data for outward, data in self.chunks if outward)

    @property
    def from_responder(self):
        return b"".join(data for outward, data in self.chunks if not outward)


def tpkts(stream):
    at = 0
    while at < len(stream):
        length = int.from_bytes(stream[at + 2 : at + 4])
        yield stream[at : at + length]
        at += length


def read_pcap(path):
    """The conversations of a capture without loss or reordering. The initiator speaks first."""
    data, at, found = path.read_bytes(), 24, {}
    link_header = _LINK_HEADERS[struct.unpack_from("<I", data, 20)[0]]
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at + 8)
        ip, at = data[at + 16 + link_header : at + 16 + length], at + 16 + length
        tcp = ip[(ip[0] & 15) * 4 : int.from_bytes(ip[2:4])]
        if payload := tcp[(tcp[12] >> 4) * 4 :]:
            ports = struct.unpack_from(">HH", tcp)
            first, conversation = found.setdefault(frozenset(ports), (ports, Conversation()))
            conversation.chunks.append((ports == first, payload))
    return [conversation for _, conversation in found.values()]


def _whole_tpkts(conversation):
    pending = {True: b"", False: b""}
    for outward, data in conversation.chunks:
        pending[outward] += data
        for packet in tpkts(pending[outward]):
            if len(packet) < max(4, int.from_bytes(packet[2:4])):
                break
            pending[outward] = pending[outward][len(packet) :]
            yield outward, packet


def write_pcap(path, conversations):
    """Each TPKT starts a frame, since tshark reassembles at most one RTSE segment in a frame."""
    packets = []
    for number, conversation in enumerate(conversations):
        sequence = {True: 1, False: 1}
        for outward, packet in _whole_tpkts(conversation):
            order = 1 if outward else -1
            ports, hosts = (40_000 + number, PORT)[::order], (0x7F000001, 0x7F000002)[::order]
            for at in range(0, len(packet), _SEGMENT):
                payload = packet[at : at + _SEGMENT]
                numbers = sequence[outward], sequence[not outward]
                tcp = struct.pack(">HHIIBBHHH", *ports, *numbers, 0x50, 0x18, 65535, 0, 0) + payload
                packets.append(struct.pack(">BBHIBBHII", 0x45, 0, 20 + len(tcp), 0, 64, 6, 0, *hosts) + tcp)
                sequence[outward] += len(payload)
    return write_packets(path, packets)


def write_packets(path, packets):
    """A capture of bare IP."""
    records = (struct.pack("<IIII", 0, number, len(ip), len(ip)) + ip for number, ip in enumerate(packets, 1))
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101) + b"".join(records))
    return path


def tshark(path, *options):
    command = [program("tshark"), "-n", "-o", "tcp.analyze_sequence_numbers:FALSE", "-r", path, *options]
    return subprocess.run(command, capture_output=True, check=True).stdout.decode(errors="replace")


def objections(remarks):
    """Of tshark's remarks, joined by bars. That it cannot read MIXER's own extensions is no fault."""
    return [note for note in remarks.split("|") if note and "not implemented" not in note]


def verdict(path):
    """The protocols that tshark finds, and what it objects to."""
    # frame.protocols stops at the session layer where RTSE has reassembled an APDU.
    fields = ("-e", "frame.protocols", "-e", "p22", "-e", "_ws.expert.message")
    protocols, notes = set(), []
    for row in tshark(path, "-T", "fields", "-E", "aggregator=|", *fields).splitlines():
        names, content, remarks = row.split("\t")
        protocols.update(names.split(":"), ["p22"] if content else [])
        notes += objections(remarks)
    return protocols, notes


class RecordingProxy:
    """Passes loopback connections from `port` to `target`, in threads. Use it with `with`.

    `cuts` gives, for the first connections, the octets from the initiator after which each is reset.
    With `half_open`, the target is not told of a cut.
    """

    def __init__(self, target, cuts=(), half_open=False):
        self.conversations = []
        self._target, self._cuts, self._half_open = target, list(cuts), half_open
        self._listening = socket.create_server(("127.0.0.1", 0))
        self.port = self._listening.getsockname()[1]
        self._sockets = [self._listening]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            _shut(each)
            each.close()

    def write(self, path):
        return write_pcap(path, self.conversations)

    def _accept(self):
        while True:
            try:
                near, _ = self._listening.accept()
            except OSError:
                return
            try:
                far = socket.create_connection(("127.0.0.1", self._target))
            except OSError:
                near.close()
                continue
            self._sockets += (near, far)
            self.conversations.append(conversation := Conversation())
            cut = self._cuts.pop(0) if self._cuts else None
            for side in ((near, far, True, cut), (far, near, False, None)):
                side[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pump, args=(conversation, *side), daemon=True).start()

    def _pump(self, conversation, source, sink, outward, cut):
        with contextlib.suppress(OSError):
            while data := source.recv(65536 if cut is None else min(65536, cut)):
                conversation.chunks.append((outward, data))
                sink.sendall(data)
                if cut is not None and not (cut := cut - len(data)):
                    for each in (source,) if self._half_open else (source, sink):
                        _shut(each)
                    return
        _shut(sink, socket.SHUT_WR)


def _shut(each, how=socket.SHUT_RDWR):
    with contextlib.suppress(OSError):
        each.shutdown(how)
