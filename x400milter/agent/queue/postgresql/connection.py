"""A connection on the event loop, for what each message needs. Every statement is a transaction of its own.

In a thread, each round trip would have to win the GIL back from the loop. And an agent that freezes between
two such statements holds no lock on any row.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from typing import Any

import psycopg

from x400milter.agent.queue.postgresql.server import SESSION, Server, abort, named, translated
from x400milter.base.errors import Unavailable

# A plan is made once, often while the queue is empty, and must still serve when it is long.
_INDEXES_ONLY = (
    "SET enable_seqscan = off; SET enable_bitmapscan = off; SET plan_cache_mode = force_generic_plan"
)
_SLOW_SECONDS = 10.0

COMMIT_HANGS = "the queue's database does not finish a commit; its synchronous standby may be down"


class InDoubt(Unavailable):
    """The connection broke after the statement was sent, so it may have been committed."""


class Connection:
    """It connects when needed. A task that is in `query` must be cancelled only after `abort`."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self.driver: psycopg.AsyncConnection[Any] | None = None
        self._aborted = False
        self._asked_at = math.inf

    @property
    def hangs(self) -> bool:
        return time.monotonic() > self._asked_at + _SLOW_SECONDS

    @property
    def is_open(self) -> bool:
        return self.driver is not None and not self.driver.closed and not self._aborted

    async def open(self) -> psycopg.AsyncConnection[Any]:
        if self.driver is None or not self.is_open:
            await self.close()
            self._aborted = False
            try:
                self.driver = await psycopg.AsyncConnection.connect(autocommit=True, **self._server.options)
                await self.driver.execute((SESSION + _INDEXES_ONLY).encode())
            except (psycopg.Error, OSError) as error:
                await self.close()
                raise self._server.unavailable(error) from None
        return self.driver

    async def query(self, query: str, parameters: Sequence[object] = (), seconds: float = 0.0) -> list[Any]:
        """Raises Unavailable, or InDoubt. A server that is silent for `seconds` counts as gone."""
        driver = await self.open()
        timer = asyncio.get_running_loop().call_later(seconds, abort, driver) if seconds else None
        self._asked_at = time.monotonic()
        try:
            cursor = await driver.execute(translated(query), named(parameters), prepare=True)
            return await cursor.fetchall() if cursor.description else []
        except psycopg.Error as error:
            failure = self._server.unavailable(error)
            if not driver.closed:
                raise failure from None
            await driver.close()
            raise InDoubt(str(failure)) from None
        finally:
            self._asked_at = math.inf
            if timer:
                timer.cancel()

    def abort(self) -> None:
        if self.driver:
            self._aborted = True
            abort(self.driver)

    async def close(self) -> None:
        if self.driver:
            await self.driver.close()
