"""P_Mul PDUs, and a node that hears them while it sends a message of its own.

The input is datagrams with a mark between them. Their lengths and checksums are put right.
"""

from random import Random

from fuzz.common import attempt
from x400milter.pmul import checksum, pdu
from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.node import Node
from x400milter.pmul.receiver import Receiver
from x400milter.pmul.sender import Sender
from x400milter.pmul.transmission import Outgoing

MARK = b"<next>"
LINK = LinkParameters(bit_rate=100_000, pdu_size=100)
OURS, THEIRS, START, ROOM = 1, 2, 1000, 4000


class Events:
    def __init__(self):
        self.arrivals = []

    def arrived(self, arrival):
        self.arrivals.append(arrival.key)

    def __getattr__(self, name):
        return lambda *arguments: None


def seeds():
    address = pdu.Address(0, THEIRS, 7, 3, START + 60, ((OURS, 1), (3, 1)))
    first, second, third = (pdu.Data(0, THEIRS, 7, number, b"data") for number in (1, 2, 3))
    gap = pdu.Ack(0, THEIRS, (pdu.AckEntry(OURS, 9, (range(1, 2), range(3, 7))),))
    stories = [
        (address, first, third, second, address, pdu.Address(0, THEIRS, 7, 3, START + 60, ())),
        (third, pdu.Address(0, THEIRS, 7, 3, START + 9, ((OURS, 1),), last=False), pdu.Discard(0, THEIRS, 7)),
        (gap, gap, pdu.Ack(0, THEIRS, (pdu.AckEntry(OURS, 9),))),
    ]
    return [MARK.join(map(pdu.encode, story)) for story in stories]


def made_whole(datagram):
    blank = len(datagram).to_bytes(2) + datagram[2:6] + b"\0\0" + datagram[8:]
    return blank[:6] + checksum.compute(blank, "internet") + blank[8:]


def check(data):
    attempt(pdu.decode, data)
    events, now = Events(), START
    node = Node(Sender(OURS, LINK, events), Receiver(OURS, LINK, events, ROOM, Random(1)))
    destinations = {THEIRS: 1, 3: 1}
    ours = Outgoing(id=9, priority=0, expiry=START + 99, total=8, fragment=bytes, destinations=destinations)
    node.sender.submit(ours, now)
    for datagram in data.split(MARK)[:40]:
        if heard := attempt(pdu.decode, made_whole(datagram)):
            pdu.decode(pdu.encode(heard))
            node.receive(heard, now)
        while events.arrivals:
            node.receiver.stored(events.arrivals.pop(), now)
        assert 0 <= node.receiver.used <= ROOM
        for _ in range(4):
            now = min(max(now + 0.001, node.next_poll()), now + 5)
            if sent := node.poll(now):
                assert len(sent.octets) <= LINK.pdu_size
                pdu.decode(sent.octets)
