"""Keeps the whole site within a peer's limit on associations: each open one has an advisory lock.

The locks end with the session, and the associations do not. So they are taken again, and if another agent
was quicker, this one sends that peer nothing more until its association has closed or a lock is free.
"""

import asyncio
import zlib
from collections.abc import Callable
from functools import partial

from x400milter.agent.queue.postgresql.session import Session
from x400milter.runtime.tasks import Tasks, result_of

_Key = tuple[int, int]


class Associations:
    """`wake` is told of a hop that may be sent to again."""

    def __init__(self, session: Session, tasks: Tasks, wake: Callable[[str], None]) -> None:
        self._session, self._tasks, self._wake = session, tasks, wake
        self._open: dict[_Key, str] = {}  # with the hop

    async def reserve(self, hop: str, most: int) -> Callable[[], None] | None:
        reserving = asyncio.ensure_future(self._tasks.shielded(self._lock_one(hop, most)))
        try:
            return partial(self._give_up, reserving) if await result_of(reserving) else None
        except asyncio.CancelledError:
            reserving.add_done_callback(self._give_up)
            raise

    async def _lock_one(self, hop: str, most: int) -> _Key | None:
        for number in range(most):
            key = zlib.crc32(hop.encode()) >> 2, number
            if key not in self._open and await self._session.try_lock(key):
                self._open[key] = hop
                return key
        return None

    def _give_up(self, reserving: asyncio.Future[_Key | None]) -> None:
        key = not reserving.cancelled() and not reserving.exception() and reserving.result()
        if key and (hop := self._open.pop(key, None)):
            if not self._session.holds(key):
                self._wake(hop)
            self._tasks.start(self._session.unlock(key))

    def too_many(self, hop: str) -> bool:
        return any(each == hop and not self._session.holds(key) for key, each in self._open.items())

    async def lock_again(self) -> None:
        for key, hop in list(self._open.items()):
            if key in self._open and not self._session.holds(key) and await self._session.try_lock(key):
                self._wake(hop)
