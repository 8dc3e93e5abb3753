"""A set of timers, with at most one deadline for each key."""

import heapq
import math
from collections.abc import Callable, Iterator

# Timers run on a clock that is never set. Only the expiry times in PDUs are times of day, and each is turned
# into a timer when it is first seen. This gives the time of day for the present reading of that clock.
TimeOfDay = Callable[[float], float]


def same_clock(now: float) -> float:
    return now


class Timers[K: (int, tuple[int, int])]:
    def __init__(self) -> None:
        self._deadlines: dict[K, float] = {}
        self._heap: list[tuple[float, K]] = []  # may hold deadlines that were replaced

    def get(self, key: K) -> float:
        return self._deadlines.get(key, math.inf)

    def set(self, key: K, when: float) -> None:
        self._deadlines[key] = when
        heapq.heappush(self._heap, (when, key))
        if len(self._heap) > 2 * len(self._deadlines) + 64:
            self._heap = sorted((deadline, each) for each, deadline in self._deadlines.items())

    def cancel(self, key: K) -> None:
        self._deadlines.pop(key, None)

    def soonest(self) -> float:
        while self._heap and self._deadlines.get(self._heap[0][1]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def due(self, now: float) -> Iterator[K]:
        """Each timer is cancelled as it is given out."""
        while self.soonest() <= now:
            _, key = heapq.heappop(self._heap)
            del self._deadlines[key]
            yield key
