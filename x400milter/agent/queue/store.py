"""All that the agent does to the queue.

Every coroutine raises Unavailable if the database fails, and one that writes returns only when its change is
on disk. An SQLite file has one agent, so the leases are kept in memory and end with the process.
"""

import contextlib
import io
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from x400milter.agent.queue import rows
from x400milter.agent.queue.database import Database
from x400milter.agent.queue.ids import Ids, id_at
from x400milter.agent.queue.model import COPIED, QUEUED, Changes, Lease, MailIds, Transfer
from x400milter.agent.queue.pmul_store import PmulStore
from x400milter.base.limits import THREAD_THRESHOLD

_BATCH = 200  # transfers in one commit, so that new mail gets its turn
_FORGET_BATCH = 2000
_LIVE = "state IN ('ready', 'waiting')"
_READY = "state = 'ready' AND hop = ? AND expires_at > ?"
_LEASE = f"SELECT {rows.TRANSFER}, origin, form, size FROM transfers JOIN messages ON messages.id = message"


class QueueStore:
    def __init__(self, state_dir: Path) -> None:
        self.database = Database(state_dir)
        self.pmul = PmulStore(self.database)
        newest = "SELECT max(id) AS id FROM messages UNION SELECT max(id) FROM transfers"
        self.ids = Ids(self.database.reader.execute(f"SELECT max(id) FROM ({newest})").fetchone()[0] or 0)
        self.on_commit: Callable[[Changes], None] = lambda changes: None
        self.on_free: Callable[[Transfer], None] = lambda transfer: None  # it is new, or its lease has ended
        self._leased: set[int] = set()

    @property
    def fault(self) -> str:
        """Why the last commit failed."""
        return self.database.fault

    def announce_stop(self) -> None:
        self.database.announce_stop()

    async def close(self) -> None:
        await self.pmul.close()
        await self.database.close()

    async def admit(self, changes: Changes, digests: Collection[bytes] = ()) -> dict[bytes, int]:
        """Commit new messages, unless one of the digests was seen before.

        Then nothing is written, and the result gives the message that each such digest belongs to.
        """
        return await self._commit(changes, digests, None, urgent=True)

    async def settle(self, lease: Lease, changes: Changes, *, urgent: bool = True) -> None:
        """Commit what became of a transfer, and end its lease. After a failure the lease still holds."""
        await self._commit(changes, (), lease, urgent)

    async def _commit(
        self, changes: Changes, digests: Collection[bytes], lease: Lease | None, urgent: bool
    ) -> dict[bytes, int]:
        event_ids = [self.ids.next() for _ in changes.events]

        def write(db: Connection) -> dict[bytes, int]:
            query = "SELECT digest, message FROM seen WHERE digest = ?"
            repeats = dict(row for digest in digests for row in db.execute(query, (digest,)))
            if not repeats:
                rows.write_changes(db, changes, event_ids)
            return repeats

        def committed(repeats: dict[bytes, int]) -> None:
            if lease:
                self._leased.discard(lease.id)
            if not repeats:
                self.on_commit(changes)
                for transfer in changes.transfers:
                    self.on_free(transfer)

        large = any(len(message.content) >= THREAD_THRESHOLD for message in changes.messages)
        return await self.database.write(write, large=large, urgent=urgent, then=committed)

    async def has_work(self, hop: str) -> bool:
        """Whether `lease` would give a transfer."""
        return bool(await self._unleased(f"SELECT id FROM transfers WHERE {_READY}", (hop, time.time()), 1))

    async def lease(self, *hops: str, largest: int | None = None, urgency: int | None = None) -> Lease | None:
        """The most urgent transfer that is ready, of at most that size and at least that urgency."""
        query = f"{_LEASE} WHERE {_READY}"
        query += "" if largest is None else f" AND size <= {largest:d}"
        query += "" if urgency is None else f" AND urgency <= {urgency:d}"
        query += " ORDER BY urgency, message"
        heads = [_lease_of(row) for hop in hops for row in await self._unleased(query, (hop, time.time()), 1)]
        heads.sort(key=lambda head: (head.transfer.urgency, head.transfer.message))
        return next(iter(self._grant(heads[:1])), None)

    async def lease_by_id(self, transfer: int) -> Lease | None:
        """In whatever state it is. None if it is gone, or leased already."""
        return next(iter(await self._lease_all("transfers.id = ?", (transfer,))), None)

    async def lease_alongside(self, lease: Lease, hops: Collection[str]) -> list[Lease]:
        """For each hop, a transfer of the same message that is ready and expires in the same second."""
        found: dict[str, Lease] = {}
        query = f"{_LEASE} WHERE message = ? AND state = 'ready'"
        for other in map(_lease_of, await self._unleased(query, (lease.transfer.message,), _BATCH)):
            if other.hop in hops and int(other.transfer.expires_at) == int(lease.transfer.expires_at):
                found.setdefault(other.hop, other)
        return self._grant(found.values())

    async def lease_expired(self, most: int) -> list[Lease]:
        return await self._lease_all(f"{_LIVE} AND expires_at <= ?", (time.time(),), most)

    async def is_leased(self, transfer: int) -> bool:
        return transfer in self._leased

    def release(self, lease: Lease) -> None:
        """End a lease that changed nothing."""
        self._leased.discard(lease.id)
        self.on_free(lease.transfer)

    async def _unleased(self, query: str, parameters: Sequence[object], most: int) -> list[Any]:
        """The first rows of a query whose first column is a transfer's id."""

        def read(db: Connection) -> list[Any]:
            found = []
            with contextlib.closing(db.execute(query, parameters)) as cursor:
                for row in cursor:
                    if row[0] not in self._leased:
                        found.append(row)
                        if len(found) == most:
                            break
            return found

        return await self.database.read(read)

    async def _lease_all(self, where: str, parameters: Sequence[object], most: int = 1) -> list[Lease]:
        return self._grant(map(_lease_of, await self._unleased(f"{_LEASE} WHERE {where}", parameters, most)))

    def _grant(self, leases: Iterable[Lease]) -> list[Lease]:
        granted = list(leases)
        self._leased.update(lease.id for lease in granted)
        return granted

    async def content(self, lease: Lease) -> bytes:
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

    async def origin_of_subject(self, mts_id: str, originator: str) -> str | None:
        """Who handed us the message that a report is about, if we passed it on."""
        found = await self._rows(
            "SELECT origin FROM messages WHERE mts_id = ? AND originator = ? COLLATE NOCASE"
            " AND EXISTS (SELECT 1 FROM events WHERE message = messages.id AND event = ?)"
            " ORDER BY id LIMIT 1",
            *(mts_id, originator, QUEUED),
        )
        return found[0][0] if found else None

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
        found = await self._unleased(
            f"SELECT {rows.TRANSFER} FROM transfers WHERE {where}", parameters, _BATCH
        )
        if not (numbers := [row[0] for row in found]):
            return 0
        self._leased.update(numbers)
        try:
            statement = f"UPDATE transfers SET {assignment} WHERE id = ? RETURNING {rows.TRANSFER}"
            found = await self.database.write(
                lambda db: [row for n in numbers for row in db.execute(statement, (*values, n))]
            )
        finally:
            self._leased.difference_update(numbers)
            for row in found:
                self.on_free(rows.transfer_of(row))
        return len(numbers)

    async def forget(self, history_before: float, repeats_before: float) -> bool:
        """Delete some old history and digests, and give their pages back. True if there is more."""
        messages = await self._rows(
            "SELECT id FROM messages WHERE id < ?1"
            " AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = messages.id)"
            " AND NOT EXISTS (SELECT 1 FROM events WHERE message = messages.id AND events.id >= ?1) LIMIT ?2",
            *(id_at(history_before), _FORGET_BATCH),
        )
        query = "SELECT digest FROM seen WHERE message < ? LIMIT ?"
        digests = await self._rows(query, id_at(repeats_before), _FORGET_BATCH)
        spare = min((await self._rows("PRAGMA freelist_count"))[0][0], _FORGET_BATCH)

        def write(db: Connection) -> None:
            db.executemany("DELETE FROM events WHERE message = ?", messages)
            db.executemany("DELETE FROM messages WHERE id = ?", messages)
            db.executemany("DELETE FROM seen WHERE digest = ?", digests)
            for _ in range(spare):  # sqlite3 steps this statement once, and each step frees one page
                db.execute("PRAGMA incremental_vacuum(1)").fetchall()

        if messages or digests or spare:
            await self.database.write(write, large=True)
        return _FORGET_BATCH in (len(messages), len(digests), spare)


def _lease_of(row: Sequence[Any]) -> Lease:
    return Lease(rows.transfer_of(row[:-3]), *row[-3:])
