"""The finished messages whose content is kept. Each has a row in `archive`, and no transfer."""

from collections.abc import Iterable

from x400milter.agent.queue.database import Sql

_MOST_AT_ONCE = 500


def has(message: int, db: Sql) -> bool:
    return bool(db.execute("SELECT 1 FROM archive WHERE message = ?", (message,)).fetchall())


def read_size(db: Sql) -> int:
    return int(db.execute("SELECT coalesce(sum(size), 0) FROM archive").fetchone()[0])


def read_oldest(before: int, octets: int, db: Sql) -> dict[int, int]:
    """With their sizes: a few that were finished before that id, and no more than make up so many octets."""
    query = "SELECT message, size FROM archive WHERE finished < ? ORDER BY finished LIMIT ?"
    oldest = {}
    for message, size in db.execute(query, (before, _MOST_AT_ONCE)).fetchall():
        if octets > 0:
            oldest[message], octets = size, octets - size
    return oldest


def remove(messages: Iterable[int], db: Sql) -> None:
    for table in ("contents", "archive"):
        db.executemany(f"DELETE FROM {table} WHERE message = ?", [(message,) for message in messages])
