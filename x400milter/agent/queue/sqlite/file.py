"""Opens the queue's SQLite file: its lock, its format, and whether it is damaged."""

import contextlib
import fcntl
import functools
import logging
import os
import re
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from x400milter.agent.queue.rows import TRANSFER, RowDamaged, recipients_checksum, transfer_of
from x400milter.agent.queue.sqlite.schema import APPLICATION_ID, STEPS, TERMS_OF_FORMAT_1
from x400milter.agent.queue.sqlite.wal import Log, log_of
from x400milter.base.errors import Error, Unavailable
from x400milter.mixer.identifiers import short_form
from x400milter.runtime.paths import exists

log = logging.getLogger(__name__)

_STOPPING = 1  # as the size of the lock file, which can be set on a full disk
_SUCCESSION_SECONDS = 30.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_COMMENT_OR_SPACE = re.compile(r"--.*|\s+")


class QueueDamaged(Unavailable):
    def __init__(self, path: Path, how: str) -> None:
        advice = "stop the agent and run `x400milter queue salvage`, or restore a backup"
        super().__init__(f"the queue {path} is damaged ({how}); {advice}")


def queue_file(state_dir: Path) -> Path:
    return state_dir / "queue.sqlite"


def reserve_file(state_dir: Path) -> Path:
    return state_dir / "reserve"


def explained(error: sqlite3.Error, path: Path, cannot: str) -> Unavailable:
    code = getattr(error, "sqlite_errorcode", None)  # text that is not UTF-8 raises without one
    if (code or 0) & 0xFF in _DAMAGE or (code is None and not isinstance(error, sqlite3.ProgrammingError)):
        return QueueDamaged(path, str(error)[:100])
    return Unavailable(f"{cannot}: {error}")


def _schema(connection: sqlite3.Connection) -> frozenset[tuple[str, ...]]:
    found = connection.execute("SELECT name, type, tbl_name, sql FROM main.sqlite_schema")
    return frozenset(tuple(_COMMENT_OR_SPACE.sub("", str(value)) for value in row) for row in found)


@functools.cache
def _schema_of_format(version: int) -> frozenset[tuple[str, ...]]:
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        _upgrade(connection, 0, version)
        return _schema(connection)


def format_of(connection: sqlite3.Connection, path: Path) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if not version:
        raise QueueDamaged(path, "it has no tables")
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise Error(f"{path} is not a queue of x400milter")
    if version > len(STEPS):
        raise Error(f"{path} has format {version}, and this release reads up to {len(STEPS)}; upgrade it")
    if changed := _schema_of_format(version) - _schema(connection):  # an operator's own index does no harm
        raise QueueDamaged(path, f"the definition of {min(changed)[0]} has changed")
    return version


def check_pages(connection: sqlite3.Connection, path: Path, *, indexes: bool = False) -> None:
    """Read the whole file. With `indexes`, also compare them with their tables, which takes far longer."""
    (verdict,) = connection.execute(f"PRAGMA {'integrity' if indexes else 'quick'}_check(1)").fetchone()
    if verdict != "ok":
        raise QueueDamaged(path, verdict.splitlines()[-1])


def check_transfers(connection: sqlite3.Connection, path: Path) -> None:
    """SQLite does not check a row's values, and no query for work would select one with a damaged state."""
    try:
        for row in connection.execute(f"SELECT {TRANSFER} FROM transfers"):
            transfer_of(row)
    except RowDamaged as error:
        raise QueueDamaged(path, str(error)) from None


def check_log(path: Path) -> None:
    """Before the file is opened for writing, which would drop all that follows the damage."""
    # A log that an agent is writing may look damaged, but not twice at one place.
    if (frame := Log(path).damaged_at) is not None and Log(path).damaged_at == frame:
        raise QueueDamaged(path, f"frame {frame + 1} of its log is not what was written")


def has_log(path: Path) -> bool:
    return exists(log_of(path)) and log_of(path).stat().st_size > 0


def _has_queue(path: Path) -> bool:
    """Raises QueueDamaged if only its log does, which SQLite would replay onto a new file."""
    if has_log(path) and not exists(path):
        how = f"the file is gone, but {log_of(path).name} is left; to start with no mail, remove that too"
        raise QueueDamaged(path, how)
    return exists(path)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    if not path.stat().st_size:  # SQLite would take it for a new one, and delete its log
        raise QueueDamaged(path, "the file has become empty")
    return sqlite3.connect(
        f"{path.as_uri()}?mode={mode}", uri=True, isolation_level=None, check_same_thread=False
    )


@contextlib.contextmanager
def reading(state_dir: Path) -> Iterator[sqlite3.Connection]:
    """One consistent view of the queue, whether or not the agent runs. No file reads as an empty queue."""
    path = queue_file(state_dir)
    try:
        with contextlib.closing(
            _connect(path, "ro") if _has_queue(path) else empty_queue(":memory:")
        ) as connection:
            connection.execute("BEGIN")
            if format_of(connection, path) < len(STEPS):
                _read_as_current(connection)
            yield connection
    except sqlite3.Error as error:
        hint = "" if os.access(path, os.R_OK) else "; run this as the agent's user"
        raise explained(error, path, f"cannot read {path}{hint}") from None


def _read_as_current(connection: sqlite3.Connection) -> None:
    """Temporary views hide the tables of an older format, and give them the later columns' defaults."""
    connection.execute(f"CREATE TEMP VIEW search_terms AS {TERMS_OF_FORMAT_1}")
    with contextlib.closing(empty_queue(":memory:")) as current:
        for table in table_names(current):
            present = {name for _, name, *_ in connection.execute(f"PRAGMA main.table_info({table})")}
            columns = current.execute(f"SELECT name, dflt_value FROM pragma_table_info('{table}')").fetchall()
            if any(name not in present for name, _ in columns):
                values = ", ".join(
                    n if n in present else f"{default or 'NULL'} AS {n}" for n, default in columns
                )
                source = f"FROM main.{table}" if present else "WHERE 0"
                connection.execute(f"CREATE TEMP VIEW IF NOT EXISTS {table} AS SELECT {values} {source}")


def table_names(connection: sqlite3.Connection) -> list[str]:
    return [name for (name,) in connection.execute("SELECT name FROM sqlite_schema WHERE type = 'table'")]


class Lock:
    """One agent has the queue. Raises Unavailable if another has, unless that one is about to stop."""

    def __init__(self, state_dir: Path) -> None:
        self._descriptor = os.open(state_dir / "agent.lock", os.O_RDWR | os.O_CREAT, 0o600)
        deadline = time.monotonic() + _SUCCESSION_SECONDS
        while True:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if os.fstat(self._descriptor).st_size != _STOPPING or time.monotonic() > deadline:
                    self.close()
                    raise Unavailable(f"another agent is using the queue in {state_dir}") from None
                time.sleep(0.05)
        os.ftruncate(self._descriptor, 0)
        give_to_owner_of_folder(state_dir / "agent.lock")

    def announce_stop(self) -> None:
        """An agent that starts from now on waits for the queue, as after a kill of `serve`."""
        with contextlib.suppress(OSError):
            os.ftruncate(self._descriptor, _STOPPING)

    def close(self) -> None:
        os.close(self._descriptor)


def give_to_owner_of_folder(path: Path) -> None:
    """A command that root runs must leave no file that the agent's user cannot open."""
    if os.geteuid() == 0:
        folder = path.parent.stat()
        os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)


def _upgrade(connection: sqlite3.Connection, version: int, to: int = len(STEPS)) -> None:
    connection.create_function("crc32", 1, zlib.crc32)
    connection.create_function("recipients_checksum", 2, recipients_checksum)
    connection.create_function("short_form", 1, short_form)
    for number, step in enumerate(STEPS[version:to], version + 1):
        marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number};"
        connection.executescript(f"BEGIN; {step} {marks} COMMIT;")


def empty_queue(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None)
    connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
    _upgrade(connection, 0)
    return connection


@contextlib.contextmanager
def creating(path: Path) -> Iterator[sqlite3.Connection]:
    """A new queue, which gets its name only when it is whole. So an empty file always means damage."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.touch(0o600)  # SQLite gives its other files the same mode and owner
    give_to_owner_of_folder(draft)
    try:
        with contextlib.closing(empty_queue(draft)) as connection:
            yield connection
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


def open_for_writing(path: Path) -> sqlite3.Connection:
    """Checked, and in the newest format. The caller has the lock."""
    if not _has_queue(path):
        if exists(reserve_file(path.parent)):
            log.warning("the queue %s is gone, with any mail that it held; an empty one is made", path)
        with creating(path):
            pass
    check_log(path)
    connection = _connect(path, "rw")
    try:
        version = format_of(connection, path)
        check_pages(connection, path)
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;"
        )
        _upgrade(connection, version)
        check_transfers(connection, path)
    except BaseException:
        connection.close()
        raise
    return connection
