"""One message on its way to its receivers, in rounds: the address list, fragments, a wait for Acks.

The first round has every fragment, and later ones have those that receivers asked for. A receiver that does
not answer is first asked with the address list alone, and then gets its missing fragments again at growing
intervals. A receiver leaves the list when it has acknowledged the whole message.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Set

from msgspec import Struct

from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.pdu import ADDRESS_HEADER, DESTINATION_SIZE, Address, Data

# A missing Ack is usually one lost PDU. So the address list alone is sent this many times before the data is
# repeated too.
_POLLS = 2
_CHEAPER_THAN_POLLING = 2  # so few missing fragments are repeated at once, with the address list
_LAPSED = 6  # unanswered rounds after which a node is taken to be away
_LONGEST_WAIT = 900.0


class Outgoing(Struct, frozen=True, kw_only=True):
    id: int
    priority: int
    expiry: int
    total: int
    fragment: Callable[[int], bytes]  # by number, so that a message that waits takes no memory
    destinations: dict[int, int]  # each node's sequence number
    copies: int = 0  # how often all of it has been sent already


class _Receiver(Struct):
    sequence: int
    missing: tuple[range, ...]  # the fragments that it lacks, as far as we know
    answered: bool = False  # since the last round began
    strikes: int = 0  # rounds in a row that it left unanswered
    deadline: float = math.inf


class Transmission:
    def __init__(self, source: int, message: Outgoing, silent: Set[int]) -> None:
        self.message = message
        self.copies = message.copies
        self._source = source
        self._silent = silent
        self._everything = range(1, message.total + 1)
        self.receivers = {
            node: _Receiver(sequence, (self._everything,)) for node, sequence in message.destinations.items()
        }
        self._addresses: deque[Address] = deque()
        self._numbers: list[int] = []  # still to send in this round, descending
        self._whole = False  # this round has every fragment
        self._wanted: set[int] = set()  # for the next round
        self._unconfirmed = False  # an Ack awaits its answer
        self._acks_until = self._whole_sent_at = 0.0

    @property
    def sending(self) -> bool:
        return bool(self._addresses or self._numbers)

    @property
    def lapsed(self) -> list[int]:
        return [node for node, receiver in self.receivers.items() if receiver.strikes >= _LAPSED]

    def _talking(self) -> Iterator[_Receiver]:
        return (receiver for node, receiver in self.receivers.items() if node not in self._silent)

    def _repeat_at(self, link: LinkParameters) -> float:
        if self.copies > link.emcon_repeats or self._silent.isdisjoint(self.receivers):
            return math.inf
        return self._whole_sent_at + link.repeat_interval(self.message.total)

    def next_round_at(self, link: LinkParameters) -> float:
        when = min([self._repeat_at(link), *(receiver.deadline for receiver in self._talking())])
        if not self._unconfirmed:
            return when
        awaited = any(not r.answered and r.strikes <= _POLLS for r in self._talking())
        return min(when, self._acks_until) if awaited else 0.0

    def begin_round(self, link: LinkParameters, now: float) -> None:
        numbers, self._wanted = self._wanted, set()
        self._whole_sent_at = self._whole_sent_at or now
        unanswered: set[range] = set()
        for receiver in self._talking():
            if receiver.deadline <= now:
                receiver.strikes += 1
                receiver.deadline = math.inf
                if receiver.strikes > _POLLS or sum(map(len, receiver.missing)) <= _CHEAPER_THAN_POLLING:
                    unanswered.update(receiver.missing)
            receiver.answered = False
        if not self.copies or self._repeat_at(link) <= now:
            unanswered = {self._everything}
        self._numbers = sorted(numbers.union(*unanswered), reverse=True)
        self._whole = len(self._numbers) == self.message.total
        self._addresses.extend(self.address_list(link))
        self._unconfirmed = False

    def address_list(self, link: LinkParameters) -> list[Address]:
        message = self.message
        entries = sorted((node, receiver.sequence) for node, receiver in self.receivers.items())
        room = (link.pdu_size - ADDRESS_HEADER) // DESTINATION_SIZE
        head = (message.priority, self._source, message.id, message.total, message.expiry)
        return [
            Address(*head, tuple(entries[at : at + room]), at == 0, at + room >= len(entries))
            for at in range(0, len(entries) or 1, room)
        ]

    def next_pdu(self, link: LinkParameters, now: float) -> Address | Data:
        message = self.message
        if self._addresses:
            pdu: Address | Data = self._addresses.popleft()
        else:
            number = self._numbers[-1]
            pdu = Data(message.priority, self._source, message.id, number, message.fragment(number))
            self._numbers.pop()
        if not self.sending:
            self._end_round(link, now)
        return pdu

    def _end_round(self, link: LinkParameters, now: float) -> None:
        timeout = link.ack_timeout(len(self.message.destinations))
        self._acks_until = now + timeout
        if self._whole:
            self.copies += 1
            self._whole_sent_at = now
        for receiver in self._talking():
            if receiver.answered:
                continue
            if receiver.strikes <= _POLLS:
                receiver.deadline = self._acks_until
            elif receiver.deadline == math.inf:  # rounds for other nodes leave its back-off alone
                factor = 2.0 ** min(receiver.strikes - _POLLS, 30)
                receiver.deadline = now + min(timeout * factor, max(timeout, _LONGEST_WAIT))

    def acknowledge(self, node: int, missing: tuple[range, ...]) -> bool:
        """Whether this is the news that the node has all of the message."""
        self._unconfirmed = True
        if not missing:
            return self.receivers.pop(node, None) is not None
        if receiver := self.receivers.get(node):
            receiver.missing = tuple(
                range(gap.start, min(gap.stop, self._everything.stop)) for gap in missing
            )
            wanted = set[int]().union(*receiver.missing)
            coming = wanted.intersection(self._numbers)
            self._wanted |= wanted - coming
            receiver.strikes, receiver.deadline = 0, math.inf
            receiver.answered = not coming
        return False

    def withdraw(self, node: int) -> None:
        del self.receivers[node]
        self._unconfirmed = True

    def expect(self, node: int, when: float) -> None:
        """The node can talk again, so ask it by this time."""
        if receiver := self.receivers.get(node):
            receiver.strikes, receiver.deadline = 0, when
