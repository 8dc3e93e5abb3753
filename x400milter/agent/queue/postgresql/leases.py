"""Takes and returns leases.

A lease is a commit, so a channel that asks again and again gets a few transfers leased ahead. What it has not
taken after a moment goes back, so that the order of priority holds for the whole site. A hop that was found
to have no work is not asked about again until somebody says that it may have.
"""

import asyncio
import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Coroutine, Sequence
from typing import Any

from x400milter.agent.queue import rows
from x400milter.agent.queue.model import Lease, Transfer
from x400milter.agent.queue.postgresql.connection import Connection
from x400milter.agent.queue.postgresql.session import Session
from x400milter.base.errors import Unavailable
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.runtime.tasks import Tasks

AHEAD_SECONDS = 0.1
_MOST_AHEAD = 16
_READY = "state = 'ready' AND agent IS NULL AND hop = ? AND expires_at > ?"
_SIZE = "(SELECT size FROM messages WHERE messages.id = message)"
# It passes over what we still work on: if another agent has had that since, our outcome must not count.
_LEASE = f"""
    WITH chosen AS (SELECT id FROM transfers WHERE id <> ALL (?::bigint[]) AND {{}}
        LIMIT ? FOR UPDATE SKIP LOCKED)
    UPDATE transfers SET agent = ?, lease = ? FROM chosen, messages
    WHERE transfers.id = chosen.id AND messages.id = message RETURNING {rows.LEASE}
"""
_HELD = "SELECT * FROM unnest(?2::bigint[], ?3::bigint[])"


class Leases:
    """`freed` is told of a transfer once others can lease it. `recall` is told of one that we have lost."""

    def __init__(
        self,
        connection: Connection,
        session: Session,
        next_token: Callable[[], int],
        freed: Callable[[Transfer], None],
        recall: Callable[[int], None],
    ) -> None:
        self._connection, self._session, self._next_token = connection, session, next_token
        self._freed, self._recall = freed, recall
        self._turn = asyncio.Lock()  # so that a release comes before the next lease
        self._tasks = Tasks("a lease")
        self.tokens: dict[int, int] = {}  # by transfer, for all that we hold
        self.left_to_others: set[int] = set()  # recalled just now, so only `by_id` leases them
        self.unsure = False  # a statement failed, so the server may have other leases for us than we know
        self._ahead: defaultdict[str, list[Lease]] = defaultdict(list)
        self._leased_at: dict[str, float] = {}
        self._batch: Counter[str] = Counter()
        self._idle: set[str] = set()
        self._wakes: Counter[str] = Counter()

    async def close(self) -> None:
        self._connection.abort()
        await self._tasks.finish(0.1)
        await self._connection.close()

    def may_have_work(self, hops: Collection[str] | None) -> None:
        """None stands for all."""
        for hop in list(self._wakes) if hops is None else hops:
            self._idle.discard(hop)
            self._wakes[hop] += 1

    def overtake(self, transfer: Transfer) -> None:
        if (ahead := self._ahead.get(transfer.hop)) and transfer.urgency < ahead[-1].transfer.urgency:
            self.release(self._ahead.pop(transfer.hop))

    def release_unused(self) -> None:
        late = time.monotonic() - AHEAD_SECONDS
        for hop in [hop for hop, ahead in self._ahead.items() if ahead and self._leased_at[hop] < late]:
            self._batch[hop] = 0
            self.release(self._ahead.pop(hop))

    async def query(self, query: str, *parameters: object) -> list[Any]:
        return await self._in_turn(self._query(query, *parameters))

    async def _in_turn[T](self, work: Coroutine[Any, Any, T]) -> T:
        async def in_turn() -> T:
            with contextlib.closing(work):
                async with self._turn:
                    return await work

        return await self._tasks.shielded(in_turn())

    async def _query(self, query: str, *parameters: object) -> list[Any]:
        if self._session.fault:
            raise Unavailable(self._session.fault)
        try:
            return await self._connection.query(query, parameters)
        except Unavailable:
            self.unsure = True
            raise

    async def has_work(self, hop: str) -> bool:
        if self._ahead[hop] or hop in self._idle:
            return bool(self._ahead[hop])
        wakes = self._wakes.setdefault(hop, 0)
        found = await self.query(
            f"SELECT 1 FROM transfers WHERE {_READY} ORDER BY urgency LIMIT 1", hop, time.time()
        )
        if not found and wakes == self._wakes[hop]:
            self._idle.add(hop)
        return bool(found or self._ahead[hop])

    async def next_for(self, hop: str) -> Lease | None:
        if not self._ahead[hop] and hop not in self._idle:
            await self._in_turn(self._lease_ahead(hop))
        return self._ahead[hop].pop(0) if self._ahead[hop] else None

    async def _lease_ahead(self, hop: str) -> None:
        if self._ahead[hop] or hop in self._idle:  # another caller had its turn first
            return
        busy = time.monotonic() < self._leased_at.get(hop, 0.0) + AHEAD_SECONDS
        count = self._batch[hop] = min(max(2 * self._batch[hop], 1), _MOST_AHEAD) if busy else 1
        wakes = self._wakes.setdefault(hop, 0)
        found = await self._lease(f"{_READY} ORDER BY urgency, message", (hop, time.time()), count)
        if len(found) < count and wakes == self._wakes[hop]:
            self._idle.add(hop)
        if any(lease.size > MEMORY_SLOT_THRESHOLD for lease in found):
            self._batch[hop] = 0
        self._ahead[hop], self._leased_at[hop] = sorted(found, key=_order), time.monotonic()

    async def best_of(self, hops: Sequence[str], largest: int | None, urgency: int | None) -> Lease | None:
        """Without leasing ahead."""
        for hop in hops:
            self.release(self._ahead.pop(hop, []))
        where = _READY + ("" if largest is None else f" AND {_SIZE} <= {largest:d}")
        where += ("" if urgency is None else f" AND urgency <= {urgency:d}") + " ORDER BY urgency, message"
        heads = []
        for hop in [hop for hop in hops if await self.has_work(hop)]:
            query = f"SELECT urgency, message, hop FROM transfers WHERE {where} LIMIT 1"
            heads += await self.query(query, hop, time.time())
        for *_, hop in sorted(heads):
            if found := await self.where(where, (hop, time.time()), 1):
                return found[0]
        return None

    async def by_id(self, transfer: int) -> Lease | None:
        for ahead in self._ahead.values():
            if found := next((lease for lease in ahead if lease.id == transfer), None):
                ahead.remove(found)
                return found
        if transfer in self.tokens:
            return None
        self.left_to_others.discard(transfer)
        # One that has our number and no token is from before our restart.
        leases = await self.where(
            "id = ? AND (agent IS NULL OR agent = ?)", (transfer, self._session.agent), 1
        )
        return leases[0] if leases else None

    async def where(self, where: str, parameters: Sequence[object], most: int) -> list[Lease]:
        granted: list[Lease] = []
        wanted = True

        async def lease() -> None:
            granted.extend(await self._lease(where, parameters, most))
            if not wanted:
                self.release(granted)

        try:
            await self._in_turn(lease())
        except asyncio.CancelledError:
            wanted = False
            self.release(granted)
            raise
        return granted

    async def _lease(self, where: str, parameters: Sequence[object], most: int) -> list[Lease]:
        token, held = self._next_token(), "{" + ",".join(map(str, (*self.tokens, *self.left_to_others))) + "}"
        found = await self._query(_LEASE.format(where), held, *parameters, most, self._session.agent, token)
        self.tokens.update((row[0], token) for row in found)
        return list(map(rows.lease_of, found))

    def release(self, leases: Sequence[Lease]) -> None:
        async def release() -> None:
            async with self._turn:
                with contextlib.suppress(Unavailable):  # then `reconcile` frees them
                    await self._query(query, self._session.agent, list(tokens), list(tokens.values()))
            for lease in leases:
                self._freed(lease.transfer)

        query = f"UPDATE transfers SET agent = NULL WHERE agent = ?1 AND (id, lease) IN ({_HELD})"
        if tokens := {lease.id: self.tokens.pop(lease.id) for lease in leases if lease.id in self.tokens}:
            self._idle.difference_update(lease.hop for lease in leases)
            self._tasks.start(release())

    async def reconcile(self, *, free_others: bool) -> bool:
        """Make the server agree with what we hold. True if that freed any transfer."""

        async def reconcile() -> bool:
            self.unsure = False
            held = (self._session.agent, list(self.tokens), list(self.tokens.values()))
            await self._query(
                f"UPDATE transfers SET agent = ?1 WHERE agent IS NULL AND (id, lease) IN ({_HELD})", *held
            )
            others = (
                f"SELECT id FROM transfers WHERE id = ANY (?2::bigint[]) AND (id, lease) NOT IN ({_HELD})"
            )
            gone = "SELECT unnest(?2::bigint[]) EXCEPT SELECT id FROM transfers WHERE agent = ?1"
            for (transfer,) in await self._query(f"{others} UNION ({gone})", *held):
                self._recall(transfer)
            query = (
                "UPDATE transfers SET agent = NULL WHERE agent = ? AND id <> ALL (?::bigint[]) RETURNING 1"
            )
            return free_others and bool(await self._query(query, *held[:2]))

        return await self._in_turn(reconcile())


def _order(lease: Lease) -> tuple[int, int]:
    return lease.transfer.urgency, lease.transfer.message
