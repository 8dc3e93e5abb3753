"""What happens to the queue as time passes: retries, other routes, expiry, and forgetting."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from sqlite3 import Connection

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.mta.router import MAIL, UNROUTED
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.ids import id_at
from x400milter.agent.queue.model import Changes, Transfer
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.link.messages import Outcome

log = logging.getLogger(__name__)

_BATCH = 200  # rows in one commit, so that new mail gets its turn
_FORGET_BATCH = 2000
_OPEN_AT_ONCE = 8  # messages in memory for one commit
_LONGEST_SLEEP = 60.0
_ROUTING_AT_ONCE = 128  # messages that wait for look-ups
_ROUTING_OCTETS = 256 * 2**20  # in memory for that, beyond one more message
_SHORTEST_REFRESH = 1.0
_REFRESH_RETRY = 5.0
_LIVE = "state IN ('ready', 'waiting')"


class Timers:
    def __init__(self, custody: QueueManager) -> None:
        self._custody = custody
        self._scheduler = custody.scheduler
        self._database = custody.database
        self._forgot_at = 0.0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_time())
            tasks.create_task(self._route_unrouted(tasks))
            tasks.create_task(self._watch_peers())

    async def drop_lost_hops(self) -> bool:
        """Route again whatever waits for a peer that we do not know, and say whether there was any."""
        lost = False
        known = {MAIL, UNROUTED, *self._custody.planner.config.peer}
        query = "SELECT DISTINCT hop, routes FROM transfers WHERE state != 'aside'"
        for hop, routes in self._database.reader.execute(query).fetchall():
            if not known.issuperset((routes or hop).split()):
                await self._move(hop, routes, UNROUTED, None)
                lost = True
        return lost

    async def _watch_peers(self) -> None:
        """Peers come and go in the directory. While it is down, those that we know stay."""
        peers, lost, last_error = self._custody.planner.peers, False, ""
        while True:
            reloaded = peers.reloaded.is_set()
            peers.reloaded.clear()
            ldap = peers.config.ldap
            pause = max(ldap.cache, _SHORTEST_REFRESH)
            try:
                # Again after a loss, for the transfers that were reserved then.
                if await peers.refresh() or lost or reloaded:
                    lost = True  # and stays so if the next step fails
                    lost = await self.drop_lost_hops()
                last_error = ""
            except (Unavailable, sqlite3.Error) as error:
                if str(error) != last_error:
                    log.error("the directory's peers cannot be brought up to date: %s", error)
                pause, last_error = min(pause, _REFRESH_RETRY), str(error)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause if ldap.servers or lost else None):
                    await peers.reloaded.wait()

    async def _keep_time(self) -> None:
        scheduler = self._scheduler
        while True:
            scheduler.alarm.clear()
            scheduler.alarm_at = float("inf")  # any change while we work means another round
            try:
                more = [
                    await self._wake(),
                    await self._expire(),
                    await self._fail_over(),
                    await self._forget(),
                ]
                scheduler.alarm_at = 0.0 if any(more) else self._next_due()
            except (Unavailable, sqlite3.Error) as error:
                log.error("%s", error)
                await asyncio.sleep(scheduler.settings.first_retry)
                continue
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(scheduler.alarm.wait(), max(scheduler.alarm_at - time.time(), 0.001))

    @property
    def _forget_interval(self) -> float:
        settings = self._scheduler.settings
        return min(_LONGEST_SLEEP, settings.history, settings.repeats)

    def _next_due(self) -> float:
        db, now = self._database.reader, time.time()
        times = [now + self._forget_interval]
        for column, where in (("due", "state = 'waiting'"), ("expires_at", _LIVE)):
            query = f"SELECT id, {column} FROM transfers WHERE {where} ORDER BY {column}"
            with contextlib.closing(db.execute(query)) as found:
                # One that is overdue but reserved sets the alarm itself when it is released.
                due = (when for number, when in found if when > now or number not in self._scheduler.reserved)
                times.append(next(due, times[0]))
        return min(times)

    def _unreserved(self, where: str, *parameters: object) -> list[int]:
        reserved = self._scheduler.reserved
        query = f"SELECT id FROM transfers WHERE {where} LIMIT {_BATCH + len(reserved)}"
        return [n for (n,) in self._database.reader.execute(query, parameters) if n not in reserved]

    async def _update(self, numbers: list[int], assignment: str, *values: object) -> None:
        held = [transfer for number in numbers if (transfer := self._scheduler.reserve(number))]
        try:
            rows = [(*values, transfer.id) for transfer in held]
            await self._database.write(
                lambda db: db.executemany(f"UPDATE transfers SET {assignment} WHERE id = ?", rows)
            )
        finally:
            for transfer in held:
                del self._scheduler.reserved[transfer.id]
            self._scheduler.wake_all()

    async def _wake(self) -> bool:
        if due := self._unreserved("state = 'waiting' AND due <= ?", time.time()):
            await self._update(due, "state = 'ready'")
        return bool(due)

    async def _move(self, hop: str, routes: str | None, to: str, new_routes: str | None) -> None:
        while found := self._unreserved("hop = ? AND routes IS ? AND state != 'aside'", hop, routes):
            await self._update(found, "hop = ?, routes = ?", to, new_routes)

    async def _fail_over(self) -> bool:
        moved = False
        for hop, state in list(self._scheduler.hops.items()):
            if state.retry_at <= time.time():
                continue
            query = "SELECT DISTINCT routes FROM transfers WHERE hop = ? AND routes IS NOT NULL"
            for (routes,) in self._database.reader.execute(query, (hop,)).fetchall():
                other = self._scheduler.choose((hop, *routes.split()))
                if other != hop and (found := self._unreserved("hop = ? AND routes = ?", hop, routes)):
                    log.info("%d transfers move from %s to %s", len(found), hop, other)
                    await self._update(found, "hop = ?", other)
                    moved = True
        return moved

    async def _expire(self) -> bool:
        numbers = self._unreserved(f"{_LIVE} AND expires_at <= ?", time.time())
        transfers = [
            transfer for number in numbers[:_OPEN_AT_ONCE] if (transfer := self._scheduler.reserve(number))
        ]
        await asyncio.gather(
            *(self._custody.advance(transfer, self._report_expiry) for transfer in transfers)
        )
        return bool(transfers)

    async def _report_expiry(self, changes: Changes, transfer: Transfer, parcel: StoredMessage) -> None:
        late = transfer.expires_at == parcel.summary.not_after
        text = (
            "the latest delivery time has passed"
            if late
            else f"could not be passed to {transfer.hop} in time"
        )
        if why := transfer.last_error or self._scheduler.hops[transfer.hop].last_error:
            text += f": {why}"
        outcome = Outcome(Failure("5.4.7", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.MAXIMUM_TIME_EXPIRED))
        await self._custody.planner.outcomes(
            changes, transfer, parcel, dict.fromkeys(transfer.recipients, outcome)
        )

    async def _forget(self) -> bool:
        settings, now = self._scheduler.settings, time.time()
        if now < self._forgot_at + self._forget_interval:
            return False
        db = self._database.reader
        messages = db.execute(
            "SELECT id FROM messages WHERE id < ?1"
            " AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = messages.id)"
            " AND NOT EXISTS (SELECT 1 FROM events WHERE message = messages.id AND events.id >= ?1) LIMIT ?2",
            (id_at(now - settings.history), _FORGET_BATCH),
        ).fetchall()
        old = (id_at(now - settings.repeats), _FORGET_BATCH)
        digests = db.execute("SELECT digest FROM seen WHERE message < ? LIMIT ?", old).fetchall()
        spare = min(db.execute("PRAGMA freelist_count").fetchone()[0], _FORGET_BATCH)

        def forget(db: Connection) -> None:
            db.executemany("DELETE FROM events WHERE message = ?", messages)
            db.executemany("DELETE FROM messages WHERE id = ?", messages)
            db.executemany("DELETE FROM seen WHERE digest = ?", digests)
            for _ in range(spare):  # sqlite3 steps this statement once, and each step frees one page
                db.execute("PRAGMA incremental_vacuum(1)").fetchall()

        if messages or digests or spare:
            await self._database.write(forget, large=True)
        if _FORGET_BATCH in (len(messages), len(digests), spare):
            return True
        self._forgot_at = now
        return False

    async def _route_unrouted(self, tasks: asyncio.TaskGroup) -> None:
        """Each by itself, so that none waits for another's look-up."""
        sizes: dict[asyncio.Task[None], int] = {}
        while True:
            await self._scheduler.wait(UNROUTED)
            if len(sizes) >= _ROUTING_AT_ONCE or sum(sizes.values()) >= _ROUTING_OCTETS:
                await asyncio.wait(sizes, return_when=asyncio.FIRST_COMPLETED)
            elif transfer := self._scheduler.take(UNROUTED):
                task = tasks.create_task(self._custody.advance(transfer, self._custody.planner.route_again))
                sizes[task] = self._custody.transfer(transfer).size
                task.add_done_callback(sizes.pop)
