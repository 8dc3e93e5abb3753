"""This agent among the others: its signs of life, its advisory locks, and the news that they exchange.

One sign of life renews all of an agent's leases. When they stop for LEASE_SECONDS, another agent marks it as
lost, frees its transfers, and ends the connections that hold its locks. If it was only frozen, it then joins
again. An agent that restarts keeps its number, and so finds the transfers that it held.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
import time
import zlib
from collections.abc import Callable
from typing import Any

import msgspec
import psycopg
from msgspec import Struct

from x400milter.agent.queue.postgresql import schema
from x400milter.agent.queue.postgresql.connection import COMMIT_HANGS, Connection, InDoubt
from x400milter.agent.queue.postgresql.server import Server
from x400milter.agent.queue.sqlite.file import give_to_owner_of_folder
from x400milter.base.errors import Unavailable
from x400milter.config.root import Config
from x400milter.runtime.paths import exists

log = logging.getLogger(__name__)

LEASE_SECONDS = 8.0
_BEAT_SECONDS = 1.0
_ANSWER_SECONDS = 10.0
_MOST_SKEW = 10.0
FORGOTTEN = "condition <> 'running' AND heard_at < now() - interval '7 days'"
_CHANNEL = "x400milter"

_JOIN = f"""
    WITH free AS (
        SELECT n FROM generate_series(0, {schema.MOST_AGENTS - 1}) AS n LEFT JOIN agents ON id = n
        WHERE id IS NULL OR identity = ?1 ORDER BY id NULLS LAST, n LIMIT 1
    ), joined AS (
        INSERT INTO agents SELECT n, ?1, ?2, 'running', clock_timestamp(), pg_backend_pid(), ?3, '{{}}'
        FROM free
        ON CONFLICT (identity) DO UPDATE
            SET condition = 'running', heard_at = clock_timestamp(), backend = pg_backend_pid()
        RETURNING id
    )
    INSERT INTO commits SELECT id, 0 FROM joined
    ON CONFLICT (agent) DO UPDATE SET number = commits.number RETURNING agent, number
"""
_END_BACKEND = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity JOIN agents ON backend = pid
    WHERE pid <> pg_backend_pid() AND datname = current_database() AND usename = current_user
        AND backend_start <= heard_at AND
"""
_END_WRITERS = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND classid = {schema.OWNER_CLASS} AND objid::bigint = ?
        AND datname = current_database() AND usename = current_user
"""
_BEAT = """
    UPDATE agents SET heard_at = clock_timestamp(), state = ?, peers = ?
    WHERE id = ? AND condition = 'running' AND backend = pg_backend_pid()
    RETURNING extract(epoch FROM clock_timestamp())::float8, (SELECT version FROM format)
"""
# A sign of life is from the future if the server's clock was set back since.
_MARK_LOST = """
    UPDATE agents SET condition = 'lost'
    WHERE condition = 'running' AND abs(extract(epoch FROM clock_timestamp() - heard_at)) > ?
    RETURNING name, identity
"""
_FREE_LEASES = """
    UPDATE transfers SET agent = NULL WHERE id IN (
        SELECT id FROM transfers WHERE agent IN (SELECT id FROM agents WHERE condition <> 'running')
        FOR UPDATE SKIP LOCKED
    ) RETURNING 1
"""


class News(Struct, omit_defaults=True):
    """What one agent tells the others. A receiver ignores members that it does not know."""

    hops: list[str] = []  # that may have work
    everything: bool = False  # any hop may
    contacts: bool = False  # the table has changed
    recalled: list[int] = []
    silence: tuple[list[int], bool] | None = None  # P_Mul nodes, and whether they are now silent


class Session:
    """`describe` gives the agent's state as JSON, and its peers."""

    def __init__(
        self,
        config: Config,
        server: Server,
        describe: Callable[[], tuple[str, list[str]]],
        on_news: Callable[[News], None],
    ) -> None:
        self._server, self._describe, self._on_news = server, describe, on_news
        self._name = f"{socket.gethostname()}:{config.gateway.state_dir}"
        self._identity = f"{self._name} {_own_token(config)}"
        self.key = _key_of(self._identity)
        self._control, self._listener = Connection(server), Connection(server)
        self._turn = asyncio.Lock()
        self._locks: set[tuple[int, int]] = set()
        self._renewed_at, self._backend = 0.0, 0
        self.agent: int | None = None  # our number, from the first time that we joined
        self.joins = 0
        self.fault = "the queue's database has not been reached yet"

    @property
    def is_live(self) -> bool:
        """False well before another agent could take us for lost, even if we were frozen until now."""
        return not self.fault and time.monotonic() < self._renewed_at + LEASE_SECONDS * 0.75

    async def join(self) -> int:
        """Gives the number of our last commit."""
        await self._listener.query(f"LISTEN {_CHANNEL}", (), _ANSWER_SECONDS)
        async with self._turn:
            await self._control.open()
            await self._query(f"{_END_BACKEND} identity = ?", self._identity)  # it may still have our locks
            await self._query(f"DELETE FROM agents WHERE {FORGOTTEN}")
            try:
                joined = await self._query(_JOIN, self._identity, self._name, self._describe()[0])
            except InDoubt:
                raise Unavailable(COMMIT_HANGS) from None
            if not joined:
                raise Unavailable(f"the queue's database has {schema.MOST_AGENTS} agents already")
            # Nothing else that this connection writes needs to outlast a crash, or to wait for a standby.
            await self._query("SET synchronous_commit = off")
            [(self._backend,)] = await self._query("SELECT pg_backend_pid()")
        self.agent, last_commit = joined[0]
        self.joins += 1
        return int(last_commit)

    async def run(self) -> None:
        """Raises Unavailable when the session is over."""
        listening = asyncio.create_task(self._listen())
        # After the server was away everybody is overdue, so each gets its time to come back.
        judge_from = time.monotonic() + LEASE_SECONDS
        try:
            while not listening.done():
                if time.monotonic() > self._renewed_at + LEASE_SECONDS:
                    judge_from = time.monotonic() + LEASE_SECONDS
                await self.renew()
                if time.monotonic() > judge_from:
                    await self._free_the_lost()
                await asyncio.wait([listening], timeout=_BEAT_SECONDS)
            listening.result()
        finally:
            self._listener.abort()
            await asyncio.gather(listening, return_exceptions=True)

    async def renew(self) -> None:
        asked_at, before = time.monotonic(), time.time()
        if not (answer := await self.query(_BEAT, *self._describe(), self.agent)):
            raise Unavailable("the other agents have taken this one for lost")
        [(server_time, version)] = answer
        if version > len(schema.STEPS):
            raise Unavailable(schema.too_new(version))
        if (skew := max(before - server_time, server_time - time.time())) > _MOST_SKEW:
            raise Unavailable(f"this host's clock differs from that of the queue's database by {skew:.0f} s")
        self._renewed_at, self.fault = asked_at, ""

    async def _free_the_lost(self) -> None:
        for name, identity in await self.query(_MARK_LOST, LEASE_SECONDS):
            log.warning("the agent %s is lost; its mail goes to the others", name)
            await self.query(_END_WRITERS, _key_of(identity))
        await self.query(f"{_END_BACKEND} condition = 'lost'")
        if await self.query(_FREE_LEASES):
            self._on_news(everything := News(everything=True))
            await self.tell(everything)

    async def _listen(self) -> None:
        assert self._listener.driver
        try:
            async for notice in self._listener.driver.notifies():
                if notice.pid != self._backend:
                    with contextlib.suppress(msgspec.DecodeError):
                        self._on_news(msgspec.json.decode(notice.payload, type=News))
        except psycopg.Error as error:
            raise self._server.unavailable(error) from None

    async def tell(self, news: News) -> None:
        async with self._turn:
            await self._tell(news)

    async def _tell(self, news: News) -> None:
        await self._query(f"SELECT pg_notify('{_CHANNEL}', ?)", msgspec.json.encode(news).decode())

    async def query(self, query: str, *parameters: object) -> list[Any]:
        """For what need not be durable."""
        async with self._turn:
            return await self._query(query, *parameters)

    async def _query(self, query: str, *parameters: object) -> list[Any]:
        if not self._control.is_open:  # a new connection would have none of our locks
            raise Unavailable(self.fault or "the connection to the queue's database is lost")
        return await self._control.query(query, parameters, _ANSWER_SECONDS)

    async def try_lock(self, key: tuple[int, int]) -> bool:
        """The lock ends with the session."""
        async with self._turn:
            if key in self._locks:  # the server would let us have it twice
                return False
            [(granted,)] = await self._query("SELECT pg_try_advisory_lock(?::integer, ?::integer)", *key)
            if granted:
                self._locks.add(key)
            return bool(granted)

    def holds(self, key: tuple[int, int]) -> bool:
        return key in self._locks

    async def unlock(self, key: tuple[int, int]) -> None:
        async with self._turn:
            if key in self._locks:
                self._locks.remove(key)
                with contextlib.suppress(Unavailable):
                    await self._query("SELECT pg_advisory_unlock(?::integer, ?::integer)", *key)

    def abort(self) -> None:
        self._control.abort()
        self._listener.abort()

    async def end(self, why: str) -> None:
        self.fault = why
        self.abort()
        async with self._turn:
            self._locks.clear()
            await self._control.close()
        await self._listener.close()

    async def leave(self) -> None:
        """In good order, so that the others take our mail at once."""
        with contextlib.suppress(Unavailable):
            async with self._turn:  # a sign of life in between would fail, and end the session
                await self._query("UPDATE agents SET condition = 'stopped' WHERE id = ?", self.agent)
                await self._query(_FREE_LEASES)
                await self._tell(News(everything=True))


def _key_of(identity: str) -> int:
    return zlib.crc32(identity.encode()) >> 1


def _own_token(config: Config) -> str:
    """Tells apart two hosts that have the same name, as containers may."""
    path = config.gateway.state_dir / "agent.id"
    if not (exists(path) and path.stat().st_size):
        path.touch(0o600)
        give_to_owner_of_folder(path)
        path.write_text(secrets.token_hex(8))
    return path.read_text(errors="replace").strip()
