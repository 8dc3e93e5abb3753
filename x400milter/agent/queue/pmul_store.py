"""The state of the P_Mul node, so that after a restart it goes on where it was.

A message that is being sent keeps its ID, sequence numbers and fragments. One that is being received keeps
its PDUs. The plain methods write through the journal, and return before the change is on disk.
"""

import time
import zlib
from collections.abc import Callable, Collection
from typing import Protocol

from msgspec import Struct

from x400milter.agent.queue.database import Database, Sql
from x400milter.agent.queue.pmul_journal import Journal
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.pmul.receiver import Finished, Key

THIS_NODE = -1  # among the silent nodes, in place of our ID, which the configuration may change

_YEAR_2020 = 1_577_836_800
_NEXT_NUMBER = """
    INSERT INTO pmul_counters VALUES (?1, ?2)
    ON CONFLICT (node) DO UPDATE
        SET last = CASE WHEN pmul_counters.last < ?2 THEN ?2 ELSE pmul_counters.last + 1 END
    RETURNING last
"""
_MESSAGE_IDS = -1  # the other counters are named by a node
_KEEP_SILENT = "INSERT INTO pmul_silent VALUES (?) ON CONFLICT DO NOTHING"
_END_SILENCE = "DELETE FROM pmul_silent WHERE node = ?"
_KEEP_PDU = """
    INSERT INTO pmul_received VALUES (?1, ?2, ?3, ?4)
    ON CONFLICT (source, message, number) DO UPDATE SET pdu = ?4
"""
_KEEP_FINISHED = """
    INSERT INTO pmul_finished VALUES (?1, ?2, ?3, ?4, ?5)
    ON CONFLICT (source, message) DO UPDATE SET priority = ?3, expiry = ?4, confirmed = ?5
"""
_BEGUN = "SELECT 1 FROM pmul_destinations WHERE message = ? AND transfer = ?"
_THIS_MESSAGE = "WHERE source = ? AND message = ?"


class Sending(Struct, frozen=True):
    """A P_Mul message that some node has yet to acknowledge."""

    id: int
    priority: int
    expiry: int
    total: int  # fragments
    copies: int  # how often all of it has been sent
    warn_at: float | None  # when its sender is due a DSN that says "delayed"
    sequences: dict[int, int]  # by node
    transfers: dict[int, int]  # by node


def _read_sending(db: Sql, message: int) -> Sending:
    query = "SELECT priority, expiry, total, copies, warn_at FROM pmul_sending WHERE message = ?"
    priority, expiry, total, copies, warn_at = db.execute(query, (message,)).fetchone()
    query = "SELECT node, sequence, transfer FROM pmul_destinations WHERE message = ?"
    nodes = db.execute(query, (message,)).fetchall()
    sequences = {node: sequence for node, sequence, _ in nodes}
    transfers = {node: transfer for node, _, transfer in nodes}
    return Sending(message, priority, expiry, total, copies, warn_at, sequences, transfers)


class NodeLock(Protocol):
    """The right to be the P_Mul node, which one agent has at a time."""

    is_shared: bool

    @property
    def held(self) -> bool: ...

    async def take(self) -> bool: ...

    def leave(self) -> None: ...

    def fence(self) -> Callable[[Sql], None]:
        """A check for the start of a transaction, which fails once another agent has become the node."""

    async def announce_silence(self, nodes: Collection[int], silent: bool) -> None:
        """Tell the other agents, since one of them may be the node."""


class SoleNode:
    """The `NodeLock` of an agent that has the queue for itself."""

    is_shared, held = False, True

    async def take(self) -> bool:
        return True

    def leave(self) -> None:
        pass

    def fence(self) -> Callable[[Sql], None]:
        return lambda db: None

    async def announce_silence(self, nodes: Collection[int], silent: bool) -> None:
        pass


class PmulStore:
    def __init__(self, database: Database, lock: NodeLock) -> None:
        self._database, self.lock = database, lock
        self._journal = Journal(database, lock.fence())
        self.on_silence: Callable[[Collection[int], bool], None] = lambda nodes, silent: None  # set elsewhere

    async def become_node(self) -> bool:
        """False while another agent is."""
        if not self.lock.held:
            if not await self.lock.take():
                return False
            self._journal.abandon()
            self._journal = Journal(self._database, self.lock.fence())
        return True

    def leave_node(self) -> None:
        self._journal.abandon()
        self.lock.leave()

    async def close(self) -> None:
        await self._journal.close()

    async def silent_nodes(self) -> set[int]:
        return await self._database.read(
            lambda db: {n for (n,) in db.execute("SELECT node FROM pmul_silent")}
        )

    async def set_silent(self, nodes: Collection[int], silent: bool) -> None:
        change = _KEEP_SILENT if silent else _END_SILENCE
        if silent:  # at once, since the commit may wait for a standby that is down
            await self.lock.announce_silence(nodes, silent)
        await self._database.write(lambda db: db.executemany(change, [(node,) for node in nodes]))
        await self.lock.announce_silence(nodes, silent)

    def note_heard(self, node: int) -> None:
        self._journal.add(_END_SILENCE, node)

    async def add_sending(
        self,
        content: bytes,
        fragment_size: int,
        priority: int,
        expiry: int,
        transfers: dict[int, int],
        warn_at: float | None,
    ) -> Sending:
        """Commit a new message, with an ID and sequence numbers that were never used."""
        view, starts = memoryview(content), range(0, len(content), fragment_size)
        fence, tried = self.lock.fence(), list[int]()

        def insert(db: Sql) -> Sending:
            fence(db)
            if tried and db.execute(_BEGUN, (tried[-1], min(transfers.values()))).fetchall():
                return _read_sending(db, tried[-1])  # the commit went through, though its answer was lost
            # The clock keeps IDs fresh when the queue was lost, or restored from a backup.
            (count,) = db.execute(_NEXT_NUMBER, (_MESSAGE_IDS, int(time.time()) - _YEAR_2020)).fetchall()[0]
            tried.append(message := count % 2**32)
            db.execute(
                "INSERT INTO pmul_sending VALUES (?, ?, ?, ?, 0, ?)",
                (message, priority, expiry, len(starts), warn_at),
            )
            fragments = (view[at : at + fragment_size] for at in starts)
            db.executemany(
                "INSERT INTO pmul_fragments VALUES (?, ?, ?, ?)",
                ((message, number, data, zlib.crc32(data)) for number, data in enumerate(fragments, 1)),
            )
            for node, transfer in transfers.items():
                (sequence,) = db.execute(_NEXT_NUMBER, (node, 1)).fetchall()[0]
                db.execute(
                    "INSERT INTO pmul_destinations VALUES (?, ?, ?, ?)",
                    (message, node, sequence % 2**32, transfer),
                )
            return _read_sending(db, message)

        return await self._database.write(insert, large=len(content) >= THREAD_THRESHOLD)

    async def all_sending(self) -> list[Sending]:
        """The oldest first."""
        query = "SELECT message FROM pmul_sending ORDER BY message"
        return await self._database.read(
            lambda db: [_read_sending(db, message) for (message,) in db.execute(query).fetchall()]
        )

    async def fragments(self, message: int, first: int, count: int) -> dict[int, bytes]:
        """One that fails its checksum is left out, like one that is lost."""
        query = "SELECT number, data, checksum FROM pmul_fragments"
        query += " WHERE message = ? AND number BETWEEN ? AND ?"
        found = await self._database.read(
            lambda db: db.execute(query, (message, first, first + count - 1)).fetchall()
        )
        return {n: data for n, data, crc in found if isinstance(data, bytes) and zlib.crc32(data) == crc}

    def note_copies(self, message: int, copies: int) -> None:
        self._journal.add(
            "UPDATE pmul_sending SET copies = ?2 WHERE message = ?1 AND copies < ?2", message, copies
        )

    def note_warned(self, message: int) -> None:
        self._journal.add("UPDATE pmul_sending SET warn_at = NULL WHERE message = ?", message)

    def remove_nodes(self, message: int, nodes: Collection[int]) -> None:
        """The message goes with its last node."""
        for node in nodes:
            self._journal.add("DELETE FROM pmul_destinations WHERE message = ? AND node = ?", message, node)
        unwanted = "message = ?1 AND NOT EXISTS (SELECT 1 FROM pmul_destinations WHERE message = ?1)"
        self._journal.add(f"DELETE FROM pmul_sending WHERE {unwanted}", message)

    async def all_finished(self) -> dict[Key, Finished]:
        found = await self._database.read(lambda db: db.execute("SELECT * FROM pmul_finished").fetchall())
        return {
            (source, message): Finished(priority, expiry, bool(confirmed))
            for source, message, priority, expiry, confirmed in found
        }

    async def unfinished(self) -> list[Key]:
        query = "SELECT DISTINCT source, message FROM pmul_received ORDER BY source, message"
        return await self._database.read(lambda db: db.execute(query).fetchall())

    async def received_pdus(self, key: Key) -> list[bytes]:
        """Each has P_Mul's own checksum, so a damaged one does not decode, and is asked for again."""
        query = f"SELECT pdu FROM pmul_received {_THIS_MESSAGE} ORDER BY number"
        return await self._database.read(lambda db: [pdu for (pdu,) in db.execute(query, key)])

    def note_received(self, key: Key, number: int, pdu: bytes) -> bool:
        """The Address PDU has the number 0. While the disk is behind it is not kept: the sender has it."""
        if kept := not self._journal.congested:
            self._journal.add(_KEEP_PDU, *key, number, pdu)
        return kept

    def drop_received(self, key: Key) -> None:
        self._journal.add(f"DELETE FROM pmul_received {_THIS_MESSAGE}", *key)

    def note_finished(self, key: Key, state: Finished) -> None:
        self.drop_received(key)
        row = (*key, state.priority, state.expiry, int(state.confirmed))
        self._journal.add(_KEEP_FINISHED, *row)

    def forget(self, key: Key) -> None:
        self.drop_received(key)
        self._journal.add(f"DELETE FROM pmul_finished {_THIS_MESSAGE}", *key)
