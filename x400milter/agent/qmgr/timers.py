"""What happens to the queue as time passes: retries, other routes, expiry, and the end of history."""

import asyncio
import contextlib
import logging
import math
import time

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.qmgr.delay_notices import DelayNotices
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.model import MAIL, UNROUTED, Changes, Lease
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.link.messages import Outcome
from x400milter.runtime.budget import WAITING_FOR_LOOKUPS, MemoryBudget, Slot

log = logging.getLogger(__name__)

_OPEN_AT_ONCE = 8  # messages in memory for one commit
_LONGEST_SLEEP = 60.0
_WATCH_SECONDS = 1.0
_DISTRUST_CLOCK_SECONDS = 86_400.0
_SHORTEST_REFRESH = 1.0
_REFRESH_RETRY = 5.0


class Timers:
    def __init__(self, manager: QueueManager) -> None:
        self._manager, self._store, self._scheduler = manager, manager.store, manager.scheduler
        self._tidied_at = -math.inf

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._run_what_is_due())
            tasks.create_task(self._route_unrouted(tasks))
            tasks.create_task(self._refresh_peers())
            tasks.create_task(self._count_damaged())
            tasks.create_task(DelayNotices(self._manager).run())

    async def start(self) -> None:
        """Bring the queue in line with the peers, which may have changed since it was closed."""
        try:
            await self.follow_peers()
        except Unavailable as error:  # the agent must still start, and say what is wrong
            log.error("%s", error)
            self._manager.router.peers.stale.set()

    async def follow_peers(self) -> bool:
        """After a change of the peers. Says whether any mail had to be routed again."""
        identities = self._manager.router.peers.identities()
        for old, new in (await self._store.follow_renames(identities)).items():
            log.info("the peer %s is now called %s", old, new)
        return await self._drop_lost_hops()

    async def _count_damaged(self) -> None:
        counted_at = None  # how many were ever set aside when the damaged ones were last counted
        while True:
            with contextlib.suppress(Unavailable):
                if self._manager.damaged_messages or counted_at != self._manager.events["set aside"]:
                    counted_at = self._manager.events["set aside"]
                    self._manager.damaged_messages = await self._store.damaged_messages()
            await asyncio.sleep(_WATCH_SECONDS)

    async def _drop_lost_hops(self) -> bool:
        """Route again whatever waits for a peer that we do not know, and say whether there was any."""
        lost, elsewhere = False, await self._store.peers_elsewhere()
        for hop, routes in await self._store.routes_in_use():
            if unknown := set((routes or hop).split()) - {MAIL, UNROUTED, *self._manager.config.peer}:
                # Another agent may have read a new configuration before us, or have yet to read ours.
                while unknown - elsewhere and await self._store.move((hop, routes), (UNROUTED, None)):
                    pass
                lost = True
        return lost

    async def _refresh_peers(self) -> None:
        """Peers come and go in the directory. While it is down, those that we know stay."""
        lost, last_error = False, ""
        while True:
            peers = self._manager.router.peers
            reloaded, ldap = peers.stale.is_set(), peers.config.ldap
            peers.stale.clear()
            pause = max(ldap.cache, _SHORTEST_REFRESH)
            try:
                # Again after a loss, for the transfers that were leased then.
                if await peers.refresh() or lost or reloaded:
                    lost = True  # and stays so if the next step fails
                    lost = await self.follow_peers()
                last_error = ""
            except Unavailable as error:
                if str(error) != last_error:
                    log.error("the peers cannot be brought up to date: %s", error)
                pause, last_error = min(pause, _REFRESH_RETRY), str(error)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause if ldap.servers or lost else None):
                    await peers.stale.wait()

    async def _run_what_is_due(self) -> None:
        scheduler = self._scheduler
        while True:
            scheduler.alarm.clear()
            scheduler.alarm_at = float("inf")  # any change while we work means another round
            try:
                jobs = (self._store.make_due_ready, self._expire, self._fail_over, self._tidy)
                more = [await job() for job in jobs]
                soon = time.time() + self._tidy_interval
                scheduler.alarm_at = 0.0 if any(more) else min(await self._store.next_due(), soon)
            except Unavailable:  # the store has logged it
                await asyncio.sleep(_WATCH_SECONDS)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(scheduler.alarm_at - time.time(), 0.001)):
                    await scheduler.alarm.wait()

    async def _fail_over(self) -> bool:
        """Move mail from hops that are backing off to its other routes."""
        moved = False
        for hop, state in list(self._scheduler.hops.items()):
            for routes in await self._store.choices_at(hop) if state.retry_at > time.time() else ():
                other = self._scheduler.choose((hop, *routes.split()))
                if other != hop and (count := await self._store.move((hop, routes), (other, routes))):
                    log.info("%d transfers move from %s to %s", count, hop, other)
                    moved = True
        return moved

    async def _expire(self) -> bool:
        leases = await self._store.lease_expired(_OPEN_AT_ONCE)
        steps = (self._manager.try_to_advance(lease, self._report_expiry) for lease in leases)
        for error in filter(None, await asyncio.gather(*steps, return_exceptions=True)):
            raise error
        return bool(leases)

    async def _report_expiry(self, changes: Changes, lease: Lease, stored: StoredMessage) -> None:
        transfer, hop = lease.transfer, lease.hop
        late = transfer.expires_at == stored.summary.not_after
        text = "the latest delivery time has passed" if late else f"could not be passed to {hop} in time"
        if why := transfer.last_error or self._scheduler.hops[hop].last_error:
            text += f": {why}"
        outcome = Outcome(Failure("5.4.7", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.MAXIMUM_TIME_EXPIRED))
        outcomes = dict.fromkeys(transfer.recipients, outcome)
        await self._manager.dispatcher.outcomes(changes, lease, stored, outcomes)

    @property
    def _tidy_interval(self) -> float:
        settings = self._scheduler.settings
        return min(_LONGEST_SLEEP, settings.history, settings.repeats, settings.archive or math.inf)

    async def _tidy(self) -> bool:
        settings, now = self._scheduler.settings, time.time()
        stepped_at = self._scheduler.clock_stepped_at
        if time.monotonic() < self._tidied_at + self._tidy_interval:
            return False
        await self._store.mend_times(settings.longest_retry, settings.lifetime)
        # A clock that was set forward by mistake would take all history and digests with it.
        trusted = stepped_at is None or time.monotonic() > stepped_at + _DISTRUST_CLOCK_SECONDS
        if await self._store.trim_archive(now - settings.archive if trusted else 0):
            return True
        if trusted and await self._store.forget(now - settings.history, now - settings.repeats):
            return True
        self._tidied_at = time.monotonic()
        return False

    async def _route_unrouted(self, tasks: asyncio.TaskGroup) -> None:
        """Each in a task of its own, so that none waits for another's look-up."""
        budget = MemoryBudget(WAITING_FOR_LOOKUPS)

        async def route(lease: Lease, slot: Slot) -> None:
            with slot:
                await self._manager.advance(lease, self._manager.dispatcher.route_again)

        while True:
            await self._scheduler.wait(UNROUTED)
            with contextlib.suppress(Unavailable):
                if lease := await self._store.lease(UNROUTED):
                    tasks.create_task(route(lease, await budget.take(lease.size)))
