"""Moves a stopped SQLite queue into the database.

All rows go in one transaction, which also notes that this file was moved. Only then is the file renamed. So
after an interruption, the database has all of the queue or nothing, and a second run finishes the work.
"""

import contextlib
import hashlib
import sqlite3
from pathlib import Path
from typing import Any

import psycopg
from msgspec import Struct

from x400milter.agent.queue import rows
from x400milter.agent.queue.postgresql import schema
from x400milter.agent.queue.postgresql.server import Server, without_nul
from x400milter.agent.queue.sqlite.file import (
    Lock,
    empty_queue,
    explained,
    open_for_writing,
    queue_file,
    table_names,
)
from x400milter.base.errors import Error
from x400milter.config.root import Config
from x400milter.runtime.paths import exists

# What the database may know already, from another host's queue or from agents that are running.
_MERGED = {
    "seen": "DO NOTHING",
    "peers": "DO NOTHING",
    "pmul_silent": "DO NOTHING",
    "pmul_received": "DO NOTHING",
    "pmul_finished": "DO NOTHING",
    "pmul_counters": "(node) DO UPDATE SET last = greatest(pmul_counters.last, excluded.last)",
}


class Migration(Struct, frozen=True):
    queued: int
    history: int  # messages, with the queued ones
    kept_as: Path


def _tables() -> list[str]:
    """Not as the file lists them: a restored one has another order, and ANALYZE adds a table."""
    with contextlib.closing(empty_queue(":memory:")) as new:
        return [table for table in table_names(new) if table != "contents"]


def _copy_table(source: sqlite3.Connection, target: psycopg.Connection[Any], table: str) -> None:
    wanted = {column.name for column in target.execute(f"TABLE {table} LIMIT 0".encode()).description or ()}
    names = (name for _, name, *_ in source.execute(f"PRAGMA table_info({table})"))
    columns = ", ".join(name for name in names if name in wanted)
    into = f"moved_{table}" if table in _MERGED else table
    if table in _MERGED:
        target.execute(f"CREATE TEMPORARY TABLE {into} (LIKE {table}) ON COMMIT DROP".encode())
    with target.cursor().copy(f"COPY {into} ({columns}) FROM STDIN".encode()) as copy:
        for row in source.execute(f"SELECT {columns} FROM {table}"):
            copy.write_row([without_nul(value) for value in row])
    if table in _MERGED:
        target.execute(f"INSERT INTO {table} TABLE {into} ON CONFLICT {_MERGED[table]}".encode())


def _copy_contents(source: sqlite3.Connection, target: psycopg.Connection[Any]) -> None:
    """As they are: one that is damaged keeps its checksum, and is set aside when its turn comes."""
    with target.cursor().copy("COPY contents FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types(["bigint", "integer", "bytea"])
        for row, message in source.execute("SELECT id, message FROM contents"):
            with source.blobopen("contents", "data", row, readonly=True) as blob:
                for number in range(-(-len(blob) // rows.PIECE) or 1):
                    copy.write_row((message, number, blob.read(rows.PIECE)))


def _mark_of(source: sqlite3.Connection) -> str:
    """The same for a file that no agent has used since, and for no other."""
    digest = hashlib.sha256()
    for query in (
        "SELECT min(id), max(id), count(*) FROM messages",
        "SELECT max(id), count(*) FROM events",
        "SELECT * FROM pmul_counters",
        "SELECT * FROM pmul_silent",
    ):
        digest.update(repr(source.execute(query).fetchall()).encode())
    return digest.hexdigest()


def _copy(source: sqlite3.Connection, server: Server) -> None:
    try:
        with server.connect() as target:
            schema.upgrade(target)
            with target.transaction():
                note = "INSERT INTO migrations VALUES (%s) ON CONFLICT DO NOTHING"
                if target.execute(note, (_mark_of(source),)).rowcount:
                    for table in _tables():
                        _copy_table(source, target, table)
                    _copy_contents(source, target)
            target.execute("ANALYZE messages, events, transfers, seen, names, search_terms")
    except psycopg.errors.UniqueViolation:
        raise Error("the database has some of this queue's messages already, so nothing was moved") from None
    except psycopg.Error as error:
        raise server.unavailable(error) from None


def migrate(config: Config) -> Migration | None:
    """None if it was moved before. Raises Unavailable while an agent runs with this state folder."""
    path, server = queue_file(config.gateway.state_dir), Server(config)
    kept_as = path.with_name("migrated.sqlite")
    if not exists(path):
        if exists(kept_as):
            return None
        raise Error(f"there is no SQLite queue in {path.parent}")
    with contextlib.closing(Lock(path.parent)):
        try:
            with contextlib.closing(open_for_writing(path)) as source:
                _copy(source, server)
                query = "SELECT count(DISTINCT message), (SELECT count(*) FROM messages) FROM transfers"
                queued, history = source.execute(query).fetchone()
                source.execute("PRAGMA journal_mode = DELETE")  # so that it is one file
        except sqlite3.Error as error:
            raise explained(error, path, f"cannot read {path}") from None
        path.rename(kept_as)
        path.with_name("reserve").unlink(missing_ok=True)
    return Migration(queued, history, kept_as)
