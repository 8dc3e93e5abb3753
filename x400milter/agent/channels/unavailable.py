"""How a channel waits for a queue that is full, damaged or away, without spinning or filling the log."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from x400milter.base.errors import Unavailable

_SHORTEST, _LONGEST = 0.1, 2.0  # seconds
_LOG_INTERVAL = 60.0
# A message that alone cannot be read or stored is deferred after so many tries, so that others pass.
MOST_TRIES = 30

log = logging.getLogger(__name__)


class QueuePause:
    """The time for which a channel leaves the queue alone. It grows while the faults follow each other."""

    def __init__(self, who: str) -> None:
        self._who = who
        self._seconds = self._until = self._log_at = 0.0

    @property
    def active(self) -> bool:
        return time.monotonic() < self._until

    def begin(self, error: Unavailable) -> None:
        now = time.monotonic()
        again = now < self._until + _LONGEST
        self._seconds = min(2 * self._seconds, _LONGEST) if again else _SHORTEST
        self._until = now + self._seconds
        if now >= self._log_at:
            self._log_at = now + _LOG_INTERVAL
            log.warning("%s must wait for the queue: %s", self._who, error)

    async def over(self) -> None:
        while self.active:
            await asyncio.sleep(self._until - time.monotonic())

    async def retry[T](self, work: Callable[[], Awaitable[T]]) -> T:
        """`work()`, as often as it takes."""
        while True:
            try:
                return await work()
            except Unavailable as error:
                self.begin(error)
            await self.over()
