"""A simulated radio net of P_Mul nodes, on a clock of its own. The seed decides all that happens."""

import heapq
import itertools
import math
from collections import Counter
from functools import partial
from random import Random

from msgspec.structs import replace

from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.node import Node
from x400milter.pmul.pdu import decode
from x400milter.pmul.receiver import Receiver
from x400milter.pmul.sender import Sender
from x400milter.pmul.transmission import Outgoing

START = 1_800_000_000.0
DAY = 86_400.0


class Station:
    """A node with what an agent would keep on disk for it."""

    def __init__(self, net, number, first_id):
        self.net, self.number = net, number
        self.room = 2**28
        self.outgoing, self.kept, self.done = {}, {}, {}
        self.silent, self.silent_peers = False, set()
        self.delivered, self.acknowledgements, self.expiries, self.away = [], [], [], set()
        self.wake = math.inf
        self._ids, self._sequences = itertools.count(first_id), Counter()
        self.restart()

    def restart(self):
        net = self.net
        receiver = Receiver(self.number, net.link, self, self.room, net.random)
        self.node = Node(Sender(self.number, net.link, self), receiver)
        self.node.silent = self.silent
        for peer in self.silent_peers:
            self.node.sender.set_silent(peer, True, net.now)
        for key, state in self.done.items():
            receiver.restore(key, replace(state), net.now)
        for pdu in [pdu for pdus in self.kept.values() for _, pdu in sorted(pdus.items())]:
            receiver.receive(pdu, net.now)
        for message in self.outgoing.values():
            self.node.sender.submit(message, net.now)
        net.poll(self)

    def send(self, content, to, priority=6, lifetime=5 * DAY):
        size = self.net.link.fragment_size
        self._sequences.update(to)
        message = Outgoing(
            id=next(self._ids),
            priority=priority,
            expiry=int(self.net.now + lifetime),
            total=-(-len(content) // size),
            fragment=lambda number: content[(number - 1) * size : number * size],
            destinations={node: self._sequences[node] for node in to},
        )
        self.outgoing[message.id] = message
        self.node.sender.submit(message, self.net.now)
        self.net.poll(self)
        return message.id

    def set_silent(self, silent):
        self.silent = self.node.silent = silent
        self.net.poll(self)

    def set_peer_silent(self, peer, silent):
        (self.silent_peers.add if silent else self.silent_peers.discard)(peer)
        self.node.sender.set_silent(peer, silent, self.net.now)
        self.net.poll(self)

    def acknowledged(self, message, node):
        self.acknowledgements.append((message, node))
        old = self.outgoing[message]
        if rest := {n: sequence for n, sequence in old.destinations.items() if n != node}:
            self.outgoing[message] = replace(old, destinations=rest)
        else:
            del self.outgoing[message]

    def expired(self, message, nodes):
        self.expiries.append((message, sorted(nodes)))
        del self.outgoing[message]

    def round_sent(self, message, copies):
        self.outgoing[message] = replace(self.outgoing[message], copies=copies)

    def heard(self, node):
        self.silent_peers.discard(node)
        self.away.discard(node)

    def unanswered(self, node):
        self.away.add(node)

    def keep(self, pdu):
        self.kept.setdefault((pdu.source, pdu.message), {})[getattr(pdu, "number", 0)] = pdu

    def arrived(self, arrival):
        self.net.after(0.01, partial(self._commit, self.node, arrival))

    def _commit(self, node, arrival):
        if node is self.node:  # or it was restarted before the commit
            self.delivered.append(arrival.message)
            node.receiver.stored(arrival.key, self.net.now)
            self.net.poll(self)

    def finished(self, key, state):
        self.kept.pop(key, None)
        self.done[key] = replace(state)

    def forget(self, key, why):
        self.kept.pop(key, None)
        self.done.pop(key, None)


class Net:
    """Stations are numbered from 1. Each loses datagrams on its own, Acks too.

    `jitter` reorders datagrams, and `drop(pdu, station's number)` loses chosen ones.
    """

    def __init__(self, stations, seed=1, loss=0.0, duplicates=0.0, jitter=0.0, link=None):
        self.link = link or LinkParameters(bit_rate=9600)
        self.loss, self.duplicates, self.jitter = loss, duplicates, jitter
        self.drop = lambda pdu, station: False
        self.random = Random(seed)
        self.now = START
        self.sent = []  # the time, the PDU and its octets
        self._agenda, self._ties = [], itertools.count()
        self.stations = {}
        for number in range(1, stations + 1):
            self.add(number)

    def add(self, number, first_id=1):
        self.stations[number] = Station(self, number, first_id)
        return self[number]

    def __getitem__(self, number):
        return self.stations[number]

    def after(self, seconds, action):
        heapq.heappush(self._agenda, (self.now + seconds, next(self._ties), action))

    def pdus(self, kind, source=None):
        return [pdu for _, pdu, _ in self.sent if isinstance(pdu, kind) and source in (None, pdu.source)]

    def poll(self, station):
        while datagram := station.node.poll(self.now):
            self._transmit(station, datagram)
        if (when := station.node.next_poll()) < station.wake:
            station.wake = when
            heapq.heappush(self._agenda, (when, next(self._ties), partial(self._woken, station, when)))

    def _woken(self, station, when):
        if station.wake == when:
            station.wake = math.inf
            self.poll(station)

    def _transmit(self, station, datagram):
        pdu = decode(datagram.octets)
        self.sent.append((self.now, pdu, datagram.octets))
        delay = self.link.airtime(len(datagram.octets)) + self.link.latency / 2
        for number in datagram.nodes if datagram.is_ack else self.stations:
            if number == station.number or number not in self.stations or self.drop(pdu, number):
                continue
            for _ in range(1 + (self.random.random() < self.duplicates)):
                if self.random.random() >= self.loss:
                    self.after(delay + self.random.random() * self.jitter, partial(self._hear, number, pdu))

    def _hear(self, number, pdu):
        self[number].node.receive(pdu, self.now)
        self.poll(self[number])

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while not until():
            if not self._agenda or self._agenda[0][0] > end:
                self.now = end
                return
            when, _, action = heapq.heappop(self._agenda)
            self.now = max(self.now, when)
            action()

    def settle(self):
        """Until no station has anything left to send."""
        self.run(6 * DAY, until=lambda: not any(station.outgoing for station in self.stations.values()))
