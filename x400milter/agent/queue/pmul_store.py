"""What is being sent, on disk: after a restart it goes on with the same ID, numbers and fragments."""

import time
from collections.abc import Collection, Iterator
from functools import partial
from sqlite3 import Connection

from msgspec import Struct

from x400milter.agent.queue.database import Database
from x400milter.agent.queue.pmul_journal import Journal
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.pmul.transmission import Outgoing

_YEAR_2020 = 1_577_836_800
_NEXT_NUMBER = """
    INSERT INTO pmul_counters VALUES (?1, ?2)
    ON CONFLICT DO UPDATE SET last = max(last + 1, ?2) RETURNING last
"""
_MESSAGE_IDS = -1  # the other counters are named by a node


class Transmission(Struct, frozen=True):
    outgoing: Outgoing
    transfers: dict[int, int]  # by node
    warn_at: float | None


class PmulStore:
    def __init__(self, database: Database, journal: Journal) -> None:
        self._database = database
        self._journal = journal

    def _fragment(self, message: int, number: int) -> bytes:
        query = "SELECT data FROM pmul_fragments WHERE message = ? AND number = ?"
        return bytes(self._database.reader.execute(query, (message, number)).fetchone()[0])

    async def add(
        self,
        content: bytes,
        fragment_size: int,
        priority: int,
        expiry: int,
        transfers: dict[int, int],
        warn_at: float | None,
    ) -> Transmission:
        """Commit a new message, with an ID and sequence numbers that were never used. Raises Unavailable."""
        view, starts = memoryview(content), range(0, len(content), fragment_size)
        message = 0

        def insert(db: Connection) -> None:
            nonlocal message
            # The clock keeps IDs fresh when the queue was lost, or restored from a backup.
            (count,) = db.execute(_NEXT_NUMBER, (_MESSAGE_IDS, int(time.time()) - _YEAR_2020)).fetchall()[0]
            message = count % 2**32
            db.execute(
                "INSERT INTO pmul_sending VALUES (?, ?, ?, ?, 0, ?)",
                (message, priority, expiry, len(starts), warn_at),
            )
            db.executemany(
                "INSERT INTO pmul_fragments VALUES (?, ?, ?)",
                ((message, number, view[at : at + fragment_size]) for number, at in enumerate(starts, 1)),
            )
            for node, transfer in transfers.items():
                (sequence,) = db.execute(_NEXT_NUMBER, (node, 1)).fetchall()[0]
                db.execute(
                    "INSERT INTO pmul_destinations VALUES (?, ?, ?, ?)",
                    (message, node, sequence % 2**32, transfer),
                )

        await self._database.write(insert, large=len(content) >= THREAD_THRESHOLD)
        return self._read(message)

    def _read(self, message: int) -> Transmission:
        db = self._database.reader
        _, priority, expiry, total, copies, warn_at = db.execute(
            "SELECT * FROM pmul_sending WHERE message = ?", (message,)
        ).fetchone()
        rows = db.execute(
            "SELECT node, sequence, transfer FROM pmul_destinations WHERE message = ?", (message,)
        ).fetchall()
        outgoing = Outgoing(
            id=message,
            priority=priority,
            expiry=expiry,
            total=total,
            fragment=partial(self._fragment, message),
            destinations={node: sequence for node, sequence, _ in rows},
            copies=copies,
        )
        return Transmission(outgoing, {node: transfer for node, _, transfer in rows}, warn_at)

    def all(self) -> Iterator[Transmission]:
        """The oldest first."""
        query = "SELECT message FROM pmul_sending ORDER BY message"
        return (self._read(message) for (message,) in self._database.reader.execute(query).fetchall())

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
