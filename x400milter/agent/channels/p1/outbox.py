"""One peer's outgoing mail, as its associations see it. Each lease that is taken here also ends here.

When an association breaks, either the peer or the message is at fault. A message that breaks it twice without
getting further is deferred, so that others pass. When several in a row do, the peer backs off.

When the queue is unavailable, neither is at fault. The outbox then seems empty for a moment.
"""

import asyncio
from dataclasses import dataclass

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.channels.unavailable import MOST_TRIES, QueuePause
from x400milter.agent.queue.model import Lease
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.osi.sender import Checkpoint

_MOST_PASSED_OVER = 64
_MOST_TROUBLES = 256
_BROKEN_IN_A_ROW = 3


@dataclass(slots=True)
class _Trouble:
    checkpoint: Checkpoint | None = None
    furthest: int = 0
    suspect: bool = False
    unread: int = 0  # how often the queue could not give its content


def _key(lease: Lease) -> tuple[int, str, int]:
    return lease.id, lease.queue_id, lease.size


class Outbox:
    def __init__(self, queue: ChannelQueue, hop: str, associations: int) -> None:
        self._queue, self._hop = queue, hop
        # Large messages leave one association free, so that small ones can overtake them.
        self._large_room = max(associations - 1, 1)
        self._passed_over: list[Lease] = []
        self._troubles: dict[tuple[int, str, int], _Trouble] = {}
        self._broken_in_a_row = 0
        self._pause = QueuePause(f"p1: mail for {hop}")
        # So that `has_work` does not count a transfer that is just being leased.
        self._asking = asyncio.Lock()

    @property
    def peer_takes_nothing(self) -> bool:
        """Message after message has broken its association, so the peer is at fault."""
        return self._broken_in_a_row >= _BROKEN_IN_A_ROW

    async def wait(self) -> None:
        """Return when there is mail, and the peer is not backing off."""
        await self._pause.over()
        await self._pause.retry(lambda: self._queue.wait(self._hop))

    async def has_work(self) -> bool:
        try:
            async with self._asking:
                return not self._pause.active and await self._queue.has_work(self._hop)
        except Unavailable as error:
            self._pause.begin(error)
            return False

    async def lease(self) -> Lease | None:
        try:
            async with self._asking:
                return None if self._pause.active else await self._lease_next()
        except Unavailable as error:
            self._pause.begin(error)
            return None

    async def _lease_next(self) -> Lease | None:
        while (lease := await self._queue.lease(self._hop)) and lease.size > MEMORY_SLOT_THRESHOLD:
            if self._large_room > 0 or len(self._passed_over) >= _MOST_PASSED_OVER:
                self._large_room -= 1
                break
            self._passed_over.append(lease)
        return lease

    def checkpoint(self, lease: Lease) -> Checkpoint | None:
        trouble = self._troubles.get(_key(lease))
        return trouble.checkpoint if trouble else None

    def _trouble(self, lease: Lease) -> _Trouble:
        trouble = self._troubles.setdefault(_key(lease), _Trouble())
        if len(self._troubles) > _MOST_TROUBLES:
            del self._troubles[next(iter(self._troubles))]
        return trouble

    def advanced(self, lease: Lease, checkpoint: Checkpoint | None) -> bool:
        """Note where a broken transfer can resume. True if it has never got so far."""
        trouble = self._trouble(lease)
        trouble.checkpoint = checkpoint
        if not checkpoint or checkpoint.offset <= trouble.furthest:
            return False
        trouble.furthest, trouble.suspect = checkpoint.offset, False
        return True

    def clear_suspects(self) -> None:
        """The peer is down, so the breaks were not the messages' doing."""
        for trouble in self._troubles.values():
            trouble.suspect = False

    async def broke(self, lease: Lease, why: str) -> None:
        """The first time may be chance. The second, the message steps aside so that others get through."""
        trouble = self._trouble(lease)
        if trouble.suspect:
            self._broken_in_a_row += 1
            await self.failed(lease, try_later(f"{self._hop} did not take the message: {why}", "4.4.2"))
        else:
            trouble.suspect = True
            self.release(lease)

    async def unread(self, lease: Lease, error: Unavailable) -> None:
        """The queue could not give the content."""
        self._pause.begin(error)
        trouble = self._trouble(lease)
        trouble.unread += 1
        if trouble.unread < MOST_TRIES:
            self.release(lease)
        else:
            await self.failed(lease, try_later(f"cannot be prepared: {error}"))

    async def sent(self, lease: Lease) -> None:
        self._troubles.pop(_key(lease), None)
        self._broken_in_a_row = 0
        # The peer has the message, so the lease is kept until that is on record.
        await self._pause.retry(lambda: self._queue.sent(lease, wait=False))
        self._settled(lease)

    async def failed(self, lease: Lease, failure: Failure) -> None:
        self._troubles.pop(_key(lease), None)
        try:
            await self._queue.failed(lease, failure)
        except Unavailable as error:
            self._pause.begin(error)
            self._queue.release(lease)
        self._settled(lease)

    def release(self, lease: Lease) -> None:
        self._queue.release(lease)
        self._settled(lease)

    def _settled(self, lease: Lease) -> None:
        if lease.size > MEMORY_SLOT_THRESHOLD:
            self._large_room += 1
            while self._passed_over:
                self._queue.release(self._passed_over.pop())
