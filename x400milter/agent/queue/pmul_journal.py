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
from x400milter.base.limits import MEGABYTE

log = logging.getLogger(__name__)

_GATHER_SECONDS = 0.02  # so that a fast link does not cause a commit for each fragment
_RETRY_SECONDS = 1.0
_MOST_WAITING = 32 * MEGABYTE
_STATEMENT_COST = 256  # roughly what Python needs beside the octets


def _cost(values: tuple[object, ...]) -> int:
    return _STATEMENT_COST + sum(len(value) for value in values if isinstance(value, bytes))


class Journal:
    def __init__(self, database: Database, fence: Callable[[Sql], None]) -> None:
        self._database, self._fence = database, fence
        self._waiting: list[tuple[str, tuple[object, ...]]] = []
        self._octets = 0
        self._writer: asyncio.Task[None] | None = None
        self._closing = False

    @property
    def congested(self) -> bool:
        return self._octets > _MOST_WAITING

    def add(self, statement: str, *values: object) -> None:
        self._waiting.append((statement, values))
        self._octets += _cost(values)
        if not self._writer:
            self._writer = asyncio.create_task(self._write_all())

    async def _write_all(self) -> None:
        while self._waiting:
            await asyncio.sleep(_GATHER_SECONDS)
            count = len(self._waiting)
            try:
                await self._write(self._waiting[:count])
                self._remove(count)
            except Unavailable:
                if self._closing:
                    break
                await asyncio.sleep(_RETRY_SECONDS)
            except Exception:  # trying again would block all later writes
                log.exception("pmul: some of its state cannot be saved")
                self._remove(count)
        self._writer = None

    def _remove(self, count: int) -> None:
        self._octets -= sum(_cost(values) for _, values in self._waiting[:count])
        del self._waiting[:count]

    async def _write(self, batch: list[tuple[str, tuple[object, ...]]]) -> None:
        def apply(db: Sql) -> None:
            self._fence(db)
            for statement, alike in groupby(batch, itemgetter(0)):
                db.executemany(statement, [values for _, values in alike])

        await self._database.write(apply)

    def abandon(self) -> None:
        """Another agent has the node's state now."""
        self._closing = True
        self._remove(len(self._waiting))

    async def close(self) -> None:
        self._closing = True
        if self._writer:
            await self._writer
