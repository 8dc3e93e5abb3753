"""A snapshot of the SQLite file, which can also be checked and copied."""

import contextlib
import sqlite3
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from x400milter.agent.queue.rows import ContentDamaged, RowDamaged
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.agent.queue.sqlite.file import (
    QueueDamaged,
    check_log,
    check_pages,
    check_transfers,
    empty_queue,
    explained,
    queue_file,
    reading,
)
from x400milter.agent.queue.sqlite.statements import read_content


class FileSnapshot(Snapshot):
    _db: sqlite3.Connection

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        super().__init__(db)
        self._path = path

    def content(self, message: int) -> Iterator[bytes]:
        return read_content(self._db, message)

    def check(self, *, indexes: bool = False) -> None:
        check_log(self._path)
        check_pages(self._db, self._path, indexes=indexes)
        check_transfers(self._db, self._path)

    def damaged_messages(self) -> list[int]:
        """After a thorough check of the file, which raises QueueDamaged."""
        self.check(indexes=True)
        damaged = []
        for message in sorted(self._ids("SELECT message FROM transfers")):
            try:
                deque(self.content(message), 0)
            except ContentDamaged:
                damaged.append(message)
        return damaged

    def copy_to(self, file: Path) -> int:
        """Gives the number of queued messages."""
        try:
            with contextlib.closing(sqlite3.connect(file)) as copy:
                self._db.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, that can be read where it lies
                return int(copy.execute("SELECT count(DISTINCT message) FROM transfers").fetchone()[0])
        except sqlite3.Error as error:
            raise explained(error, self._path, "SQLite says") from None


@contextlib.contextmanager
def read_file(state_dir: Path) -> Iterator[FileSnapshot]:
    with reading(state_dir) as db:
        try:
            yield FileSnapshot(db, queue_file(state_dir))
        except RowDamaged as error:
            raise QueueDamaged(queue_file(state_dir), str(error)) from None


@contextlib.contextmanager
def read_nothing() -> Iterator[FileSnapshot]:
    """An empty queue."""
    with contextlib.closing(empty_queue(":memory:")) as db:
        yield FileSnapshot(db, Path(":memory:"))
