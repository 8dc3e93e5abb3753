"""The answers that are awaited from peers, such as delivery reports.

A row of `awaited` is made when a recipient is queued, and its time runs from the transfer. An answer leaves
its key in `names`. Neither changes the other, so it does not matter which commit comes first.
"""

import time

from msgspec import Struct

from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.ids import id_at, time_of
from x400milter.agent.queue.model import TRANSFERRED

_IS_NAME = "EXISTS (SELECT 1 FROM names WHERE value = {} COLLATE NOCASE AND label = '')"
# A row has one key of 32 characters, or two. No spaces here, since COLLATE is rewritten for PostgreSQL.
_ANSWERED = f"({_IS_NAME.format('substr(key,1,32)')} OR {_IS_NAME.format('substr(key,length(key)-31)')})"
_ITS_TRANSFER = (
    f"events.message = awaited.message AND events.recipient = awaited.recipient AND event = '{TRANSFERRED}'"
)
_OVERDUE = f"FROM awaited JOIN events ON {_ITS_TRANSFER} WHERE id + seconds * 1000000 < ? AND NOT {_ANSWERED}"


class Overdue(Struct, frozen=True):
    message: int
    recipient: str
    what: str
    peer: str
    due: float


def read_overdue(db: Sql, message: int | None = None) -> list[Overdue]:
    """Of one message or of all, the oldest first."""
    query = f"SELECT awaited.message, awaited.recipient, what, detail, id, seconds {_OVERDUE}"
    query += "" if message is None else f" AND awaited.message = {message:d}"
    found = db.execute(f"{query} ORDER BY id", (id_at(time.time()),))
    return [
        Overdue(message, recipient, what, detail.removeprefix("to "), time_of(sent) + seconds)
        for message, recipient, what, detail, sent, seconds in found
    ]


def count_overdue(db: Sql) -> dict[str, int]:
    """How many messages, for each peer."""
    query = f"SELECT detail, count(DISTINCT awaited.message) {_OVERDUE} GROUP BY detail"
    return {detail.removeprefix("to "): count for detail, count in db.execute(query, (id_at(time.time()),))}


def has_overdue() -> tuple[str, list[object]]:
    """A condition on the column `message`, and its parameters."""
    return f"message IN (SELECT awaited.message {_OVERDUE})", [id_at(time.time())]


def read_settled(most: int, db: Sql) -> list[tuple[int, str]]:
    """What was answered, or has left the queue without a transfer."""
    return db.execute(
        f"SELECT message, key FROM awaited WHERE {_ANSWERED}"
        " OR NOT EXISTS (SELECT 1 FROM transfers WHERE message = awaited.message)"
        f" AND NOT EXISTS (SELECT 1 FROM events WHERE {_ITS_TRANSFER}) LIMIT ?",
        (most,),
    ).fetchall()


def forget(settled: list[tuple[int, str]], db: Sql) -> None:
    db.executemany("DELETE FROM awaited WHERE message = ? AND key = ?", settled)
