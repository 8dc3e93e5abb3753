"""A sender and a receiver that share one paced transmitter, which EMCON switches off."""

from msgspec import Struct

from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.pdu import PDU, Ack, encode
from x400milter.pmul.receiver import Receiver
from x400milter.pmul.sender import Sender

_CATCH_UP = 0.005  # timers fire late; this much of the lost time is made up


class Datagram(Struct, frozen=True):
    octets: bytes
    nodes: frozenset[int]  # the nodes that should hear it
    is_ack: bool


class Node:
    def __init__(self, sender: Sender, receiver: Receiver) -> None:
        self.sender = sender
        self.receiver = receiver
        self.silent = False
        self.connected = True  # without a link the timers run, but nothing counts as sent
        self._free_at = 0.0

    @property
    def _may_send(self) -> bool:
        return self.connected and not self.silent

    def set_link(self, link: LinkParameters) -> None:
        self.sender.link = self.receiver.link = link

    def receive(self, pdu: PDU, now: float) -> None:
        if isinstance(pdu, Ack):
            self.sender.receive(pdu, now)
        else:
            self.receiver.receive(pdu, now)

    def poll(self, now: float) -> Datagram | None:
        """Run the timers, and give the datagram that is to leave now."""
        link = self.sender.link
        self.sender.advance(now)
        self.receiver.advance(now)
        if not self._may_send or now < self._free_at:
            return None
        found = self.receiver.next_ack(now) or self.sender.next_pdu(now)
        if found is None:
            return None
        pdu, nodes = found
        octets = encode(pdu, link.checksum)
        self._free_at = max(self._free_at, now - _CATCH_UP) + link.airtime(len(octets))
        return Datagram(octets, nodes, isinstance(pdu, Ack))

    def sent_copies(self, datagram: Datagram, count: int) -> None:
        """Charges the link's time for a datagram that was sent `count` times, as unicast does for each
        receiver.
        """
        self._free_at += (count - 1) * self.sender.link.airtime(len(datagram.octets))

    def next_poll(self) -> float:
        """When `poll` has work, unless something is received or submitted first."""
        when = min(self.sender.next_timer(), self.receiver.next_timer())
        ready = self._may_send and (self.receiver.has_ack() or self.sender.has_pdu())
        return min(when, self._free_at) if ready else when
