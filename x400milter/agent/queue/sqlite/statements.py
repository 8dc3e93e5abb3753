"""Writes new rows to SQLite, and reads a content back."""

from collections.abc import Collection, Iterator
from functools import partial
from sqlite3 import Connection

from x400milter.agent.queue import rows, search
from x400milter.agent.queue.model import DAMAGED
from x400milter.runtime.spool import in_pieces

# A message is never replaced. A transfer is, when it is deferred or held.
_INSERT = {
    table: f"{'INSERT' if table == 'messages' else 'REPLACE'} INTO {table} ({columns})"
    f" VALUES (?{', ?' * columns.count(',')})"
    for table, columns in rows.COLUMNS.items()
}
_INSERT["search_terms"] = _INSERT["search_terms"].replace("REPLACE", "INSERT") + search.MERGE
_IS_FINISHED = "NOT EXISTS (SELECT 1 FROM transfers WHERE message = ?1)"
_ARCHIVE = f"REPLACE INTO archive SELECT id, ?2, size FROM messages WHERE id = ?1 AND {_IS_FINISHED}"
_NAME_AS_MAIL = """
    UPDATE messages SET message_id = ?2, sender = iif(sender = '', ?3, sender)
    WHERE id = ?1 AND message_id = ''
"""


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
            for piece in in_pieces(content):
                blob.write(piece)
    for _, message in new.finished:
        if new.archive_at:
            db.execute(_ARCHIVE, (message, new.archive_at))
        else:
            db.execute(f"DELETE FROM contents WHERE message = ?1 AND {_IS_FINISHED}", (message,))
    for unseen in new.unseen:
        db.execute("DELETE FROM seen WHERE message = ? AND recipient IN (?, 0)", unseen)
    for named in new.mail_ids:
        db.execute(_NAME_AS_MAIL, named)
    for message in new.dismissed:
        db.execute("DELETE FROM awaited WHERE message = ?", (message,))


def read_content(db: Connection, message: int) -> Iterator[bytes]:
    """In pieces. After the last one, raises ContentDamaged if they are not what was stored."""
    query = "SELECT contents.id, checksum FROM contents JOIN messages ON messages.id = message"
    if not (found := db.execute(f"{query} WHERE message = ?", (message,)).fetchone()):
        raise rows.ContentDamaged(DAMAGED)
    with db.blobopen("contents", "data", found[0], readonly=True) as blob:
        yield from rows.checked(iter(partial(blob.read, rows.PIECE), b""), found[1])
