"""Writes P_Mul's state in the background, in order.

Nobody waits for these writes. A crash that loses the last of them costs a repeat, and never a message.
"""

import asyncio
import logging
from collections.abc import Callable
from itertools import groupby
from operator import itemgetter

from x400milter.agent.queue.database import Database, Sql
from x400milter.base.errors import Unavailable

log = logging.getLogger(__name__)

_GATHER_SECONDS = 0.02  # so that a fast link does not cause a commit for each fragment
_RETRY_SECONDS = 1.0
_MOST_WAITING = 20_000


class Journal:
    def __init__(self, database: Database, fence: Callable[[Sql], None]) -> None:
        self._database, self._fence = database, fence
        self._waiting: list[tuple[str, tuple[object, ...]]] = []
        self._writer: asyncio.Task[None] | None = None
        self._closing = False

    @property
    def congested(self) -> bool:
        return len(self._waiting) > _MOST_WAITING

    def add(self, statement: str, *values: object) -> None:
        self._waiting.append((statement, values))
        if not self._writer:
            self._writer = asyncio.create_task(self._write_all())

    async def _write_all(self) -> None:
        while self._waiting:
            await asyncio.sleep(_GATHER_SECONDS)
            count = len(self._waiting)
            try:
                await self._write(self._waiting[:count])
                del self._waiting[:count]
            except Unavailable:
                if self._closing:
                    break
                await asyncio.sleep(_RETRY_SECONDS)
            except Exception:  # trying again would block all later writes
                log.exception("pmul: some of its state cannot be saved")
                del self._waiting[:count]
        self._writer = None

    async def _write(self, batch: list[tuple[str, tuple[object, ...]]]) -> None:
        def apply(db: Sql) -> None:
            self._fence(db)
            for statement, alike in groupby(batch, itemgetter(0)):
                db.executemany(statement, [values for _, values in alike])

        await self._database.write(apply)

    def abandon(self) -> None:
        """Another agent has the node's state now."""
        self._closing = True
        self._waiting.clear()

    async def close(self) -> None:
        self._closing = True
        if self._writer:
            await self._writer
