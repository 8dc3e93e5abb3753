"""The agent's connections to the queue's SQLite file.

It writes through one connection. A commit waits for the disk, so it runs in a thread, and the changes that
arrive meanwhile share the next commit. Once the file is found to be damaged, nothing more is written to it.
"""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from msgspec import Struct

from x400milter.agent.queue.rows import RowDamaged
from x400milter.agent.queue.sqlite.disk import Disk
from x400milter.agent.queue.sqlite.file import (
    Lock,
    QueueDamaged,
    check_pages,
    check_transfers,
    explained,
    open_for_writing,
    queue_file,
    reading,
)
from x400milter.agent.queue.sqlite.wal import PAGE
from x400milter.base.errors import Unavailable
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.config.root import Config
from x400milter.runtime.offload import offload

log = logging.getLogger(__name__)

type Work[T] = Callable[[sqlite3.Connection], T]

_LINGER_SECONDS = 0.01
_PAGES_GIVEN_BACK = 2000  # in one commit
_SHOW_REFUSAL_SECONDS = 60.0


class _Waiting(Struct):
    change: Work[Any]
    large: bool
    then: Callable[[Any], None] | None
    done: asyncio.Future[Any]


class SqliteDatabase:
    def __init__(self, config: Config) -> None:
        self._state_dir = config.gateway.state_dir
        self._path = queue_file(self._state_dir)
        self.disk = Disk(config)
        self._lock = Lock(self._state_dir)
        try:
            self._open()
        except BaseException:
            self._lock.close()
            raise
        self._thread = ThreadPoolExecutor(1, "commit")
        self._waiting: list[_Waiting] = []
        self._committer: asyncio.Task[None] | None = None
        self._urgent = asyncio.Event()
        self._damage: QueueDamaged | None = None
        self._unwritable = ""  # why even a small commit may fail
        self._admitting = 0  # octets
        self._writes = 0
        self._writes_at_check = self._writes_at_checkpoint = -1
        self._checkpoint_due = False
        self._frames_in_log = 0  # at the last checkpoint
        self._refused = (0, 0.0)  # the size of the last message that found no room, and until when to say so

    def _open(self) -> None:
        if self.disk.free() < self.disk.margin:
            self.disk.give_up_reserve()
        try:
            self._writer = open_for_writing(self._path)
            # Half of the log's room is left for the commits that are under way when the disk fills.
            self._writer.execute(f"PRAGMA wal_autocheckpoint = {self.disk.margin // 2 // PAGE}")
            self._writer.execute(f"PRAGMA journal_size_limit = {self.disk.largest_idle_log}")
            self.reader = sqlite3.connect(self._path, isolation_level=None)
            self.reader.execute("SELECT 1 FROM transfers LIMIT 1").fetchall()  # this makes the log
        except sqlite3.Error as error:
            raise explained(error, self._path, f"cannot open {self._path}") from None
        self._inode = self._path.stat().st_ino
        self.disk.allocate()

    @property
    def can_record(self) -> bool:
        """Whether an outcome could be committed. If not, nothing may be sent."""
        return not (self._damage or self._unwritable)

    @property
    def fault(self) -> str:
        """Why mail is declined."""
        size, until = self._refused
        size = size if time.monotonic() < until else 0
        return str(self._damage or "") or self._unwritable or self.disk.shortage(size)

    def announce_stop(self) -> None:
        self._lock.announce_stop()

    async def close(self) -> None:
        if self._committer:
            await self._committer
        self._thread.shutdown()
        self.reader.close()
        self._writer.close()
        self._lock.close()

    @contextlib.contextmanager
    def room_for(self, size: int) -> Iterator[None]:
        """Around the commit of new mail. Raises Unavailable."""
        if why := str(self._damage or "") or self._unwritable or self.disk.shortage(self._admitting + size):
            if not self.fault:
                log.error("%s", why)
            self._refused = size, time.monotonic() + _SHOW_REFUSAL_SECONDS
            raise Unavailable(why)
        self._admitting += size
        try:
            yield
        finally:
            self._admitting -= size

    def note_fault(self, error: Exception, cannot: str = "the queue cannot be read") -> Exception:
        """The error to raise in place of this one."""
        if isinstance(error, sqlite3.Error):
            error = explained(error, self._path, cannot)
        elif isinstance(error, RowDamaged):
            error = QueueDamaged(self._path, str(error))
        if isinstance(error, QueueDamaged) and not self._damage:
            self._damage = error
            log.error("%s", error)
        return error

    async def check(self) -> None:
        """Called every second, so that a fault comes and goes by itself even when no mail does."""
        with contextlib.suppress(Unavailable):
            self._check_file()
            if self._unwritable:
                await self.write(_rewrite_header)
            while self.disk.is_tight() and await self.give_pages_back():
                pass
            self.disk.allocate()
            idle, self._writes_at_check = self._writes == self._writes_at_check, self._writes
            if idle and self._writes != self._writes_at_checkpoint and not self.disk.is_tight():
                await self._empty_log()

    async def _empty_log(self) -> None:
        """Move the log into the file, where a damaged octet costs one row and not all later commits.

        The write after a checkpoint starts the log anew. Truncating it would give up its room on the disk.
        """
        writes = self._writes + 3  # with these
        for change in (_change_nothing, _rewrite_header, _change_nothing):
            self._checkpoint_due = change is _change_nothing
            await self.write(change, large=True)
        if self._frames_in_log <= 1:  # else a reader held on to the log, and the next check tries again
            self._writes_at_checkpoint = writes

    async def check_pages(self) -> None:
        """Read the whole file, since damage may lie where no mail looks. Raises Unavailable."""
        if not self.disk.is_tight():  # a long read makes the log grow
            for check in (check_pages, check_transfers):
                await self.read(partial(check, path=self._path), large=True)

    async def unused(self) -> int:
        """The octets of the file that hold nothing. A long read can keep them from being given back."""
        query = "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count"
        (pages,) = await self.read(lambda db: db.execute(query).fetchone())
        self._check_file()
        return max(self._path.stat().st_size - int(pages) * PAGE, 0)

    async def give_pages_back(self) -> bool:
        """Shrink the file by some of its free pages. True if there were any."""
        spare = await self.read(lambda db: db.execute("PRAGMA freelist_count").fetchone()[0])

        def vacuum(db: sqlite3.Connection) -> None:
            # sqlite3 steps this statement once, and each step moves one page, through the log.
            for _ in range(min(spare, _PAGES_GIVEN_BACK, self.disk.margin // 4 // PAGE)):
                db.execute("PRAGMA incremental_vacuum(1)").fetchall()

        if spare:
            self._checkpoint_due = True  # which is what shortens the file
            await self.write(vacuum, large=True)
        return bool(spare)

    async def read[T](self, query: Work[T], *, large: bool = False) -> T:
        """A small read never gives way to another task, so nothing changes between it and its use."""

        def read_large() -> T:
            with reading(self._state_dir) as db:
                return query(db)

        try:
            return await offload(read_large, THREAD_THRESHOLD) if large else query(self.reader)
        except (sqlite3.Error, QueueDamaged, RowDamaged) as error:
            raise self.note_fault(error) from None

    async def write[T](
        self,
        change: Work[T],
        *,
        large: bool = False,
        urgent: bool = True,
        then: Callable[[T], None] | None = None,
    ) -> T:
        """Return once the change is on disk. It may be run twice, so it must touch only the database.

        The commit goes on if the caller is cancelled, and `then` gets its result in any case.
        A change that no mail waits for is not urgent, and lingers for one that is.
        """
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._writes += 1
        self._waiting.append(_Waiting(change, large, then, done))
        if urgent:
            self._urgent.set()
        if not self._committer:
            self._committer = asyncio.create_task(self._commit_all())
        return await done

    async def _next_group(self) -> list[_Waiting]:
        if not self._urgent.is_set():
            timer = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._urgent.set)
            await self._urgent.wait()
            timer.cancel()
        self._urgent.clear()
        group, self._waiting = self._waiting, []
        return group

    async def _commit_all(self) -> None:
        while self._waiting:
            group = await self._next_group()
            if len(group) == 1 or await self._commit(group) is not None:
                # Alone, a change that does not fit or is faulty takes no other with it.
                for waiting in group:
                    error = await self._commit([waiting])
                    if isinstance(error, Unavailable) and self.disk.free() < self.disk.margin:
                        error = await self._commit([waiting]) if self.disk.give_up_reserve() else error
                    if error:
                        self._failed(waiting, error)
        self._committer = None

    def _failed(self, waiting: _Waiting, error: Exception) -> None:
        if isinstance(error, Unavailable) and not self._damage:
            if str(error) != self._unwritable:
                log.error("%s", error)
            if not waiting.large:
                self._unwritable = str(error)
        if not waiting.done.done():
            waiting.done.set_exception(error)

    def _check_file(self) -> None:
        """SQLite would go on committing to a file that nobody could open again."""
        if self._damage:
            raise Unavailable(str(self._damage))
        try:
            status = self._path.stat()
            how = (
                "was replaced"
                if status.st_ino != self._inode
                else ""
                if status.st_size
                else "has become empty"
            )
        except OSError as error:
            how = f"cannot be found: {error.strerror}"
        if how:
            raise self.note_fault(QueueDamaged(self._path, f"the file {how}"))

    def _finish_commit(self) -> str:
        """In the thread. Says why the next commit may find no room in the log."""
        self._writer.commit()
        if self._checkpoint_due:
            self._checkpoint_due = False
            with contextlib.suppress(sqlite3.Error):  # the log keeps what could not be moved
                [(_, self._frames_in_log, _)] = self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
        # SQLite ignores a failure of its own checkpoints, so on a tight disk we make them.
        while self.disk.free() < 2 * self.disk.margin:
            try:
                self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
                break
            except sqlite3.Error as error:
                if not self.disk.give_up_reserve():
                    return f"the queue cannot be written: {error}"
        return ""

    async def _commit(self, group: list[_Waiting]) -> Exception | None:
        def apply() -> list[Any]:
            self._writer.execute("BEGIN IMMEDIATE")
            return [waiting.change(self._writer) for waiting in group]

        loop = asyncio.get_running_loop()
        try:
            self._check_file()
            # Small statements stay on the loop: in a thread, each would have to win the GIL back.
            if any(waiting.large for waiting in group):
                results = await loop.run_in_executor(self._thread, apply)
            else:
                results = apply()
            self._unwritable = await loop.run_in_executor(self._thread, self._finish_commit)
        except Exception as error:
            with contextlib.suppress(sqlite3.Error):
                self._writer.rollback()
            if isinstance(error, MemoryError):
                return Unavailable("the queue cannot be written: there is no memory")
            return self.note_fault(error, "the queue cannot be written")
        for waiting, result in zip(group, results, strict=True):
            try:
                if waiting.then:
                    waiting.then(result)
            except Exception:  # it must not keep the other callers, and all later ones, waiting
                log.exception("a step after a commit failed unexpectedly")
            if not waiting.done.done():
                waiting.done.set_result(result)
        return None


def _change_nothing(db: sqlite3.Connection) -> None:
    """For the checkpoint that follows a commit."""


def _rewrite_header(db: sqlite3.Connection) -> None:
    """A write that changes nothing, to find out whether writes work."""
    db.execute(f"PRAGMA user_version = {db.execute('PRAGMA user_version').fetchone()[0]}")
