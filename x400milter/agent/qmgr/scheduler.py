"""Which transfer goes next, and which hops are backing off."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable

from x400milter.agent.mta.router import Hops
from x400milter.agent.queue import model
from x400milter.agent.queue.database import Database
from x400milter.agent.queue.model import Transfer
from x400milter.config.queue import QueueSection

log = logging.getLogger(__name__)


def retry_delay(settings: QueueSection, failures: int) -> float:
    return min(settings.first_retry * 2.0 ** min(failures - 1, 40), settings.longest_retry)


class HopState:
    """A dead peer is one timer here, however much mail waits for it."""

    def __init__(self) -> None:
        self.failures = 0
        self.retry_at = 0.0
        self.last_error = ""
        self.last_contact = 0.0
        self.changed = asyncio.Event()


class Scheduler:
    def __init__(self, database: Database, settings: QueueSection) -> None:
        self._db = database.reader
        self.settings = settings
        self.hops: defaultdict[str, HopState] = defaultdict(HopState)
        # Whoever holds a transfer here is the only one to change its row.
        self.reserved: dict[int, Transfer] = {}
        # A channel that holds transfers for long gives one up when the operator wants it.
        self.recalls: list[Callable[[int], Awaitable[None]]] = []
        self.alarm = asyncio.Event()  # set when something is due before `alarm_at`
        self.alarm_at = 0.0

    def choose(self, hops: Hops) -> str:
        now = time.time()
        return next((hop for hop in hops if self.hops[hop].retry_at <= now), hops[0])

    def _next_id(self, hop: str, largest: int | None = None) -> int | None:
        ready = "SELECT id FROM transfers WHERE state = 'ready' AND hop = ? AND expires_at > ?"
        if largest is not None:
            ready += f" AND (SELECT size FROM messages WHERE messages.id = message) <= {largest:d}"
        with contextlib.closing(
            self._db.execute(f"{ready} ORDER BY urgency, message", (hop, time.time()))
        ) as ids:
            return next((number for (number,) in ids if number not in self.reserved), None)

    def has_work(self, hop: str) -> bool:
        return self._next_id(hop) is not None

    def peek(self, hop: str) -> Transfer | None:
        """What `take` would give."""
        number = self._next_id(hop)
        return None if number is None else model.transfers(self._db, "id = ?", number)[0]

    def take(self, hop: str, largest: int | None = None) -> Transfer | None:
        number = self._next_id(hop, largest)
        return None if number is None else self.reserve(number)

    def reserve(self, number: int) -> Transfer | None:
        """The transfer, unless it is gone or somebody else holds it."""
        if number in self.reserved or not (found := model.transfers(self._db, "id = ?", number)):
            return None
        self.reserved[number] = found[0]
        return found[0]

    def release(self, number: int) -> None:
        """End a reservation that changed nothing."""
        if transfer := self.reserved.pop(number, None):
            self.notice(transfer)

    def notice(self, transfer: Transfer) -> None:
        """Wake whoever has to act on a row that was just committed."""
        if transfer.state == "ready":
            self.hops[transfer.hop].changed.set()
            self.wake_by(transfer.expires_at)
        elif transfer.state == "waiting":
            self.wake_by(min(transfer.due, transfer.expires_at))

    def wake_by(self, when: float) -> None:
        if when < self.alarm_at:
            self.alarm.set()

    def wake_all(self) -> None:
        for state in self.hops.values():
            state.changed.set()

    async def wait(self, hop: str) -> None:
        state = self.hops[hop]
        while True:
            pause = state.retry_at - time.time()
            if pause <= 0 and self.has_work(hop):
                return
            state.changed.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause if pause > 0 else None):
                    await state.changed.wait()

    def end_backoff(self, hop: str) -> None:
        self.hops[hop].retry_at = 0.0
        self.hops[hop].changed.set()

    def reset_backoff(self, hop: str) -> None:
        """Forget the hop's failures, which have been explained."""
        state = self.hops[hop]
        state.failures, state.retry_at, state.last_error = 0, 0.0, ""

    def hop_up(self, hop: str) -> None:
        state = self.hops[hop]
        state.last_contact = time.time()
        if state.last_error:
            log.info("%s answers again", hop)
            state.last_error = ""
            self.end_backoff(hop)
        # A peer that binds and then takes nothing, as with a full disk, must still see the waits grow.
        if state.failures and not self.has_work(hop):
            state.failures = 0

    def hop_down(self, hop: str, why: str) -> None:
        state, now = self.hops[hop], time.time()
        state.last_error = why
        if state.retry_at <= now:  # parallel associations that fail together count once
            state.failures += 1
            delay = retry_delay(self.settings, state.failures)
            state.retry_at = now + delay
            log.warning("%s: %s; next attempt in %g s", hop, why, delay)
        state.changed.set()
        self.alarm.set()  # for the transfers that have another route
