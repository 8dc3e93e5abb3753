"""Each peer's traffic over a period, in steps that a chart can show."""

import threading
import time
from collections import Counter, defaultdict
from datetime import datetime
from itertools import pairwise, starmap

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.admin.queue_list import moment
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.agent.queue.traffic import HOUR, Tally
from x400milter.config.root import Config


class Period(Struct, frozen=True):
    words: str
    steps: int
    hours: int  # in a step


PERIODS = {
    "day": Period("24 hours", 24, 1),
    "week": Period("7 days", 28, 6),
    "month": Period("30 days", 30, 24),
}
_MOST_HOURS = max(period.steps * period.hours for period in PERIODS.values())


class Step(Struct):
    since: datetime
    until: datetime
    received: int = 0
    sent: int = 0


class PeerTraffic(Struct, frozen=True):
    total: Step
    steps: list[Step]

    @property
    def peak(self) -> int:
        return max(max(step.received, step.sent) for step in self.steps)


class TrafficCounter:
    """Keeps the finished hours from one request to the next."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tally: Tally | None = None
        self._peers: set[str] = set()
        self._hour_counted = 0

    def _counted(self, queue: Snapshot, config: Config) -> Tally:
        """For the longest period, and so for all."""
        first_hour = int(time.time()) // HOUR - _MOST_HOURS
        with self._lock:
            if self._peers != config.peer.keys():  # a peer that is renamed takes its history along
                self._tally, self._peers = None, set(config.peer)
            tally = queue.traffic().tally(first_hour, self._tally)
            counts = Counter({key: number for key, number in tally.counts.items() if key[2] >= first_hour})
            self._tally = replace(tally, counts=counts, first_hour=first_hour)
            return self._tally

    def count_ahead(self, queue: Snapshot, config: Config) -> None:
        """Once an hour. The first count reads the whole history, and no page should have to wait for that."""
        if (hour := int(time.time()) // HOUR) != self._hour_counted:
            self._counted(queue, config)
            self._hour_counted = hour

    def by_peer(self, queue: Snapshot, config: Config, period: Period) -> defaultdict[str, PeerTraffic]:
        now = time.time()
        first = (int(now) // HOUR // period.hours - period.steps + 1) * period.hours
        edges = [moment((first + number * period.hours) * HOUR) for number in range(period.steps + 1)]
        found = defaultdict[str, PeerTraffic](
            lambda: PeerTraffic(Step(edges[0], edges[-1]), list(starmap(Step, pairwise(edges))))
        )
        remembered = max(first, int(now - config.queue.history) // HOUR)
        for (peer, direction, hour), number in self._counted(queue, config).counts.items():
            if hour >= remembered and (place := (hour - first) // period.hours) < period.steps:
                for step in (found[peer].total, found[peer].steps[place]):
                    step.received += number * (direction == "in")
                    step.sent += number * (direction == "out")
        return found
