"""Copies what can still be read of a damaged SQLite queue into a new one.

Each table is read in the order of its key. At a damaged page, the reading jumps ahead until it works again,
and then goes backwards from there. A content that has lost its transfers, or fails its checksum, is set aside
for the operator. The damaged file is kept.
"""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msgspec import Struct

from x400milter.agent.queue import rows
from x400milter.agent.queue.history import OF_A_MESSAGE
from x400milter.agent.queue.model import NORMAL, UNROUTED, Changes, Transfer
from x400milter.agent.queue.pmul_store import THIS_NODE
from x400milter.agent.queue.sqlite.file import Lock, creating, has_log, queue_file, table_names
from x400milter.agent.queue.sqlite.remains import remains_of
from x400milter.agent.queue.sqlite.schema import TERMS_OF_FORMAT_1
from x400milter.agent.queue.sqlite.statements import read_content, write_rows
from x400milter.agent.queue.sqlite.wal import Log
from x400milter.base.errors import Error, Unavailable
from x400milter.runtime.paths import exists

_UNKNOWN_ORIGIN = "(salvaged)"
_DIGEST = 20  # octets in the one key that is not a number
# P_Mul sends these messages anew, and asks again for what it had partly received.
_LEFT_BEHIND = ("pmul_sending", "pmul_fragments", "pmul_destinations", "pmul_received")


class Salvage(Struct):
    kept_as: Path
    whole: int = 0  # messages that go on as they were
    set_aside: int = 0
    lost: list[int] = []  # messages that were queued, and whose content is gone
    incomplete: list[str] = []  # tables
    log_damaged: bool = False


class _Table:
    def __init__(self, db: sqlite3.Connection, name: str) -> None:
        self._db, self._name = db, name
        columns = db.execute(f"SELECT name, type FROM pragma_table_info('{name}')").fetchall()
        self.columns = [column for column, _ in columns]
        self._key, self._key_is_digest = columns[0][0], columns[0][1] == "BLOB"
        self.complete = True
        self._failed = False  # in the last reading

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Some may come twice."""
        last, end = -2, 2 ** (8 * _DIGEST if self._key_is_digest else 63) - 1
        step = 1
        while last + step <= end:
            start, self._failed = last + step, False
            found = False
            for row in self._read(">=", start, "ASC"):
                found, key = True, int.from_bytes(row[0]) if self._key_is_digest else row[0]
                last = max(last, key) if isinstance(key, int) else last
                yield row
            failed = self._failed
            if step > 1 and (found or not failed):
                yield from self._read("<", start, "DESC")
            if not failed:
                return
            last, step = (max(last, start), 1) if found else (last, step + step // 4 + 1)

    def _read(self, comparison: str, key: int, order: str) -> Iterator[tuple[Any, ...]]:
        query = f"SELECT * FROM {self._name} WHERE {self._key} {comparison} ? ORDER BY {self._key} {order}"
        value = max(key, 0).to_bytes(_DIGEST) if self._key_is_digest else key
        count = 0
        try:
            for row in self._db.execute(query, (value,)):
                count += 1
                yield row
        except sqlite3.Error, MemoryError:
            self._failed, self.complete = True, False
            # sqlite3 reads a row ahead, and drops the last good one with the bad.
            with contextlib.suppress(sqlite3.Error, MemoryError):
                yield from self._db.execute(f"{query} LIMIT 1 OFFSET {count}", (value,)).fetchall()


def _copy_tables(old: sqlite3.Connection, new: sqlite3.Connection, result: Salvage) -> None:
    present = table_names(old)
    for name in table_names(new):
        if name in present and name not in _LEFT_BEHIND:
            table = _Table(old, name)
            marks = ", ".join("?" * len(table.columns))
            new.executemany(
                f"INSERT OR IGNORE INTO {name} ({', '.join(table.columns)}) VALUES ({marks})", table.rows()
            )
            if not table.complete:
                result.incomplete.append(name)
    if "pmul_silent" in result.incomplete:  # in doubt, a radio stays silent
        new.execute("REPLACE INTO pmul_silent VALUES (?)", (THIS_NODE,))


def _nothing_was_read(new: sqlite3.Connection, result: Salvage) -> bool:
    query = "SELECT 1 FROM messages UNION ALL SELECT 1 FROM contents LIMIT 1"
    return "contents" in result.incomplete and not new.execute(query).fetchall()


def _fault_of(db: sqlite3.Connection, message: int) -> str:
    """Why a saved content cannot simply go on."""
    if db.execute(
        "INSERT OR IGNORE INTO messages (id, origin, form, kind, size, originator, mts_id, sender,"
        " message_id, mta_queue_id) SELECT message, ?,"
        " iif(substr(data, 1, 5) = CAST('MULE/' AS BLOB), 'mule', 'x400'),"
        " 'unreadable', length(data), '', '', '', '', '' FROM contents WHERE message = ?",
        (_UNKNOWN_ORIGIN, message),
    ).rowcount:
        return "salvaged without its origin; `queue retry` delivers it only to mail.domains"
    try:
        for _ in read_content(db, message):
            pass
    except rows.ContentDamaged as error:
        return str(error)
    try:
        if rows.read_transfers(db, "message = ?", message):
            return ""
    except rows.RowDamaged:
        pass
    return "salvaged without its recipients' state; `queue retry` sends it to all of them"


def _mend(db: sqlite3.Connection, result: Salvage) -> None:
    """Make the tables agree with each other again."""
    contentless = "FROM transfers WHERE message NOT IN (SELECT message FROM contents)"
    result.lost = [message for (message,) in db.execute(f"SELECT DISTINCT message {contentless}")]
    db.execute(f"DELETE {contentless}")
    db.execute("DELETE FROM archive WHERE message NOT IN (SELECT id FROM messages)")  # so it is set aside
    changes = Changes()
    for message in result.lost:
        db.execute("DELETE FROM seen WHERE message = ?", (message,))  # so that it can be sent again
        changes.record(message, "", "lost", "its content was destroyed with a part of the queue's file")
    for (message,) in db.execute(
        "SELECT message FROM contents EXCEPT SELECT message FROM archive"
    ).fetchall():
        if not (why := _fault_of(db, message)):
            result.whole += 1
            continue
        result.set_aside += 1
        db.execute("DELETE FROM transfers WHERE message = ?", (message,))
        changes.record(message, "", "set aside", why)
        changes.transfers.append(
            Transfer(
                id=message,
                message=message,
                state="aside",
                hop=UNROUTED,
                urgency=NORMAL,
                expires_at=0.0,
                last_error=why,
                recipients={0: ""},
            )
        )
    now = time.time_ns() // 1000
    write_rows(db, rows.new_rows(changes, range(now, now + len(changes.events))))
    db.execute("DELETE FROM archive WHERE message NOT IN (SELECT message FROM contents)")
    db.execute(
        f"INSERT INTO search_terms {TERMS_OF_FORMAT_1} WHERE id NOT IN (SELECT message FROM search_terms)"
    )
    for table in OF_A_MESSAGE:
        db.execute(f"DELETE FROM {table} WHERE message NOT IN (SELECT id FROM messages)")


def salvage(state_dir: Path) -> Salvage:
    """Raises Unavailable while an agent runs."""
    path = queue_file(state_dir)
    if not exists(path) and not has_log(path):
        raise Error(f"there is no queue in {state_dir}")
    result = Salvage(path.with_name(f"damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.sqlite"))
    with contextlib.closing(Lock(state_dir)):
        try:
            log = Log(path)
            result.log_damaged = log.damaged_at is not None
            with creating(path) as new:
                with remains_of(path, log) as old:
                    new.execute("BEGIN")
                    _copy_tables(old, new, result)
                if _nothing_was_read(new, result):
                    raise Error(
                        f"nothing could be read of {path}, which is left as it was; restore a backup,"
                        f" or move {path.name}* away to start with an empty queue"
                    )
                _mend(new, result)
                new.commit()
                with contextlib.suppress(FileNotFoundError):
                    result.kept_as.hardlink_to(path)  # so that the queue's name never stands empty
                for ending in ("-wal", "-shm"):
                    with contextlib.suppress(FileNotFoundError):
                        Path(f"{path}{ending}").rename(f"{result.kept_as}{ending}")
        except sqlite3.Error as error:
            raise Unavailable(f"cannot write a new queue in {state_dir}: {error}") from None
    return result
