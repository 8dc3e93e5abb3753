"""The repeats that docs/architecture.md allows: the relay has a mail, and that could not be recorded.

A fault excuses only the last deliveries of the host that it hit, and no more of them than that host can have
had unrecorded.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from x400milter.engine.worker import _DELIVERIES_AT_ONCE as AT_ONCE

# An agent hands out no more while as many outcomes wait for their commit, and one more has just been leased.
_UNCOMMITTED = AT_ONCE + 1
_OVERTAKING = 4  # deliveries that the relay takes and the agent records while an earlier answer is on its way


@dataclass(frozen=True)
class Copy:
    host: object
    place: int  # in the order of arrival at the host's relay

    def __repr__(self):
        generation = self.host.relay.received[self.place].generation
        return f"mail {self.place} of generation {generation} at {self.host.folder}"


@dataclass
class _Excuse:
    host: object
    places: list
    most: int
    used: set = field(default_factory=set)

    def take(self, copy):
        fits = copy.host is self.host and copy.place in self.places
        if fits and len(self.used | {copy.place}) <= self.most:
            self.used.add(copy.place)  # a mail for two recipients is one delivery
            return True
        return False


class Excuses:
    def __init__(self):
        self._dead_workers, self._lost_leases = [], []
        self._dead_agents = defaultdict(list)

    def note_dead_workers(self, host, generation, count):
        self._dead_workers.append((host, generation, count))

    def note_dead_agent(self, host, arrived):
        """That excuses nothing, but a worker that dies too takes along what the agent had not committed."""
        self._dead_agents[host].append(arrived)

    def note_lost_lease(self, host, arrived):
        """`arrived` mails had come from the host when it went silent for so long that others took over."""
        self._lost_leases.append((host, arrived))

    @cached_property
    def _all(self):
        return [
            *(self._for_dead_workers(*each) for each in self._dead_workers),
            *(self._for_lost_lease(*each) for each in self._lost_leases),
        ]

    def _for_dead_workers(self, host, generation, count):
        theirs = [place for place, mail in enumerate(host.relay.received) if mail.generation == generation]
        most = AT_ONCE * count
        if theirs and any(abs(at - theirs[-1]) <= most + _UNCOMMITTED for at in self._dead_agents[host]):
            most += _UNCOMMITTED
        places = theirs[-most - _OVERTAKING :]
        return _Excuse(host, places, min(most, len(places)))

    def _for_lost_lease(self, host, arrived):
        """What its workers held may arrive after it went silent, or even after it has woken."""
        most = AT_ONCE + _UNCOMMITTED
        return _Excuse(host, range(arrived - most - _OVERTAKING, arrived + AT_ONCE + _OVERTAKING), most)

    @property
    def most(self):
        """Ask this, and `cover`, only when the run is over."""
        return sum(excuse.most for excuse in self._all)

    def cover(self, copies, due):
        """Whether all but `due` of these copies of one mail may have gone unrecorded."""
        left = len(copies) - due
        for copy in copies:
            if left > 0 and any(excuse.take(copy) for excuse in self._all):
                left -= 1
        return left <= 0
