"""The receiving side of a node: fragments are gathered, handed up once, and acknowledged.

Fragments are kept until the Address PDU lists this node and all have come. Until then each round is
answered with an Ack that names the missing ones. A whole message is handed up, and is acknowledged as
complete only after the caller has stored it. It is then remembered until it expires, so that a repeat is
not delivered again.
"""

import math
from random import Random
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.pdu import ACK_ENTRY_HEADER, ACK_HEADER, Ack, AckEntry, Address, Data, Discard, gaps
from x400milter.pmul.timers import TimeOfDay, Timers, same_clock

Key = tuple[int, int]  # the source and the message ID

_UNADDRESSED_SECONDS = 24 * 3600.0  # repeats for a silent node can be hours apart
_MESSAGE_COST, _ITEM_COST = 1024, 128  # roughly what Python needs beside the octets
_MOST_NODES = 4096
_MOST_PASSING = 4096
_MOST_FINISHED = 200_000
_LONGEST_ACK_PAUSE = 3600.0
_ACKS_AFTER_EXPIRY = 3


class Arrival(Struct, frozen=True):
    key: Key
    message: bytes
    nodes: frozenset[int]  # all that we saw listed. Those that acknowledged early may be lacking.
    first_heard: float  # a time of day


class Finished(Struct):
    """A message that was handed up. It is remembered so that a repeat is only acknowledged."""

    priority: int
    expiry: int
    confirmed: bool = False  # the sender has our Ack
    nodes: int = 1


class ReceiverEvents(Protocol):
    """What is saved here is given to `Receiver.restore` after a restart."""

    def keep(self, pdu: Address | Data) -> None:
        """Save the PDU. An Address PDU replaces the message's last."""

    def arrived(self, arrival: Arrival) -> None:
        """Take custody, and then call `Receiver.stored`."""

    def finished(self, key: Key, state: Finished) -> None:
        """Save this in place of the message's PDUs."""

    def forget(self, key: Key, why: str) -> None:
        """Delete all that was saved of the message. `why` is empty if that is no loss."""


class _Unfinished(Struct):
    first_heard: float
    address: Address | None = None  # with every destination that was seen
    fragments: dict[int, bytes] = {}
    cost: int = _MESSAGE_COST
    last_wanted: int = 0  # the fragment that will end the sender's round
    handed_up: bool = False


class Receiver:
    def __init__(
        self,
        node: int,
        link: LinkParameters,
        events: ReceiverEvents,
        room: int,
        random: Random,
        time_of_day: TimeOfDay = same_clock,
    ) -> None:
        self._time_of_day = time_of_day
        self.link = link
        self.room = room  # bytes for unfinished messages
        self.used = 0
        self._node = node
        self._events = events
        self._random = random
        self._unfinished: dict[Key, _Unfinished] = {}  # the least recently heard first
        self._unaddressed: dict[Key, None] = {}
        self._finished: dict[Key, Finished] = {}
        self._passing: dict[Key, None] = {}  # other nodes' messages
        self._owed: dict[int, dict[int, None]] = {}  # Acks that are due, by source and message
        self._acks_sent: dict[Key, int] = {}  # since the sender was last heard about the message
        self._acks = Timers[tuple[int, int]]()
        self._expiries = Timers[tuple[int, int]]()

    def restore(self, key: Key, state: Finished, now: float) -> None:
        """Remembers a finished message. After a restart, unfinished ones go through `receive` again."""
        self._finished[key] = state
        self._expire_at(key, state.expiry, now)
        if not state.confirmed:
            self._ack_soon(key, now)

    def _expire_at(self, key: Key, expiry: int, now: float) -> None:
        self._expiries.set(key, expiry - (self._time_of_day(now) - now))

    def holds(self, key: Key) -> bool:
        return key in self._unfinished

    def receive(self, pdu: Address | Data | Discard, now: float) -> None:
        key = (pdu.source, pdu.message)
        if isinstance(pdu, Data):
            self._data(key, pdu, now)
        elif isinstance(pdu, Discard):
            self._called_off(key, "the sender discarded it", now)
        elif any(node == self._node for node, _ in pdu.destinations):
            self._listed(key, pdu, now)
        elif pdu.first and pdu.last:
            self._called_off(key, "", now)
        elif key in self._finished and self._would_list_us(pdu):
            self._confirm(key, now)
        elif (state := self._unfinished.get(key)) and state.address:
            self._merge(state, state.address, pdu)
            self._make_room()

    def _would_list_us(self, part: Address) -> bool:
        """Whether this part of a split address list is where our node would stand.

        Lists are sorted. If one is not, the sender only has to ask again.
        """
        nodes = [node for node, _ in part.destinations] or [self._node]
        return (part.first or nodes[0] < self._node) and (part.last or self._node < nodes[-1])

    def _called_off(self, key: Key, why: str, now: float) -> None:
        if key in self._finished:
            self._confirm(key, now)
            return
        if state := self._unfinished.get(key):
            if state.handed_up:
                return
            self._drop(key, why)
        self._passing[key] = None
        if len(self._passing) > _MOST_PASSING:
            del self._passing[next(iter(self._passing))]

    def _confirm(self, key: Key, now: float) -> None:
        self._stop_acks(key)
        if not (state := self._finished[key]).confirmed:
            state.confirmed = True
            self._expire_at(key, state.expiry, now)
            self._events.finished(key, state)

    def _listed(self, key: Key, pdu: Address, now: float) -> None:
        self._acks_sent.pop(key, None)
        if finished := self._finished.get(key):
            if finished.expiry == pdu.expiry:
                self._ack_soon(key, now)
                return
            self._drop(key, "")  # a sender that lost its state is using the ID for another message
        self._passing.pop(key, None)
        state = self._heard(key, now)
        if state.handed_up:
            return
        if not state.address:
            del self._unaddressed[key]
            # A sender stops at the expiry. If that seems past, one of our two clocks is wrong.
            if pdu.expiry > self._time_of_day(now):
                self._expire_at(key, pdu.expiry, now)
            for number in [number for number in state.fragments if number > pdu.total]:
                del state.fragments[number]
            state.last_wanted = pdu.total
        self._merge(state, state.address, pdu)
        self._progress(key, state, now, round_over=False)

    def _merge(self, state: _Unfinished, old: Address | None, new: Address) -> None:
        known = old.destinations if old else ()
        destinations = dict(known)
        if len(known) < _MOST_NODES:
            destinations = dict(new.destinations) | destinations
        # libjpmul's repeats give the number of fragments in the repeat as the total.
        total = max(new.total, old.total if old else 0)
        state.address = replace(old or new, total=total, destinations=tuple(sorted(destinations.items())))
        self._charge(state, _ITEM_COST * (len(destinations) - len(known)))
        if state.address != old:
            self._events.keep(state.address)

    def _data(self, key: Key, pdu: Data, now: float) -> None:
        if finished := self._finished.get(key):
            # Where others share the message the data may be for them, and the address list will tell.
            if not finished.confirmed and key in self._acks_sent:
                self._acks.set(key, min(self._acks.get(key), now + self.link.lull))
            return
        if key in self._passing:
            return
        state = self._heard(key, now)
        if state.handed_up or (state.address and pdu.number > state.address.total):
            return
        self._acks_sent.pop(key, None)
        if pdu.number not in state.fragments:
            state.fragments[pdu.number] = pdu.fragment
            self._charge(state, len(pdu.fragment) + _ITEM_COST)
            self._events.keep(pdu)
        self._progress(key, state, now, round_over=pdu.number >= state.last_wanted)

    def _heard(self, key: Key, now: float) -> _Unfinished:
        state = self._unfinished.pop(key, None)
        if state is None:
            state = _Unfinished(self._time_of_day(now))
            self.used += state.cost
            self._unaddressed[key] = None
            self._expiries.set(key, now + _UNADDRESSED_SECONDS)
        self._unfinished[key] = state
        return state

    def _charge(self, state: _Unfinished, cost: int) -> None:
        state.cost += cost
        self.used += cost

    def _progress(self, key: Key, state: _Unfinished, now: float, round_over: bool) -> None:
        address = state.address
        if address and len(state.fragments) == address.total:
            state.handed_up = True
            self._stop_acks(key)
            self._expiries.cancel(key)
            message = b"".join(state.fragments.pop(number) for number in range(1, address.total + 1))
            nodes = frozenset(node for node, _ in address.destinations)
            self._events.arrived(Arrival(key, message, nodes, state.first_heard))
        elif address:
            self._owed.get(key[0], {}).pop(key[1], None)
            self._ack_soon(key, now if round_over else now + self.link.lull)
        self._make_room()

    def _make_room(self) -> None:
        """Drops unfinished messages until the rest fit. None was acknowledged as complete, so its sender
        has it.
        """
        while self.used > self.room:
            idle = (key for key, state in self._unfinished.items() if not state.handed_up)
            if (key := next(iter(self._unaddressed), None) or next(idle, None)) is None:
                return
            self._drop(key, "there is no room for it (pmul.unfinished_bytes)")

    def stored(self, key: Key, now: float) -> None:
        """The message is in safe custody, so it may be acknowledged."""
        state = self._unfinished.pop(key)
        self.used -= state.cost
        if address := state.address:
            finished = Finished(address.priority, address.expiry, nodes=len(address.destinations))
            self.restore(key, finished, now)
            self._events.finished(key, finished)
        if len(self._finished) > _MOST_FINISHED:
            self._drop(next(iter(self._finished)), "")

    def _drop(self, key: Key, why: str) -> None:
        if state := self._unfinished.pop(key, None):
            self.used -= state.cost
        self._unaddressed.pop(key, None)
        self._finished.pop(key, None)
        self._stop_acks(key)
        self._expiries.cancel(key)
        self._events.forget(key, why if state and state.address else "")

    def _nodes(self, key: Key) -> int:
        if finished := self._finished.get(key):
            return finished.nodes
        address = self._unfinished[key].address
        return len(address.destinations) if address else 1

    def _ack_soon(self, key: Key, after: float) -> None:
        self._acks.set(key, after + self._random.uniform(0, self.link.ack_window(self._nodes(key))))

    def _stop_acks(self, key: Key) -> None:
        self._acks.cancel(key)
        self._acks_sent.pop(key, None)
        self._owed.get(key[0], {}).pop(key[1], None)

    def advance(self, now: float) -> None:
        for key in self._expiries.due(now):
            finished = self._finished.get(key)
            # A node that was silent until after the expiry still says that the message came.
            if finished and not finished.confirmed and self._acks_sent.get(key, 0) < _ACKS_AFTER_EXPIRY:
                self._expiries.set(key, now + _LONGEST_ACK_PAUSE)
            else:
                self._drop(key, "it expired")
        for source, message in self._acks.due(now):
            self._owed.setdefault(source, {})[message] = None

    def next_timer(self) -> float:
        return min(self._acks.soonest(), self._expiries.soonest())

    def has_ack(self) -> bool:
        return any(self._owed.values())

    def next_ack(self, now: float) -> tuple[Ack, frozenset[int]] | None:
        """One Ack PDU, with as many of the entries that are due to one sender as fit, and who should hear
        it.
        """
        source = next((source for source, messages in self._owed.items() if messages), None)
        if source is None:
            return None
        owed = self._owed[source] = self._owed.pop(source)  # the other senders come first next time
        room, entries, priority = self.link.pdu_size - ACK_HEADER, list[AckEntry](), math.inf
        while owed and room >= ACK_ENTRY_HEADER:
            key = (source, next(iter(owed)))
            entry, its_priority = self._entry(key)
            if entry.size > room:
                break
            del owed[key[1]]
            room -= entry.size
            entries.append(entry)
            priority = min(priority, its_priority)
            self._repeat_later(key, now)
        return Ack(int(priority), self._node, tuple(entries)), frozenset((source,))

    def _entry(self, key: Key) -> tuple[AckEntry, int]:
        if finished := self._finished.get(key):
            return AckEntry(*key), finished.priority
        state = self._unfinished[key]
        assert state.address, "only a message with an address list is acknowledged"
        missing = gaps(state.fragments, state.address.total, self.link.pdu_size - ACK_HEADER)
        state.last_wanted = missing[-1][-1]
        return AckEntry(*key, missing), state.address.priority

    def _repeat_later(self, key: Key, now: float) -> None:
        """A sender that takes us to be silent never asks, so an Ack is repeated until it is answered."""
        sent = self._acks_sent[key] = self._acks_sent.get(key, 0) + 1
        finished = self._finished.get(key)
        if not (finished and finished.confirmed):
            self._ack_soon(key, now + self.link.ack_timeout(self._nodes(key)) * 2.0 ** min(sent, 30))
