"""The store on SQLite. The file has one agent, so the leases are kept in memory and end with the process."""

import asyncio
import contextlib
import math
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from sqlite3 import Connection
from typing import Any

from msgspec.structs import replace

from x400milter.agent.queue import rows
from x400milter.agent.queue.clock import Clock
from x400milter.agent.queue.ids import Ids
from x400milter.agent.queue.model import Changes, Lease, Transfer
from x400milter.agent.queue.pmul_store import PmulStore, SoleNode
from x400milter.agent.queue.sqlite import statements
from x400milter.agent.queue.sqlite.database import SqliteDatabase
from x400milter.agent.queue.sqlite.ready import ReadyLists, in_order
from x400milter.agent.queue.store import BATCH, LIVE, Agent, QueueStore
from x400milter.asn1.ber import Octets
from x400milter.base import human
from x400milter.base.errors import Unavailable
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.config.root import Config
from x400milter.runtime.spool import spooled
from x400milter.runtime.tasks import Tasks

_WATCH_SECONDS = 1.0
_SHORTEST_SEARCH_PAUSE = 10.0
_READY = "state = 'ready' AND hop = ? AND expires_at > ?"
_LEASE = f"SELECT {rows.LEASE} FROM transfers JOIN messages ON messages.id = message"
_FOLLOW_CLOCK = """
    UPDATE transfers SET due = due + iif(attempts > 0, ?1, 0),
        expires_at = iif(expires_at = deadline, deadline, min(expires_at + ?1, coalesce(deadline, 1e18)))
"""


class SqliteStore(QueueStore):
    database: SqliteDatabase

    def __init__(self, config: Config) -> None:
        self.config, self.database = config, SqliteDatabase(config)
        self.pmul = PmulStore(self.database, SoleNode())
        newest = "SELECT max(id) AS id FROM messages UNION SELECT max(id) FROM transfers"
        (highest,) = self.database.reader.execute(f"SELECT max(id) FROM ({newest})").fetchone()
        self.ids = Ids(highest or 0, self._is_taken)
        self._tasks = Tasks("the watch over the queue's file")
        self._withheld = False  # somebody was refused work, and must be woken when it can be recorded
        self._clock = Clock()
        self._unapplied_step = 0.0
        self._applying_step, self._making_room = asyncio.Lock(), asyncio.Lock()
        self._steps = 0.0  # the sum of those that the transfers have followed
        self._leased: dict[int, float] = {}  # with that sum as it was when the transfer was read
        self._ready = ReadyLists()

    async def start(self, agent: Agent) -> None:
        await super().start(agent)
        self._tasks.start(self._watch())
        self._tasks.start(self._search_for_damage())

    def reconfigure(self, config: Config) -> None:
        super().reconfigure(config)
        self.database.disk.reconfigure(config)

    def announce_stop(self) -> None:
        self.database.announce_stop()

    async def close(self) -> None:
        await self._tasks.finish(0)
        await self.pmul.close()
        await self.database.close()

    @property
    def fault(self) -> str:
        return self.database.fault

    def warnings(self) -> list[str]:
        disk = self.database.disk
        short = [f"the queue's disk is short: {human.size(disk.free())} is free"] if disk.is_tight() else []
        return [*short, *super().warnings()]

    @property
    def can_record(self) -> bool:
        self._withheld |= not self.database.can_record
        return self.database.can_record

    async def _watch(self) -> None:
        while True:
            with contextlib.suppress(Unavailable):
                await self.database.check()
                await self._make_room(2 * self.database.disk.margin)
                if self._withheld and self.can_record:
                    self._withheld = False
                    self.agent.wake()
                await self._now()
            await asyncio.sleep(_WATCH_SECONDS)

    async def _make_room(self, size: int) -> None:
        """The archive gives way to so many octets of new mail."""
        database, disk = self.database, self.database.disk
        if self.config.queue.archive and disk.lacking(size):
            async with self._making_room:
                while lacking := disk.lacking(size):
                    if not await database.give_pages_back() and (
                        lacking <= await database.unused()
                        or not await self._cut_archive(min(lacking, disk.margin // 4))
                    ):
                        return

    async def _search_for_damage(self) -> None:
        """So rarely that it takes a thousandth of the time."""
        pause = _SHORTEST_SEARCH_PAUSE
        while True:
            await asyncio.sleep(pause)
            started = time.monotonic()
            with contextlib.suppress(Unavailable):
                await self.database.check_pages()
            pause = max(_SHORTEST_SEARCH_PAUSE, 1000 * (time.monotonic() - started))

    async def _now(self) -> float:
        """When the clock is set, retries and lifetimes move with it, so that none stalls or ends early."""
        if step := self._clock.step():
            self._unapplied_step += step
            self.agent.clock_was_set(step)
        if self._unapplied_step:
            async with self._applying_step:
                if step := self._unapplied_step:
                    await self.database.write(lambda db: db.execute(_FOLLOW_CLOCK, (step,)), large=True)
                    self._unapplied_step -= step
                    self._steps += step
                    self._ready.give_up()
        return time.time()

    def _is_taken(self, number: int) -> bool:
        query = "SELECT 1 FROM messages WHERE id = ?1 UNION ALL SELECT 1 FROM transfers WHERE id = ?1"
        try:
            return bool(self.database.reader.execute(query, (number,)).fetchall())
        except sqlite3.Error as error:
            raise self.database.note_fault(error) from None

    async def admit(self, changes: Changes, digests: Collection[bytes] = ()) -> dict[bytes, int]:
        try:
            await self._make_room(size := sum(len(message.content) for message in changes.messages))
            with self.database.room_for(size):
                await self._now()
                return await self._commit(changes, digests, None, urgent=True)
        except Unavailable:
            if repeats := await self.database.read(partial(statements.repeats, digests)):  # they need no room
                return repeats
            raise

    async def settle(self, lease: Lease, changes: Changes, *, urgent: bool = True) -> None:
        await self._now()
        if step := self._steps - self._leased.get(lease.id, self._steps):
            # A retry is planned by the new time, but the lifetime was read by the old.
            own = lease.transfer.message
            moved = [_with_later_expiry(t, step) if t.message == own else t for t in changes.transfers]
            changes = replace(changes, transfers=moved)
        await self._commit(changes, (), lease, urgent)

    async def _commit(
        self, changes: Changes, digests: Collection[bytes], lease: Lease | None, urgent: bool
    ) -> dict[bytes, int]:
        new_rows = await self._rows_of(changes)

        def write(db: Connection) -> dict[bytes, int]:
            if not (repeats := statements.repeats(digests, db)):
                statements.write_rows(db, new_rows)
            return repeats

        def committed(repeats: dict[bytes, int]) -> None:
            if lease:
                self._leased.pop(lease.id, None)
                if lease.transfer not in changes.finished:
                    self._ready.give_up()
            if not repeats:
                self._list_ready(changes)
                self.agent.committed(changes)
                for transfer in changes.transfers:
                    self.agent.freed(transfer)

        large = any(len(message.content) >= THREAD_THRESHOLD for message in changes.messages)
        return await self.database.write(write, large=large, urgent=urgent, then=committed)

    def _list_ready(self, changes: Changes) -> None:
        new = {message.id: message for message in changes.messages}
        for transfer in changes.transfers:
            # A search may have found it between the commit and now.
            if not (message := new.get(transfer.message)) or transfer.id in self._leased:
                self._ready.give_up()
            elif transfer.state == "ready":
                self._ready.add(Lease(transfer, message.origin, message.summary.form, len(message.content)))

    async def follow_renames(self, identities: dict[str, str]) -> dict[str, str]:
        try:
            return await super().follow_renames(identities)
        finally:
            self._ready.give_up()

    async def has_work(self, hop: str) -> bool:
        return self.can_record and bool(await self._next_ready(hop, await self._now()))

    async def lease(self, *hops: str, largest: int | None = None, urgency: int | None = None) -> Lease | None:
        if not self.can_record:
            return None
        now = await self._now()
        heads = [head for hop in hops if (head := await self._next_ready(hop, now, largest, urgency))]
        if not heads:
            return None
        self._ready.remove(lease := min(heads, key=in_order))
        self._leased[lease.id] = self._steps
        return lease

    async def _next_ready(
        self, hop: str, now: float, largest: int | None = None, urgency: int | None = None
    ) -> Lease | None:
        if (listed := self._ready.of(hop)) is not None:
            for lease in listed:
                fits = largest is None or lease.size <= largest
                if fits and lease.transfer.expires_at > now:
                    return lease if urgency is None or lease.transfer.urgency <= urgency else None
            return None
        only = "" if largest is None else f" AND size <= {largest:d}"
        only += "" if urgency is None else f" AND urgency <= {urgency:d}"
        query = f"{_LEASE} WHERE {_READY}{only} ORDER BY urgency, message"
        found: list[Lease] = await self._unleased(query, (hop, now), 1, rows.lease_of)
        if not (found or only):
            self._ready.begin(hop)
        return found[0] if found else None

    async def lease_by_id(self, transfer: int) -> Lease | None:
        return next(iter(await self._lease_where("transfers.id = ?", (transfer,), 1)), None)

    async def _lease_where(self, where: str, parameters: tuple[object, ...], most: int) -> list[Lease]:
        found = await self._unleased(f"{_LEASE} WHERE {where}", parameters, most, rows.lease_of)
        self._take(found)
        return found

    def _take(self, found: Iterable[Lease | Transfer]) -> None:
        """Lease transfers out of their order."""
        for each in found:
            self._leased[each.id] = self._steps
            self._ready.give_up()

    async def _unleased(
        self, query: str, parameters: Sequence[object], most: int, value_of: Callable[[Any], Any] = tuple
    ) -> list[Any]:
        """The first rows of a query whose first column is a transfer's id."""

        def read(db: Connection) -> list[Any]:
            found = []
            with contextlib.closing(db.execute(query, parameters)) as cursor:
                for row in cursor:
                    if row[0] not in self._leased:
                        found.append(value_of(row))
                        if len(found) == most:
                            break
            return found

        return await self.database.read(read)

    async def is_leased(self, transfer: int) -> bool:
        return transfer in self._leased

    def release(self, lease: Lease) -> None:
        self._give_back(lease.transfer)

    def _give_back(self, transfer: Transfer) -> None:
        self._leased.pop(transfer.id, None)
        self._ready.give_up()
        self.agent.freed(transfer)

    async def recall(self, transfer: int) -> None:
        """There is no other agent."""

    async def reserve_association(self, hop: str, most: int) -> Callable[[], None]:
        """The P1 channel counts its own, and there are no others."""
        return lambda: None

    async def peers_elsewhere(self) -> set[str]:
        return set()

    async def content(self, message: int, size: int) -> Octets:
        def read(db: Connection) -> Octets:
            return spooled(statements.read_content(db, message), self.config)

        return await self.database.read(read, large=size >= THREAD_THRESHOLD)

    async def next_due(self) -> float:
        times = [math.inf]
        for column, where in (("due", "state = 'waiting'"), ("expires_at", LIVE)):
            query = f"SELECT id, {column} FROM transfers WHERE {where} ORDER BY {column}"
            times += [when for _, when in await self._unleased(query, (), 1)]
        return min(times)

    async def _update(self, where: str, parameters: tuple[object, ...], values: dict[str, object]) -> int:
        query = f"SELECT {rows.TRANSFER} FROM transfers WHERE {where}"
        if not (found := await self._unleased(query, parameters, BATCH, rows.transfer_of)):
            return 0
        self._take(found)
        try:
            statement = f"UPDATE transfers SET {', '.join(f'{name} = ?' for name in values)} WHERE id = ?"
            changed = [(*values.values(), transfer.id) for transfer in found]
            await self.database.write(lambda db: db.executemany(statement, changed))
            found = [replace(transfer, **values) for transfer in found]
        finally:
            for transfer in found:
                self._give_back(transfer)
        return len(found)

    async def _reclaim_space(self) -> bool:
        return await self.database.give_pages_back()


def _with_later_expiry(transfer: Transfer, seconds: float) -> Transfer:
    if transfer.expires_at == transfer.deadline:
        return transfer
    return replace(transfer, expires_at=min(transfer.expires_at + seconds, transfer.deadline or math.inf))
