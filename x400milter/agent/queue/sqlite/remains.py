"""Opens a damaged queue for salvage, also one that SQLite would refuse or read only in part.

If the log, the first page or the schema is damaged, a copy is read. It gets all that the log holds, and the
schema of a new queue. With auto_vacuum, each table starts at the same page in every queue.
"""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from x400milter.agent.queue.sqlite.file import QueueDamaged, empty_queue, format_of
from x400milter.agent.queue.sqlite.wal import PAGE, Log
from x400milter.runtime.paths import exists

_PAGE_COUNT = slice(28, 32)  # in the file's header; with 0, SQLite goes by the file's size


def _open(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
    db.text_factory = lambda octets: octets.decode(errors="replace")
    db.execute("PRAGMA writable_schema = ON")  # this also opens a file that was cut short
    return db


def _has_its_schema(path: Path) -> bool:
    if not exists(path) or not path.stat().st_size:  # SQLite would delete the log
        return False
    try:
        with contextlib.closing(_open(path)) as db:
            format_of(db, path)
    except sqlite3.Error, QueueDamaged:
        return False
    return True


def _blank_first_page() -> bytes:
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript(f"PRAGMA page_size = {PAGE}; PRAGMA user_version = 1;")
        page = bytearray(db.serialize())
    page[_PAGE_COUNT] = bytes(4)
    return bytes(page)


def _renew_schema(copy: Path) -> None:
    with contextlib.closing(empty_queue(":memory:")) as new:
        # A queue of format 1 has other rows at the place of `peers`. The agent fills that table again.
        schema = new.execute("SELECT * FROM sqlite_schema WHERE tbl_name != 'peers'").fetchall()
    with copy.open("r+b") as file:
        file.write(_blank_first_page())
        # The new schema's own pages are added at the end, which must lie beyond each table's start.
        file.truncate(max(copy.stat().st_size, PAGE * max(root for *_, root, _ in schema)))
    with contextlib.closing(sqlite3.connect(copy)) as db:
        db.execute("PRAGMA writable_schema = ON")
        db.executemany("INSERT INTO sqlite_schema VALUES (?, ?, ?, ?, ?)", schema)
        db.commit()


@contextlib.contextmanager
def remains_of(path: Path, log: Log) -> Iterator[sqlite3.Connection]:
    """The file and its log stay as they are."""
    with contextlib.ExitStack() as stack:
        if log.damaged_at is not None or not _has_its_schema(path):
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=path.parent, prefix="salvage."))
            copy = Path(folder, path.name)
            with copy.open("wb") as file:
                with contextlib.suppress(FileNotFoundError), path.open("rb") as original:
                    shutil.copyfileobj(original, file)
                log.replay(file)
            if not _has_its_schema(copy):
                _renew_schema(copy)
            path = copy
        yield stack.enter_context(contextlib.closing(_open(path)))
