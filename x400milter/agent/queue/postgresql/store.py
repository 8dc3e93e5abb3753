"""The store on PostgreSQL.

While the server is away, everything raises Unavailable or gives nothing, and the store keeps trying the hosts
that `queue.database` lists. Outcomes wait, with their leases, and are committed when it is back.
"""

import asyncio
import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Collection
from functools import partial

from msgspec import json
from msgspec.structs import replace

from x400milter.agent.queue import history, rows
from x400milter.agent.queue.clock import Clock
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.ids import Ids, id_at
from x400milter.agent.queue.model import MAIL, Changes, Lease, Transfer
from x400milter.agent.queue.pmul_store import PmulStore
from x400milter.agent.queue.postgresql import schema
from x400milter.agent.queue.postgresql.associations import Associations
from x400milter.agent.queue.postgresql.clock_steps import ClockSteps
from x400milter.agent.queue.postgresql.committer import Committer, Result, document_of
from x400milter.agent.queue.postgresql.connection import COMMIT_HANGS, Connection
from x400milter.agent.queue.postgresql.contacts import SharedContacts
from x400milter.agent.queue.postgresql.database import PostgresDatabase
from x400milter.agent.queue.postgresql.leases import AHEAD_SECONDS, Leases
from x400milter.agent.queue.postgresql.node_lock import SharedNode
from x400milter.agent.queue.postgresql.server import Server
from x400milter.agent.queue.postgresql.session import News, Session
from x400milter.agent.queue.postgresql.snapshot import read_content
from x400milter.agent.queue.postgresql.taken_ids import TakenIds
from x400milter.agent.queue.sqlite.file import Lock
from x400milter.agent.queue.store import BATCH, LIVE, Agent, QueueStore
from x400milter.asn1.ber import Octets
from x400milter.base.errors import Error, Unavailable
from x400milter.config.root import Config
from x400milter.runtime.spool import in_pieces, spooled
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)

_JOIN_AGAIN_SECONDS = 0.5
_GATHER_SECONDS = 3.0  # after a restart, for our engines to claim the deliveries that they still hold
_LOOK_AROUND_SECONDS = 5.0  # in case news was missed
_ADMIT_SECONDS = 30.0
_RECALL_SECONDS = 0.5
_HAND_OVER_SECONDS = 3.0
_CLOSE_SECONDS = 5.0
_MOST_HOPS_IN_NEWS = 50  # NOTIFY takes 8,000 octets
_UPLOAD_SECONDS = 3600.0  # after which the pieces of a message that was never committed are deleted
_LEFT_OVER = """
    NOT EXISTS (SELECT FROM transfers WHERE message = contents.message)
    AND NOT EXISTS (SELECT FROM archive WHERE message = contents.message)
"""
_ARCHIVE_LEFT_OVER = f"""
    INSERT INTO archive SELECT id, ?, size FROM contents JOIN messages ON id = message WHERE {_LEFT_OVER}
    ON CONFLICT DO NOTHING
"""
_DELETE_LEFT_OVER = f"""
    DELETE FROM contents WHERE {_LEFT_OVER}
    AND (message < ? OR EXISTS (SELECT FROM messages WHERE id = contents.message))
"""


class PostgresStore(QueueStore):
    database: PostgresDatabase

    def __init__(self, config: Config) -> None:
        server = Server(config)
        self.config = config
        self._lock = Lock(config.gateway.state_dir)  # so whoever had our identity before us is gone
        self._tasks = Tasks("the session with the queue's database")
        self._session = session = Session(config, server, self._describe, self._heard)
        self.database = PostgresDatabase(server, session.key, lambda: session.fault)
        self._taken = TakenIds(self.database)
        self.ids = Ids(sys.maxsize, self._taken.is_taken, step=schema.MOST_AGENTS, offset=self._own_number)
        self.pmul = PmulStore(self.database, SharedNode(session, self.database, self._tasks, self._wake_site))
        self._connections = Connection(server), Connection(server)
        self._committer = Committer(self._connections[0])
        tokens = Ids(0, lambda number: False, step=schema.MOST_AGENTS, offset=self._own_number)  # no keys
        self._leases = Leases(self._connections[1], session, tokens.next, self._freed, self._recall_here)
        self._associations = Associations(session, self._tasks, lambda hop: self.agent.wake([hop]))
        self._contacts = SharedContacts(session)
        self._news, self._clock, self._steps = News(), Clock(), ClockSteps(self._leases)
        self._contacts_changed = self._withheld = False
        self._gather_until = self._look_around_at = 0.0

    async def start(self, agent: Agent) -> None:
        """Raises Error only if the database can never serve. One that is away is waited for."""
        await super().start(agent)
        try:
            await self._join()
        except Unavailable as error:
            await self._end_session(error)
        self._tasks.start(self._stay_joined())
        self._tasks.start(self._exchange_news())

    def announce_stop(self) -> None:
        self._lock.announce_stop()

    async def close(self) -> None:
        timer = asyncio.get_running_loop().call_later(_CLOSE_SECONDS, self._abort)
        await self.pmul.close()
        await self._committer.close(_CLOSE_SECONDS)
        await self._leases.close()
        await self._session.leave()
        timer.cancel()
        self._session.fault = "the agent is stopping"
        self._abort()
        await self._tasks.finish(0)
        await self._session.end(self._session.fault)
        await self.database.close()
        self._lock.close()

    @property
    def fault(self) -> str:
        return self._session.fault or self._commit_fault

    @property
    def _commit_fault(self) -> str:
        """A lease is a commit too, and while no new mail comes it is the only one."""
        hangs = any(connection.hangs for connection in self._connections)
        return self._committer.doubt or (COMMIT_HANGS if hangs else "")

    @property
    def can_record(self) -> bool:
        self._withheld |= not (can := self._session.is_live and not self._commit_fault)
        return can

    def _own_number(self) -> int:
        if self._session.agent is None:
            raise Unavailable(self._session.fault)
        return self._session.agent

    def _describe(self) -> tuple[str, list[str]]:
        state = self.agent.state()
        own = replace(state, hops={hop: one for hop, one in state.hops.items() if hop == MAIL})
        return json.encode(replace(own, fault=self._commit_fault)).decode(), list(self.config.peer)

    async def _join(self) -> None:
        if self._session.joins and not await self.database.run(schema.format_of, regardless=True):
            log.warning("the queue's tables are gone, with any mail that they held; empty ones are made")
        await self.database.run(schema.upgrade, regardless=True)
        last_commit = await self._session.join()
        self._committer.begin(self._own_number(), last_commit)
        await self._taken.read()
        await self._session.renew()
        self._gather_until = self._gather_until or time.monotonic() + _GATHER_SECONDS
        await self._contacts.adopt(self.agent)
        self._leases.unsure = self._withheld = True

    async def _stay_joined(self) -> None:
        while True:
            try:
                if self._session.fault:
                    await asyncio.sleep(_JOIN_AGAIN_SECONDS)
                    await self._join()
                    log.info("the queue's database answers again")
                await self._session.run()
            except Error as error:
                await self._end_session(error)

    async def _end_session(self, error: Error) -> None:
        if str(error) != self._session.fault:
            log.error("%s", error)
        self._abort()  # they may wait for a server that is frozen, or is no longer the primary
        await self._session.end(str(error))

    def _abort(self) -> None:
        for part in (*self._connections, self.database, self._session):
            part.abort()

    async def _exchange_news(self) -> None:
        """A few times a second and not with each commit, since NOTIFY makes all commits take turns."""
        while True:
            await asyncio.sleep(AHEAD_SECONDS / 2)
            self._leases.release_unused()
            with contextlib.suppress(Unavailable):
                await self._now()
                await self._taken.keep_ahead()
                await self._associations.lock_again()
                self._news.contacts |= await self._contacts.publish(self.agent)
                if self._contacts_changed:
                    self._contacts_changed = False
                    await self._contacts.adopt(self.agent)
                news, self._news = self._news, News()
                if news != self._news:
                    await self._session.tell(news)
                await self._look_around()

    async def _look_around(self) -> None:
        now = time.monotonic()
        if self._leases.unsure or now > self._look_around_at:
            gathering = now < self._gather_until
            self._look_around_at = self._gather_until if gathering else now + _LOOK_AROUND_SECONDS
            self._news.everything |= await self._leases.reconcile(free_others=not gathering)
            self._withheld = True
        if self._withheld and self.can_record:
            self._withheld = False
            self._heard(News(everything=True))

    def _heard(self, news: News) -> None:
        self._contacts_changed |= news.contacts
        for transfer in news.recalled:
            self._hand_over(transfer)
        if news.silence:
            self.pmul.on_silence(*news.silence)
        if news.everything or news.hops:
            self._leases.may_have_work(hops := None if news.everything else news.hops)
            self.agent.wake(hops)

    def _wake_site(self) -> None:
        self._news.everything = True
        self._heard(News(everything=True))

    def _hand_over(self, transfer: int) -> None:
        """Our channel would lease it again before the other agent could."""

        def take_back() -> None:
            self._leases.left_to_others.discard(transfer)
            self._withheld = True

        if transfer in self._leases.tokens:
            self._leases.left_to_others.add(transfer)
            asyncio.get_running_loop().call_later(_HAND_OVER_SECONDS, take_back)
            self._recall_here(transfer)

    def _recall_here(self, transfer: int) -> None:
        self.agent.recall(transfer)

    def _freed(self, transfer: Transfer) -> None:
        if transfer.state == "ready":
            self._leases.may_have_work([transfer.hop])
            self._leases.overtake(transfer)
            if len(self._news.hops) >= _MOST_HOPS_IN_NEWS:
                self._news.everything = True
            elif transfer.hop not in self._news.hops:
                self._news.hops.append(transfer.hop)
        self.agent.freed(transfer)

    async def admit(self, changes: Changes, digests: Collection[bytes] = ()) -> dict[bytes, int]:
        committing = await self._commit(changes, digests, None, urgent=True)
        try:
            async with asyncio.timeout(_ADMIT_SECONDS):
                repeats = await committing
        except TimeoutError:  # if it is committed after all, the sender's next try is a repeat
            raise Unavailable(self.fault or "the queue's database is too slow") from None
        return (
            {bytes.fromhex(digest): first for digest, first in repeats.items()}
            if isinstance(repeats, dict)
            else {}
        )

    async def settle(self, lease: Lease, changes: Changes, *, urgent: bool = True) -> None:
        await self._now()
        if all(transfer.id != lease.id for transfer in (*changes.finished, *changes.transfers)):
            # `apply_changes` deletes the row first.
            changes = replace(changes, transfers=[*changes.transfers, lease.transfer])
        changes = self._steps.followed_in(changes, lease, self.config.queue.lifetime)
        await (await self._commit(changes, (), lease, urgent))

    async def _commit(
        self, changes: Changes, digests: Collection[bytes], lease: Lease | None, urgent: bool
    ) -> asyncio.Future[Result]:
        def committed(result: Result) -> None:
            if lease:
                self._leases.tokens.pop(lease.id, None)
            if result is None:
                self.agent.committed(changes)
                for transfer in changes.transfers:
                    self._freed(transfer)
            elif lease:
                log.warning("%s: another agent has taken it over, so our outcome is dropped", lease.queue_id)
                self._freed(lease.transfer)

        if self.fault:
            raise Unavailable(self.fault)
        new = await self._rows_of(changes)
        for message, content in new.contents:
            if len(content) > rows.PIECE:  # ahead of the commit, so that it holds up no other mail
                await self.database.write(partial(_upload, message, content), large=True)
        small = [(message, bytes(content)) for message, content in new.contents if len(content) <= rows.PIECE]
        token = (lease.id, self._leases.tokens.get(lease.id, 0)) if lease else None
        return self._committer.commit(document_of(new, digests, token), small, committed, urgent)

    async def has_work(self, hop: str) -> bool:
        return self.can_record and not self._associations.too_many(hop) and await self._leases.has_work(hop)

    async def lease(self, *hops: str, largest: int | None = None, urgency: int | None = None) -> Lease | None:
        if not self.can_record or any(map(self._associations.too_many, hops)):
            return None
        if len(hops) == 1 and largest is None and urgency is None:
            return await self._leases.next_for(hops[0])
        return await self._leases.best_of(hops, largest, urgency)

    async def lease_by_id(self, transfer: int) -> Lease | None:
        return await self._leases.by_id(transfer)

    async def _lease_where(self, where: str, parameters: tuple[object, ...], most: int) -> list[Lease]:
        return await self._leases.where(f"agent IS NULL AND {where}", parameters, most)

    async def is_leased(self, transfer: int) -> bool:
        """A row that is locked counts too, since `lease_by_id` passes over it."""
        if transfer in self._leases.tokens:
            return True
        query = "SELECT 1 FROM transfers WHERE id = ? AND (agent IS NOT NULL OR xmax <> 0)"
        return bool(await self._leases.query(query, transfer))

    def release(self, lease: Lease) -> None:
        self._leases.release([lease])

    async def recall(self, transfer: int) -> None:
        if transfer not in self._leases.tokens and await self.is_leased(transfer):
            await self._tasks.shielded(self._session.tell(News(recalled=[transfer])))
            await asyncio.sleep(_RECALL_SECONDS)

    async def reserve_association(self, hop: str, most: int) -> Callable[[], None] | None:
        return await self._associations.reserve(hop, most)

    async def peers_elsewhere(self) -> set[str]:
        query = "SELECT unnest(peers) FROM agents WHERE condition = 'running' AND id <> ?"
        return {name for (name,) in await self._rows(query, self._session.agent)}

    async def follow_renames(self, identities: dict[str, str]) -> dict[str, str]:
        if await self.database.read(history.read_identities) == identities:
            return {}
        rename = partial(history.rename_peers, identities, elsewhere=await self.peers_elsewhere())
        return await self.database.write(rename)

    async def content(self, message: int, size: int) -> Octets:
        return await self.database.read(partial(_whole_content, message, size, self.config))

    async def next_due(self) -> float:
        [(when,)] = await self._leases.query(
            "SELECT least((SELECT min(due) FROM transfers WHERE state = 'waiting' AND agent IS NULL),"
            f" (SELECT min(expires_at) FROM transfers WHERE {LIVE} AND agent IS NULL))"
        )
        return math.inf if when is None else float(when)

    async def _now(self) -> float:
        """Not before a new time has been compared with the server's: one host must not expire all mail."""
        if step := self._clock.step():
            self._steps.note(step)
            self.agent.clock_was_set(step)
            self._withheld = True
            self._session.fault = "this host's clock was set"
        if self._session.fault:
            raise Unavailable(self._session.fault)
        await self._steps.follow(self.config.queue.lifetime)
        return time.time()

    async def _update(self, where: str, parameters: tuple[object, ...], values: dict[str, object]) -> int:
        # A former holder that wakes up would undo the change, so its lease ends too.
        changed = await self._leases.query(
            f"UPDATE transfers SET {', '.join(f'{name} = ?' for name in values)}, lease = NULL WHERE id IN"
            f" (SELECT id FROM transfers WHERE agent IS NULL AND {where} LIMIT {BATCH}"
            f" FOR UPDATE SKIP LOCKED) RETURNING {rows.TRANSFER}",
            *values.values(),
            *parameters,
        )
        for row in changed:
            self._freed(rows.transfer_of(row))
        return len(changed)

    async def _reclaim_space(self) -> bool:
        """Two agents that finish a message's last transfers at once both leave its content."""

        def reclaim(db: Sql) -> None:
            if self.config.queue.archive:
                db.execute(_ARCHIVE_LEFT_OVER, (id_at(time.time()),))
            db.execute(_DELETE_LEFT_OVER, (id_at(time.time() - _UPLOAD_SECONDS),))

        await self.database.write(reclaim)
        return False


def _upload(message: int, content: Octets, db: Sql) -> None:
    for number, data in enumerate(in_pieces(content, rows.PIECE)):
        piece = (message, number, data)
        db.execute("INSERT INTO contents VALUES (?, ?, ?) ON CONFLICT DO NOTHING", piece)


def _whole_content(message: int, size: int, config: Config, db: Sql) -> Octets:
    if size > rows.PIECE:
        return spooled(read_content(db, message), config)
    query = "SELECT checksum, data FROM messages LEFT JOIN contents ON message = id WHERE id = ?"
    checksum, data = db.execute(query, (message,)).fetchone()
    return b"".join(rows.checked([data or b""], checksum))
