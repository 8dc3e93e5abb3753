"""Which hops are backing off, and who must be woken when a transfer is free to go.

A peer that is down is one timer here, however much mail waits for it. Agents that share a queue also share
these timers. One that is alone tries every peer at once after a restart.
"""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable

from x400milter.agent.queue.model import Hops, Transfer
from x400milter.agent.queue.store import QueueStore
from x400milter.base import human
from x400milter.base.errors import Unavailable
from x400milter.config.queue import QueueSection
from x400milter.link.messages import Contact

log = logging.getLogger(__name__)

_READ_AGAIN_SECONDS = 1.0


class HopState:
    def __init__(self) -> None:
        self.failures = 0
        self.retry_at = 0.0
        self.last_error = ""
        self.last_contact = 0.0
        self.refused_call = ""
        self.last_outage = (0.0, "")  # when it ended, and its last error
        self.changed = asyncio.Event()

    def set_error(self, error: str) -> None:
        if self.last_error and not error:
            self.last_outage = time.time(), self.last_error
        self.last_error = error


class Scheduler:
    """`on_change` is told of a hop that may have new work."""

    def __init__(self, store: QueueStore, settings: QueueSection, on_change: Callable[[str], None]) -> None:
        self._store, self._on_change = store, on_change
        self.settings = settings
        self.hops: defaultdict[str, HopState] = defaultdict(HopState)
        self.alarm = asyncio.Event()  # wakes the timers, when something is due before `alarm_at`
        self.alarm_at = 0.0
        self.clock_stepped_at: float | None = None

    def choose(self, hops: Hops) -> str:
        """The best that is not backing off."""
        now = time.time()
        return next((hop for hop in hops if self.hops[hop].retry_at <= now), hops[0])

    def notice(self, transfer: Transfer) -> None:
        """Wake whoever has to act on a transfer that nobody holds."""
        when = transfer.expires_at
        if transfer.state == "ready":
            self._wake(transfer.hop)
        elif transfer.state == "waiting":
            when = min(transfer.due, when)
        else:
            return
        if when < self.alarm_at:
            self.alarm.set()

    def wake(self, hops: Iterable[str]) -> None:
        for hop in hops:
            self._wake(hop)

    def adopt(self, hop: str, contact: Contact) -> None:
        """Another agent of the site has tried the hop."""
        state = self.hops[hop]
        state.failures, state.retry_at = contact.failures, contact.retry_at
        state.set_error(contact.last_error)
        state.last_contact, state.refused_call = contact.last_contact, contact.refused_call
        self._wake(hop)

    def follow_clock(self, step: float) -> None:
        log.warning("the clock was set %s by %s", "forward" if step > 0 else "back", human.span(abs(step)))
        for hop, state in self.hops.items():
            state.last_contact = state.last_contact and min(state.last_contact + step, time.time())
            self.end_backoff(hop)
        self.clock_stepped_at = time.monotonic()
        self.alarm.set()

    def _wake(self, hop: str) -> None:
        self.hops[hop].changed.set()
        self._on_change(hop)

    async def wait(self, hop: str) -> None:
        state = self.hops[hop]
        while True:
            # Several tasks wait for one hop, so each has the event as it was before it looked.
            if state.changed.is_set():
                state.changed = asyncio.Event()
            changed, pause = state.changed, state.retry_at - time.time()
            try:
                if pause <= 0 and await self._store.has_work(hop):
                    return
            except Unavailable:
                pause = _READ_AGAIN_SECONDS
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause if pause > 0 else None):
                    await changed.wait()

    def end_backoff(self, hop: str) -> None:
        """Try the hop now. If that fails, the waits go on growing."""
        self.hops[hop].retry_at = 0.0
        self._wake(hop)

    def reset_backoff(self, hop: str, error: str = "") -> None:
        state = self.hops[hop]
        state.failures, state.retry_at = 0, 0.0
        state.set_error(error)

    def call_refused(self, hop: str, why: str) -> None:
        self.hops[hop].refused_call = why

    def hop_up(self, hop: str) -> None:
        state = self.hops[hop]
        state.last_contact = time.time()
        if state.last_error:
            log.info("%s answers again", hop)
            state.set_error("")
            self.end_backoff(hop)

    async def forget_failures_if_idle(self, hop: str) -> None:
        """A peer that binds and then takes nothing, as with a full disk, must still see the waits grow."""
        with contextlib.suppress(Unavailable):
            if self.hops[hop].failures and not await self._store.has_work(hop):
                self.hops[hop].failures = 0

    def hop_down(self, hop: str, why: str) -> None:
        state, now = self.hops[hop], time.time()
        state.last_error = why
        if state.retry_at <= now:  # parallel associations that fail together count once
            state.failures += 1
            delay = self.settings.retry_delay(state.failures)
            state.retry_at = now + delay
            log.warning("%s: %s; next attempt in %g s", hop, why, delay)
        self._wake(hop)
        self.alarm.set()  # for the transfers that have another route
