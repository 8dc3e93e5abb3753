"""All that the agent does to the queue, whichever database holds it.

Every coroutine raises Unavailable if the database fails, and one that writes returns only when its change is
durable. A store renews its agent's leases by itself, for as long as the agent runs.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Protocol

from msgspec.structs import replace

from x400milter.agent.queue import archive, awaited, history, rows
from x400milter.agent.queue.database import Database
from x400milter.agent.queue.ids import Ids, id_at
from x400milter.agent.queue.model import (
    COPIED,
    DAMAGED,
    Changes,
    Lease,
    MailIds,
    MessageRecord,
    Subject,
    Transfer,
)
from x400milter.agent.queue.pmul_store import PmulStore
from x400milter.asn1.ber import Octets
from x400milter.base.limits import MEGABYTE
from x400milter.config.root import Config
from x400milter.link.messages import Contact, State

log = logging.getLogger(__name__)

BATCH = 200  # transfers in one commit, so that new mail gets its turn
LIVE = "state IN ('ready', 'waiting')"
_FORGET_BATCH = 2000
_LEEWAY = 30.0  # seconds by which the clocks of two agents may differ
_REMOVED_AT_ONCE = 32 * MEGABYTE
_END_OF_TIME = 2**63 - 1
_WARN_SECONDS = 86_400.0
_ARCHIVE_IS_CUT = "the archive lacks room, so messages have been removed before `queue.archive` was over"


class Agent(Protocol):
    """What a store tells its agent, and asks of it."""

    def committed(self, changes: Changes) -> None: ...

    def freed(self, transfer: Transfer) -> None:
        """A transfer is new or changed, or its lease has ended."""

    def wake(self, hops: Collection[str] | None = None) -> None:
        """These hops, or any, may have work that this agent was not told of."""

    def clock_was_set(self, step: float) -> None: ...

    def recall(self, transfer: int) -> None:
        """Another agent wants a transfer, or has taken it over."""

    def adopt_contact(self, hop: str, contact: Contact) -> None:
        """Another agent has tried to reach the hop."""

    def contacts(self) -> dict[str, Contact]: ...

    def state(self) -> State: ...


class QueueStore(ABC):
    database: Database
    pmul: PmulStore
    ids: Ids
    agent: Agent
    config: Config
    _archive_cut_at = -math.inf

    async def start(self, agent: Agent) -> None:
        self.agent = agent

    def reconfigure(self, config: Config) -> None:
        self.config = config

    @abstractmethod
    def announce_stop(self) -> None:
        """An agent that starts with this state folder from now on waits for us to close."""

    @abstractmethod
    async def close(self) -> None: ...

    @property
    @abstractmethod
    def fault(self) -> str:
        """Why mail is declined."""

    def warnings(self) -> list[str]:
        """What needs attention, though mail flows."""
        return [_ARCHIVE_IS_CUT] if time.monotonic() < self._archive_cut_at + _WARN_SECONDS else []

    @property
    @abstractmethod
    def can_record(self) -> bool:
        """While outcomes could not be committed, `lease` gives nothing."""

    @abstractmethod
    async def admit(self, changes: Changes, digests: Collection[bytes] = ()) -> dict[bytes, int]:
        """Commit new messages, unless one of the digests was seen before.

        Then nothing is written, and the result gives the message that each such digest belongs to.
        """

    @abstractmethod
    async def settle(self, lease: Lease, changes: Changes, *, urgent: bool = True) -> None:
        """Commit what became of a transfer, and end its lease. After a failure the lease still holds.

        Nothing is written if another agent has taken the transfer over.
        """

    @abstractmethod
    async def has_work(self, hop: str) -> bool:
        """Whether `lease` would give a transfer."""

    @abstractmethod
    async def lease(self, *hops: str, largest: int | None = None, urgency: int | None = None) -> Lease | None:
        """The most urgent transfer that is ready, of at most that size and at least that urgency."""

    @abstractmethod
    async def lease_by_id(self, transfer: int) -> Lease | None:
        """In whatever state it is. None if it is gone, or leased already."""

    @abstractmethod
    async def _lease_where(self, where: str, parameters: tuple[object, ...], most: int) -> list[Lease]: ...

    async def lease_alongside(self, lease: Lease, hops: Collection[str]) -> list[Lease]:
        """For each hop, a transfer of the same message that is ready and expires in the same second."""
        second, found = int(lease.transfer.expires_at), list[Lease]()
        where = "message = ? AND hop = ? AND state = 'ready' AND expires_at >= ? AND expires_at < ?"
        query = "SELECT DISTINCT hop FROM transfers WHERE message = ?"
        try:
            for (hop,) in await self._rows(query, lease.transfer.message) if hops else ():
                if hop in hops:
                    found += await self._lease_where(
                        where, (lease.transfer.message, hop, second, second + 1), 1
                    )
        except BaseException:
            for other in found:
                self.release(other)
            raise
        return found

    async def lease_expired(self, most: int) -> list[Lease]:
        return await self._lease_where(f"{LIVE} AND expires_at <= ?", (await self._now(),), most)

    @abstractmethod
    async def is_leased(self, transfer: int) -> bool: ...

    @abstractmethod
    def release(self, lease: Lease) -> None:
        """End a lease that changed nothing."""

    @abstractmethod
    async def recall(self, transfer: int) -> None:
        """Ask any other agent that holds the transfer to release it, and give it a moment to do so."""

    @abstractmethod
    async def reserve_association(self, hop: str, most: int) -> Callable[[], None] | None:
        """The function that ends the reservation, or None if the site has that many already."""

    @abstractmethod
    async def peers_elsewhere(self) -> set[str]:
        """The peers that other running agents know."""

    @abstractmethod
    async def content(self, message: int, size: int) -> Octets:
        """In a spool, if it is large. Raises ContentDamaged."""

    @abstractmethod
    async def next_due(self) -> float:
        """When a transfer is next due or expires. One that is leased counts again when its lease ends."""

    @abstractmethod
    async def _now(self) -> float:
        """The time by which transfers are due."""

    @abstractmethod
    async def _update(self, where: str, parameters: tuple[object, ...], values: dict[str, object]) -> int:
        """Set columns of up to BATCH transfers that are not leased. Gives their number."""

    @abstractmethod
    async def _reclaim_space(self) -> bool:
        """True if there is more to do."""

    async def make_due_ready(self) -> int:
        """Gives how many it changed, which may be only some."""
        return await self._update("state = 'waiting' AND due <= ?", (await self._now(),), {"state": "ready"})

    async def mend_times(self, longest_retry: float, lifetime: float) -> None:
        """The clock may have been set back while no agent ran to follow it."""
        now = await self._now()
        late_retry = "state = 'waiting' AND due > ? AND attempts > 0"
        while await self._update(late_retry, (now + longest_retry + _LEEWAY,), {"due": now}):
            pass
        from_the_future = "message > ? AND due <= ? AND expires_at > ?"
        bounds = (id_at(now + _LEEWAY), now + longest_retry, now + lifetime)
        while await self._update(from_the_future, bounds, {"expires_at": now + lifetime}):
            pass

    async def routes_in_use(self) -> list[tuple[str, str | None]]:
        """Each pair of `hop` and `routes` that a transfer has, unless it is set aside."""
        return await self._rows("SELECT DISTINCT hop, routes FROM transfers WHERE state != 'aside'")

    async def choices_at(self, hop: str) -> list[str]:
        """Each `routes` of the hop's transfers that have a choice."""
        query = "SELECT DISTINCT routes FROM transfers WHERE hop = ? AND routes IS NOT NULL"
        return [routes for (routes,) in await self._rows(query, hop)]

    async def move(self, old: tuple[str, str | None], new: tuple[str, str | None]) -> int:
        """Give transfers another `hop` and `routes`. Gives how many it changed, which may be only some."""
        where = f"hop = ? AND routes {'= ?' if old[1] else 'IS NULL'} AND state != 'aside'"
        return await self._update(where, old if old[1] else old[:1], {"hop": new[0], "routes": new[1]})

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

    async def forget(self, history_before: float, repeats_before: float) -> bool:
        """Delete some old history and digests, and give their space back. True if there is more."""
        before = id_at(history_before), id_at(repeats_before)
        messages, digests = await self.database.read(partial(history.read_outdated, *before, _FORGET_BATCH))
        if messages or digests:
            await self.database.write(partial(history.forget, messages, digests), large=True)
        if settled := await self.database.read(partial(awaited.read_settled, _FORGET_BATCH), large=True):
            await self.database.write(partial(awaited.forget, settled), large=True)
        return await self._reclaim_space() or _FORGET_BATCH in (len(messages), len(digests), len(settled))

    async def delayed(self, after: int, before: int) -> list[history.Delayed]:
        return await self.database.read(partial(history.read_delayed, after, before, BATCH), large=True)

    async def subject_line(self, message: int) -> str:
        return await self.database.read(partial(history.read_subject_line, message))

    async def references(self, message: int) -> list[tuple[str, str]]:
        return await self.database.read(partial(history.read_references, message))

    async def overdue(self, message: int) -> list[awaited.Overdue]:
        return await self.database.read(partial(awaited.read_overdue, message=message))

    async def archived(self, message: int) -> tuple[MessageRecord, Octets] | None:
        """Raises ContentDamaged."""
        if not await self.database.read(partial(archive.has, message)):
            return None
        record = await self.database.read(lambda db: rows.read_message(db, message))
        return record, await self.content(message, record.size)

    async def trim_archive(self, before: float) -> bool:
        """Remove some of what was finished before then, or is past `queue.archive_size`. True if any was."""
        if await self._remove_oldest(id_at(before), _REMOVED_AT_ONCE):
            return True
        if not (most := self.config.queue.archive_size):
            return False
        excess = await self.database.read(archive.read_size, large=True) - most
        while excess > 0 and (removed := await self._cut_archive(min(excess, _REMOVED_AT_ONCE))):
            excess -= removed
        return False

    async def _cut_archive(self, octets: int) -> int:
        """Remove the oldest before their time. Gives the octets that they had."""
        if removed := await self._remove_oldest(_END_OF_TIME, octets):
            if _ARCHIVE_IS_CUT not in self.warnings():
                log.warning("%s", _ARCHIVE_IS_CUT)
            self._archive_cut_at = time.monotonic()
        return removed

    async def _remove_oldest(self, before: int, octets: int) -> int:
        if oldest := await self.database.read(partial(archive.read_oldest, before, octets)):
            await self.database.write(partial(archive.remove, oldest), large=True)
        return sum(size or 1 for size in oldest.values())

    async def _rows_of(self, changes: Changes) -> rows.NewRows:
        settings = self.config.queue
        if not settings.subjects:
            changes = replace(changes, terms=[(at, replace(each, subject="")) for at, each in changes.terms])
        return await rows.rows_of(changes, self.ids.next, archive=bool(settings.archive))

    async def _rows(self, query: str, *parameters: object) -> list[Any]:
        return await self.database.read(lambda db: db.execute(query, parameters).fetchall())
