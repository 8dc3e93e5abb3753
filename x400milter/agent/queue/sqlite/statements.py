"""Writes new rows to SQLite, and reads a content back."""

from collections.abc import Collection, Iterator
from functools import partial
from sqlite3 import Connection

from x400milter.agent.queue import rows
from x400milter.agent.queue.model import DAMAGED

# A message is never replaced. A transfer is, when it is deferred or held.
_INSERT = {
    table: f"{'INSERT' if table == 'messages' else 'REPLACE'} INTO {table} ({columns})"
    f" VALUES (?{', ?' * columns.count(',')})"
    for table, columns in rows.COLUMNS.items()
}


def repeats(digests: Collection[bytes], db: Connection) -> dict[bytes, int]:
    query = "SELECT digest, message FROM seen WHERE digest = ?"
    return dict(row for digest in digests for row in db.execute(query, (digest,)))


def write_rows(db: Connection, new: rows.NewRows) -> None:
    for transfer, _ in new.finished:
        db.execute("DELETE FROM transfers WHERE id = ?", (transfer,))
    for table, added in new.added.items():
        if added:
            db.executemany(_INSERT[table], added)
    for message, content in new.contents:
        # Bound as a parameter, the content would be copied twice more.
        row = db.execute(
            "INSERT INTO contents VALUES (NULL, ?, zeroblob(?))", (message, len(content))
        ).lastrowid
        with db.blobopen("contents", "data", row or 0) as blob:
            blob.write(content)
    for _, message in new.finished:
        db.execute(
            "DELETE FROM contents WHERE message = ?1"
            " AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = ?1)",
            (message,),
        )
    for unseen in new.unseen:
        db.execute("DELETE FROM seen WHERE message = ? AND recipient IN (?, 0)", unseen)
    for named in new.message_ids:
        db.execute("UPDATE messages SET message_id = ? WHERE id = ? AND message_id = ''", named)


def read_content(db: Connection, message: int) -> Iterator[bytes]:
    """In pieces. After the last one, raises ContentDamaged if they are not what was stored."""
    query = "SELECT contents.id, checksum FROM contents JOIN messages ON messages.id = message"
    if not (found := db.execute(f"{query} WHERE message = ?", (message,)).fetchone()):
        raise rows.ContentDamaged(DAMAGED)
    with db.blobopen("contents", "data", found[0], readonly=True) as blob:
        yield from rows.checked(iter(partial(blob.read, rows.PIECE), b""), found[1])
