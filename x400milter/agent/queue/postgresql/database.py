"""Runs the SQL that both databases share, in a few threads that each have a connection."""

import asyncio
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psycopg

from x400milter.agent.queue.database import Rows, Sql
from x400milter.agent.queue.postgresql.schema import OWNER_CLASS
from x400milter.agent.queue.postgresql.server import Server, abort, named, translated
from x400milter.base.errors import Unavailable

_THREADS = 3
# An agent that freezes in a transaction must not keep its locks. In the middle of a statement it does not
# count as idle, so the agent that finds it lost ends its connections, which it knows by the shared lock.
_SESSION = "SET idle_in_transaction_session_timeout = '10s'; SELECT pg_advisory_lock_shared({:d}, {:d})"


class Translating:
    """A connection that takes SQLite's spelling."""

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self.connection = connection

    def execute(self, query: str, parameters: Sequence[Any] = (), /) -> Rows:
        return self.connection.execute(translated(query), named(parameters), binary=True)

    def executemany(self, query: str, rows: Iterable[Sequence[Any]], /) -> None:
        self.connection.cursor().executemany(translated(query), map(named, rows))


class PostgresDatabase:
    """`owner` is the agent's `Session.key`. `fault` says why not to try."""

    def __init__(self, server: Server, owner: int, fault: Callable[[], str]) -> None:
        self._server, self._owner, self._fault = server, owner, fault
        self._threads = ThreadPoolExecutor(_THREADS, "database")
        self._connections: dict[int, psycopg.Connection[Any]] = {}  # by thread

    async def read[T](self, query: Callable[[Sql], T], *, large: bool = False) -> T:
        return await self.run(lambda connection: query(Translating(connection)))

    async def write[T](self, change: Callable[[Sql], T], *, large: bool = False) -> T:
        def in_transaction(connection: psycopg.Connection[Any]) -> T:
            with connection.transaction():
                return change(Translating(connection))

        return await self.run(in_transaction)

    async def run[T](self, work: Callable[[psycopg.Connection[Any]], T], *, regardless: bool = False) -> T:
        if not regardless and (fault := self._fault()):
            raise Unavailable(fault)
        return await asyncio.get_running_loop().run_in_executor(self._threads, self._run, work, regardless)

    def _run[T](self, work: Callable[[psycopg.Connection[Any]], T], regardless: bool) -> T:
        thread = threading.get_ident()
        try:
            if (connection := self._connections.get(thread)) and not connection.closed:
                try:
                    return work(connection)
                except psycopg.Error:
                    # Or else it was cut, perhaps long ago.
                    if not connection.closed or (self._fault() and not regardless):
                        raise
            connection = self._connections[thread] = self._server.connect()
            connection.execute(_SESSION.format(OWNER_CLASS, self._owner).encode())
            return work(connection)
        except psycopg.Error as error:
            raise self._server.unavailable(error) from None

    def abort(self) -> None:
        for connection in list(self._connections.values()):
            abort(connection)

    async def close(self) -> None:
        self.abort()
        await asyncio.to_thread(self._threads.shutdown, cancel_futures=True)
        for connection in self._connections.values():
            connection.close()
