"""All that the agent does to the queue.

Every coroutine raises Unavailable if the database fails, and one that writes returns only when its change is
on disk. An SQLite file has one agent, so the leases are kept in memory and end with the process.
"""

import asyncio
import contextlib
import io
import math
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from sqlite3 import Connection
from typing import Any

from msgspec.structs import replace

from x400milter.agent.queue import history, rows
from x400milter.agent.queue.clock import Clock
from x400milter.agent.queue.database import Database
from x400milter.agent.queue.ids import Ids, id_at
from x400milter.agent.queue.model import COPIED, DAMAGED, Changes, Lease, MailIds, Subject, Transfer
from x400milter.agent.queue.pmul_store import PmulStore
from x400milter.base.errors import Unavailable
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.config.root import Config

_BATCH = 200  # transfers in one commit, so that new mail gets its turn
_FORGET_BATCH = 2000
_LIVE = "state IN ('ready', 'waiting')"
_READY = "state = 'ready' AND hop = ? AND expires_at > ?"
_FOLLOW_CLOCK = """
    UPDATE transfers SET due = due + iif(attempts > 0, ?1, 0),
        expires_at = iif(expires_at = deadline, deadline, min(expires_at + ?1, coalesce(deadline, 1e18)))
"""
_LEASE = f"SELECT {rows.TRANSFER}, origin, form, size FROM transfers JOIN messages ON messages.id = message"


class QueueStore:
    def __init__(self, config: Config) -> None:
        self.database = Database(config)
        self.pmul = PmulStore(self.database)
        newest = "SELECT max(id) AS id FROM messages UNION SELECT max(id) FROM transfers"
        self.ids = Ids(
            self.database.reader.execute(f"SELECT max(id) FROM ({newest})").fetchone()[0] or 0, self._is_taken
        )
        self.on_commit: Callable[[Changes], None] = lambda changes: None
        self.on_free: Callable[[Transfer], None] = lambda transfer: None  # it is new, or its lease has ended
        self.on_recovery: Callable[[], None] = lambda: None  # `lease` may give transfers again
        self._withheld = False
        self.on_clock_step: Callable[[float], None] = lambda seconds: None
        self._clock = Clock()
        self._unapplied_step = 0.0
        self._applying_step = asyncio.Lock()
        self._steps = 0.0  # the sum of those that the transfers have followed
        self._leased: dict[int, float] = {}  # with that sum as it was when the transfer was read

    def _is_taken(self, number: int) -> bool:
        query = "SELECT 1 FROM messages WHERE id = ?1 UNION ALL SELECT 1 FROM transfers WHERE id = ?1"
        try:
            return bool(self.database.reader.execute(query, (number,)).fetchall())
        except sqlite3.Error as error:
            raise self.database.note_fault(error) from None

    @property
    def fault(self) -> str:
        """Why mail is declined."""
        return self.database.fault

    @property
    def can_record(self) -> bool:
        """While outcomes could not be committed, `lease` gives nothing."""
        self._withheld |= not self.database.can_record
        return self.database.can_record

    def reconfigure(self, config: Config) -> None:
        self.database.disk.reconfigure(config)

    async def check(self) -> None:
        """Call this every second."""
        await self.database.check()
        if self._withheld and self.can_record:
            self._withheld = False
            self.on_recovery()
        await self._follow_clock()

    async def check_all(self) -> None:
        """A search for damage, which takes as long as the file takes to read."""
        await self.database.check_pages()

    async def _follow_clock(self) -> None:
        """When the clock is set, retries and lifetimes move with it, so that none stalls or ends early."""
        if step := self._clock.step():
            self._unapplied_step += step
            self.on_clock_step(step)
        if not self._unapplied_step:
            return
        async with self._applying_step:
            if step := self._unapplied_step:
                await self.database.write(lambda db: db.execute(_FOLLOW_CLOCK, (step,)), large=True)
                self._unapplied_step -= step
                self._steps += step

    def announce_stop(self) -> None:
        self.database.announce_stop()

    async def close(self) -> None:
        await self.pmul.close()
        await self.database.close()

    async def admit(self, changes: Changes, digests: Collection[bytes] = ()) -> dict[bytes, int]:
        """Commit new messages, unless one of the digests was seen before.

        Then nothing is written, and the result gives the message that each such digest belongs to.
        """
        try:
            with self.database.room_for(sum(len(message.content) for message in changes.messages)):
                return await self._commit(changes, digests, None, urgent=True)
        except Unavailable:
            if repeats := await self.database.read(partial(_repeats, digests)):  # they need no room
                return repeats
            raise

    async def settle(self, lease: Lease, changes: Changes, *, urgent: bool = True) -> None:
        """Commit what became of a transfer, and end its lease. After a failure the lease still holds."""
        await self._follow_clock()
        if step := self._steps - self._leased.get(lease.id, self._steps):
            # A retry is planned by the new time, but the lifetime was read by the old.
            moved = [
                _with_later_expiry(t, step) if t.message == lease.transfer.message else t
                for t in changes.transfers
            ]
            changes = replace(changes, transfers=moved)
        await self._commit(changes, (), lease, urgent)

    async def _commit(
        self, changes: Changes, digests: Collection[bytes], lease: Lease | None, urgent: bool
    ) -> dict[bytes, int]:
        await self._follow_clock()
        event_ids = [self.ids.next() for _ in changes.events]

        def write(db: Connection) -> dict[bytes, int]:
            if not (repeats := _repeats(digests, db)):
                rows.write_changes(db, changes, event_ids)
            return repeats

        def committed(repeats: dict[bytes, int]) -> None:
            if lease:
                self._leased.pop(lease.id, None)
            if not repeats:
                self.on_commit(changes)
                for transfer in changes.transfers:
                    self.on_free(transfer)

        large = any(len(message.content) >= THREAD_THRESHOLD for message in changes.messages)
        return await self.database.write(write, large=large, urgent=urgent, then=committed)

    async def has_work(self, hop: str) -> bool:
        """Whether `lease` would give a transfer."""
        query = f"SELECT id FROM transfers WHERE {_READY}"
        return self.can_record and bool(await self._unleased(query, (hop, time.time()), 1))

    async def lease(self, *hops: str, largest: int | None = None, urgency: int | None = None) -> Lease | None:
        """The most urgent transfer that is ready, of at most that size and at least that urgency."""
        if not self.can_record:
            return None
        query = f"{_LEASE} WHERE {_READY}"
        query += "" if largest is None else f" AND size <= {largest:d}"
        query += "" if urgency is None else f" AND urgency <= {urgency:d}"
        query += " ORDER BY urgency, message"
        heads = [one for hop in hops for one in await self._unleased(query, (hop, time.time()), 1, _lease_of)]
        heads.sort(key=lambda head: (head.transfer.urgency, head.transfer.message))
        return next(iter(self._grant(heads[:1])), None)

    async def lease_by_id(self, transfer: int) -> Lease | None:
        """In whatever state it is. None if it is gone, or leased already."""
        return next(iter(await self._lease_all("transfers.id = ?", (transfer,))), None)

    async def lease_alongside(self, lease: Lease, hops: Collection[str]) -> list[Lease]:
        """For each hop, a transfer of the same message that is ready and expires in the same second."""
        found: dict[str, Lease] = {}
        query = f"{_LEASE} WHERE message = ? AND state = 'ready'"
        for other in await self._unleased(query, (lease.transfer.message,), _BATCH, _lease_of):
            if other.hop in hops and int(other.transfer.expires_at) == int(lease.transfer.expires_at):
                found.setdefault(other.hop, other)
        return self._grant(found.values())

    async def lease_expired(self, most: int) -> list[Lease]:
        return await self._lease_all(f"{_LIVE} AND expires_at <= ?", (time.time(),), most)

    async def is_leased(self, transfer: int) -> bool:
        return transfer in self._leased

    def release(self, lease: Lease) -> None:
        """End a lease that changed nothing."""
        self._leased.pop(lease.id, None)
        self.on_free(lease.transfer)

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

        await self._follow_clock()
        return await self.database.read(read)

    async def _lease_all(self, where: str, parameters: Sequence[object], most: int = 1) -> list[Lease]:
        return self._grant(await self._unleased(f"{_LEASE} WHERE {where}", parameters, most, _lease_of))

    def _grant(self, leases: Iterable[Lease]) -> list[Lease]:
        granted = list(leases)
        self._leased.update((lease.id, self._steps) for lease in granted)
        return granted

    async def content(self, lease: Lease) -> bytes:
        """Raises ContentDamaged."""

        def read(db: Connection) -> bytes:
            whole = io.BytesIO()  # unlike a join, it needs the pieces only one at a time
            whole.writelines(rows.read_content(db, lease.transfer.message))
            return whole.getvalue()

        return await self.database.read(read, large=lease.size >= THREAD_THRESHOLD)

    async def mail_ids(self, message: int) -> MailIds:
        return await self.database.read(lambda db: rows.read_message(db, message).mail_ids)

    async def is_copy(self, message: int) -> bool:
        """Whether we made it for redirected recipients."""
        return bool(await self._rows("SELECT 1 FROM events WHERE message = ? AND event = ?", message, COPIED))

    async def subject(self, mts_id: str, originator: str) -> Subject | None:
        """The message that a report is about, if we passed it on."""
        return await self.database.read(partial(history.read_subject, mts_id, originator))

    async def find_message_ids(self, keys: Collection[str]) -> dict[str, str]:
        return await self.database.read(partial(history.read_message_ids, keys))

    async def damaged_messages(self) -> int:
        query = "SELECT count(DISTINCT message) FROM transfers WHERE state = 'aside' AND last_error = ?"
        return int((await self._rows(query, DAMAGED))[0][0])

    async def follow_renames(self, identities: dict[str, str]) -> dict[str, str]:
        """Given each peer's identity, make the mail of a renamed peer its own. Gives the new name of each."""
        if await self.database.read(history.read_identities) == identities:
            return {}
        return await self.database.write(partial(history.rename_peers, identities), large=True)

    async def _rows(self, query: str, *parameters: object) -> list[Any]:
        return await self.database.read(lambda db: db.execute(query, parameters).fetchall())

    async def next_due(self) -> float:
        """When a transfer is next due or expires. One that is leased counts again when its lease ends."""
        times = [float("inf")]
        for column, where in (("due", "state = 'waiting'"), ("expires_at", _LIVE)):
            query = f"SELECT id, {column} FROM transfers WHERE {where} ORDER BY {column}"
            times += [when for _, when in await self._unleased(query, (), 1)]
        return min(times)

    async def make_due_ready(self) -> int:
        """Gives how many it changed, which may be only some."""
        return await self._update("state = 'waiting' AND due <= ?", (time.time(),), "state = 'ready'", ())

    async def routes_in_use(self) -> list[tuple[str, str | None]]:
        """Each pair of `hop` and `routes` that a transfer has, unless it is set aside."""
        return await self._rows("SELECT DISTINCT hop, routes FROM transfers WHERE state != 'aside'")

    async def choices_at(self, hop: str) -> list[str]:
        """Each `routes` of the hop's transfers that have a choice."""
        query = "SELECT DISTINCT routes FROM transfers WHERE hop = ? AND routes IS NOT NULL"
        return [routes for (routes,) in await self._rows(query, hop)]

    async def move(self, old: tuple[str, str | None], new: tuple[str, str | None]) -> int:
        """Give transfers another `hop` and `routes`. Gives how many it changed, which may be only some."""
        where = f"hop = ? AND routes {'=' if old[1] else 'IS'} ? AND state != 'aside'"
        return await self._update(where, old, "hop = ?, routes = ?", new)

    async def _update(
        self, where: str, parameters: Sequence[object], assignment: str, values: Sequence[object]
    ) -> int:
        query = f"SELECT {rows.TRANSFER} FROM transfers WHERE {where}"
        if not (found := await self._unleased(query, parameters, _BATCH, rows.transfer_of)):
            return 0
        numbers = [transfer.id for transfer in found]
        self._leased.update(dict.fromkeys(numbers, self._steps))
        try:
            statement = f"UPDATE transfers SET {assignment} WHERE id = ? RETURNING {rows.TRANSFER}"
            found = await self.database.write(
                lambda db: [
                    rows.transfer_of(row) for n in numbers for row in db.execute(statement, (*values, n))
                ]
            )
        finally:
            for transfer in found:
                del self._leased[transfer.id]
                self.on_free(transfer)
        return len(numbers)

    async def mend_times(self, longest_retry: float, lifetime: float) -> None:
        """The clock may have been set back while no agent ran to follow it."""
        now = time.time()
        late_retry = "state = 'waiting' AND due > ? AND attempts > 0"
        while await self._update(late_retry, (now + longest_retry,), "due = ?", (now,)):
            pass
        from_the_future = "message > ?1 AND expires_at > max(due, ?2) + ?3"
        while await self._update(
            from_the_future, (id_at(now), now, lifetime), "expires_at = max(due, ?) + ?", (now, lifetime)
        ):
            pass

    async def forget(self, history_before: float, repeats_before: float) -> bool:
        """Delete some old history and digests, and give their pages back. True if there is more."""
        before = id_at(history_before), id_at(repeats_before)
        messages, digests = await self.database.read(partial(history.read_outdated, *before, _FORGET_BATCH))
        if messages or digests:
            await self.database.write(partial(history.forget, messages, digests), large=True)
        return await self.database.give_pages_back() or _FORGET_BATCH in (len(messages), len(digests))


def _lease_of(row: Sequence[Any]) -> Lease:
    return Lease(rows.transfer_of(row[:-3]), *row[-3:])


def _repeats(digests: Collection[bytes], db: Connection) -> dict[bytes, int]:
    query = "SELECT digest, message FROM seen WHERE digest = ?"
    return dict(row for digest in digests for row in db.execute(query, (digest,)))


def _with_later_expiry(transfer: Transfer, seconds: float) -> Transfer:
    if transfer.expires_at == transfer.deadline:
        return transfer
    return replace(transfer, expires_at=min(transfer.expires_at + seconds, transfer.deadline or math.inf))
