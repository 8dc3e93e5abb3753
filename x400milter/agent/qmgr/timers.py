"""What happens to the queue as time passes: retries, other routes, expiry, and the end of history."""

import asyncio
import contextlib
import logging
import time

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.model import MAIL, UNROUTED, Changes, Lease
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.link.messages import Outcome
from x400milter.runtime.budget import WAITING_FOR_LOOKUPS, MemoryBudget, Slot

log = logging.getLogger(__name__)

_OPEN_AT_ONCE = 8  # messages in memory for one commit
_LONGEST_SLEEP = 60.0
_SHORTEST_REFRESH = 1.0
_REFRESH_RETRY = 5.0


class Timers:
    def __init__(self, manager: QueueManager) -> None:
        self._manager, self._store, self._scheduler = manager, manager.store, manager.scheduler
        self._forgot_at = 0.0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._run_what_is_due())
            tasks.create_task(self._route_unrouted(tasks))
            tasks.create_task(self._refresh_peers())

    async def drop_lost_hops(self) -> bool:
        """Route again whatever waits for a peer that we do not know, and say whether there was any."""
        lost = False
        for hop, routes in await self._store.routes_in_use():
            if not {MAIL, UNROUTED, *self._manager.config.peer}.issuperset((routes or hop).split()):
                while await self._store.move((hop, routes), (UNROUTED, None)):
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
                    lost = await self.drop_lost_hops()
                last_error = ""
            except Unavailable as error:
                if str(error) != last_error:
                    log.error("the directory's peers cannot be brought up to date: %s", error)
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
                jobs = (self._store.make_due_ready, self._expire, self._fail_over, self._forget)
                more = [await job() for job in jobs]
                soon = time.time() + self._forget_interval
                scheduler.alarm_at = 0.0 if any(more) else min(await self._store.next_due(), soon)
            except Unavailable as error:
                log.error("%s", error)
                await asyncio.sleep(scheduler.settings.first_retry)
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
        await asyncio.gather(*(self._manager.advance(lease, self._report_expiry) for lease in leases))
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
    def _forget_interval(self) -> float:
        settings = self._scheduler.settings
        return min(_LONGEST_SLEEP, settings.history, settings.repeats)

    async def _forget(self) -> bool:
        settings, now = self._scheduler.settings, time.time()
        if now < self._forgot_at + self._forget_interval:
            return False
        if await self._store.forget(now - settings.history, now - settings.repeats):
            return True
        self._forgot_at = now
        return False

    async def _route_unrouted(self, tasks: asyncio.TaskGroup) -> None:
        """Each in a task of its own, so that none waits for another's look-up."""
        budget = MemoryBudget(WAITING_FOR_LOOKUPS)

        async def route(lease: Lease, slot: Slot) -> None:
            with slot:
                await self._manager.advance(lease, self._manager.dispatcher.route_again)

        while True:
            await self._scheduler.wait(UNROUTED)
            if lease := await self._store.lease(UNROUTED):
                tasks.create_task(route(lease, await budget.take(lease.size)))
