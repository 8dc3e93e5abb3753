"""The sending side of a node: which message goes next, and what Acks and time do to it.

Each message is a Transmission, sent in rounds. Among those in a round, the most urgent and then the oldest
goes first. A "silent" node is under EMCON, so no Ack is awaited and the message is repeated for it. A node
is "away" when it has left several rounds unanswered. A "closing" is the last PDU about a message, which
tells the receivers that it is complete or discarded.
"""

import heapq
from collections import Counter
from typing import Protocol

from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.pdu import Ack, Address, Data, Discard
from x400milter.pmul.timers import TimeOfDay, Timers, same_clock
from x400milter.pmul.transmission import Outgoing, Transmission

Addressed = tuple[Address | Data | Discard, frozenset[int]]  # a PDU, and the nodes that should hear it

_MOST_CLOSINGS = 4096


class SenderEvents(Protocol):
    def acknowledged(self, message: int, node: int) -> None:
        """The node has all of the message."""

    def expired(self, message: int, nodes: list[int]) -> None: ...

    def round_sent(self, message: int, copies: int) -> None:
        """A round has ended. Save `copies`, to give it back in Outgoing after a restart."""

    def heard(self, node: int) -> None:
        """An Ack came from the node, so it is neither away nor silent."""

    def unanswered(self, node: int) -> None: ...


class Sender:
    def __init__(
        self, node: int, link: LinkParameters, events: SenderEvents, time_of_day: TimeOfDay = same_clock
    ) -> None:
        self._time_of_day = time_of_day
        self.link = link
        self._node = node
        self._events = events
        self._silent: set[int] = set()
        self._away: set[int] = set()
        self._transmissions: dict[int, Transmission] = {}
        # Each message's place in the order of submission, since IDs need not ascend.
        self._order: dict[int, int] = {}
        self._submitted = 0
        self._in_round: list[tuple[bool, int, int, int]] = []  # a heap; the last member is the ID
        self._unsent: Counter[int] = Counter()  # messages in their first round, by priority
        self._closings: dict[int, Addressed] = {}
        self._audience: dict[int, frozenset[int]] = {}
        self._rounds = Timers[int]()
        self._expiries = Timers[int]()

    def submit(self, message: Outgoing, now: float) -> None:
        self._transmissions[message.id] = Transmission(self._node, message, self._silent)
        self._submitted += 1
        self._order[message.id] = self._submitted
        self._audience[message.id] = frozenset(message.destinations)
        self._closings.pop(message.id, None)
        self._expiries.set(message.id, message.expiry - (self._time_of_day(now) - now))
        self._unsent[message.priority] += not message.copies
        self._begin_round(message.id, now)

    def least_urgent_within(self, places: int) -> int | None:
        """The last priority at which fewer than `places` unsent messages go first. None for any."""
        ahead = 0
        for priority, count in sorted(self._unsent.items()):
            if (ahead := ahead + count) >= places:
                return priority - 1
        return None

    def withdraw(self, message: int, node: int) -> None:
        """Stop sending a message to a node. It may have the message all the same."""
        transmission = self._transmissions[message]
        transmission.withdraw(node)
        if transmission.receivers:
            self._schedule(message)
        else:
            self._close(message, Discard(transmission.message.priority, self._node, message))

    def set_silent(self, node: int, silent: bool, now: float) -> None:
        if silent == (node in self._silent):
            return
        self._away.discard(node)
        (self._silent.add if silent else self._silent.remove)(node)
        self._expect(node, now)

    def _expect(self, node: int, now: float) -> None:
        for message, transmission in self._transmissions.items():
            if node in transmission.receivers:
                transmission.expect(node, now + self.link.ack_timeout(1))
                self._schedule(message)

    def receive(self, ack: Ack, now: float) -> None:
        node = ack.source
        if node in self._silent or node in self._away:
            self._silent.discard(node)
            self._away.discard(node)
            self._expect(node, now)
        self._events.heard(node)
        for entry in ack.entries:
            # libjpmul puts its own ID where ours belongs.
            if entry.source not in (self._node, node):
                continue
            if transmission := self._transmissions.get(entry.message):
                complete = transmission.acknowledge(node, entry.missing)
                if transmission.receivers:
                    self._schedule(entry.message)
                else:
                    self._close(entry.message, transmission.address_list(self.link)[0])
                if complete:
                    self._events.acknowledged(entry.message, node)
            elif entry.missing:
                self._tell(Discard(ack.priority, self._node, entry.message), frozenset((node,)))
            else:
                over = Address(ack.priority, self._node, entry.message, 1, int(self._time_of_day(now)), ())
                self._tell(over, frozenset((node,)))

    def _tell(self, closing: Address | Discard, nodes: frozenset[int]) -> None:
        if earlier := self._closings.get(closing.message):
            self._closings[closing.message] = (earlier[0], earlier[1] | nodes)
        elif len(self._closings) < _MOST_CLOSINGS:  # a receiver that hears nothing asks again
            self._closings[closing.message] = (closing, nodes)

    def _close(self, message: int, closing: Address | Discard) -> None:
        transmission = self._transmissions.pop(message)
        self._unsent[transmission.message.priority] -= not transmission.copies
        del self._order[message]
        self._rounds.cancel(message)
        self._expiries.cancel(message)
        self._tell(closing, self._audience.pop(message))

    def _schedule(self, message: int) -> None:
        transmission = self._transmissions[message]
        if not transmission.sending:
            self._rounds.set(message, transmission.next_round_at(self.link))

    def _begin_round(self, message: int, now: float) -> None:
        transmission = self._transmissions[message]
        transmission.begin_round(self.link, now)
        lapsed = transmission.lapsed
        # Mail for nodes that are away must not starve the others, so it gets only idle time.
        spare = len(lapsed) == len(transmission.receivers)
        heapq.heappush(self._in_round, (spare, transmission.message.priority, self._order[message], message))
        for node in set(lapsed) - self._away:
            self._away.add(node)
            self._events.unanswered(node)

    def advance(self, now: float) -> None:
        for message in self._expiries.due(now):
            transmission = self._transmissions[message]
            self._close(message, Discard(transmission.message.priority, self._node, message))
            self._events.expired(message, list(transmission.receivers))
        for message in self._rounds.due(now):
            self._begin_round(message, now)

    def next_timer(self) -> float:
        return min(self._rounds.soonest(), self._expiries.soonest())

    def has_pdu(self) -> bool:
        while self._in_round and self._order.get(self._in_round[0][-1]) != self._in_round[0][-2]:
            heapq.heappop(self._in_round)  # it was closed in mid round
        return bool(self._closings or self._in_round)

    def next_pdu(self, now: float) -> Addressed | None:
        """The choice is made anew for each PDU, so an urgent message overtakes a long one."""
        if not self.has_pdu():
            return None
        if self._closings:
            return self._closings.pop(next(iter(self._closings)))
        message = self._in_round[0][-1]
        transmission = self._transmissions[message]
        first = not transmission.copies
        pdu = transmission.next_pdu(self.link, now)
        if not transmission.sending:
            heapq.heappop(self._in_round)
            self._unsent[transmission.message.priority] -= first
            self._schedule(message)
            self._events.round_sent(message, transmission.copies)
        # An address list also confirms the Acks of those that it leaves out.
        return pdu, self._audience[message] if isinstance(pdu, Address) else frozenset(transmission.receivers)
