"""The queue's SQLite file.

One agent holds a lock on it, and writes through one connection. A commit waits for the disk, so it runs in a
thread, and the changes that arrive meanwhile share the next commit.
"""

import asyncio
import contextlib
import fcntl
import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct

from x400milter.agent.queue.schema import APPLICATION_ID, STEPS
from x400milter.base.errors import Error, Unavailable
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.runtime.offload import offload

log = logging.getLogger(__name__)

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

_LINGER_SECONDS = 0.01
_LARGEST_IDLE_LOG = 32 * 1024 * 1024
_STOPPING = 1  # as the size of the lock file, which can be set on a full disk
_SUCCESSION_SECONDS = 30.0


def queue_file(state_dir: Path) -> Path:
    return state_dir / "queue.sqlite"


def _version(connection: sqlite3.Connection, path: Path) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version and connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise Error(f"{path} is not a queue of x400milter")
    if version > len(STEPS):
        raise Error(f"{path} has format {version}, and this release reads up to {len(STEPS)}; upgrade it")
    return version


@contextlib.contextmanager
def reading(state_dir: Path) -> Iterator[sqlite3.Connection]:
    """One consistent view of the queue, whether or not the agent runs. No file reads as an empty queue."""
    path = queue_file(state_dir)
    try:
        if path.exists():
            with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as connection:
                connection.execute("BEGIN")
                if (version := _version(connection, path)) == len(STEPS):
                    yield connection
                    return
                if version:
                    raise Error(f"{path} has the older format {version}; start the agent to upgrade it")
    except sqlite3.Error as error:
        hint = "" if os.access(path, os.R_OK) else "; run this as the agent's user"
        raise Unavailable(f"cannot read {path}: {error}{hint}") from None
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript("".join(STEPS))
        yield connection


def _lock(path: Path) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    deadline = time.monotonic() + _SUCCESSION_SECONDS
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if os.fstat(descriptor).st_size != _STOPPING or time.monotonic() > deadline:
                os.close(descriptor)
                raise Unavailable(f"another agent is using the queue in {path.parent}") from None
            time.sleep(0.05)
        else:
            os.ftruncate(descriptor, 0)
            return descriptor


def _open_for_writing(path: Path) -> sqlite3.Connection:
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))  # SQLite gives its other files the same mode
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    version = _version(connection, path)
    connection.executescript(f"""
        PRAGMA auto_vacuum = INCREMENTAL;
        PRAGMA journal_mode = WAL;
        PRAGMA synchronous = FULL;
        PRAGMA secure_delete = FAST;
        PRAGMA journal_size_limit = {_LARGEST_IDLE_LOG};
    """)
    for number, step in enumerate(STEPS[version:], version + 1):
        marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number};"
        connection.executescript(f"BEGIN; {step} {marks} COMMIT;")
    return connection


class _Waiting(Struct):
    change: Work[Any]
    large: bool
    then: Callable[[Any], None] | None
    done: asyncio.Future[Any]


class Database:
    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self._lock = _lock(state_dir / "agent.lock")
        try:
            self._writer = _open_for_writing(queue_file(state_dir))
            self.reader = sqlite3.connect(queue_file(state_dir), isolation_level=None)
        except sqlite3.Error as error:
            raise Unavailable(f"cannot open {queue_file(state_dir)}: {error}") from None
        self._thread = ThreadPoolExecutor(1, "commit")
        self._waiting: list[_Waiting] = []
        self._committer: asyncio.Task[None] | None = None
        self._urgent = asyncio.Event()
        self.fault = ""  # why the last commit failed

    def announce_stop(self) -> None:
        """An agent that starts from now on waits for the queue, as after a kill of `serve`."""
        with contextlib.suppress(OSError):
            os.ftruncate(self._lock, _STOPPING)

    async def close(self) -> None:
        if self._committer:
            await self._committer
        self._thread.shutdown()
        self.reader.close()
        self._writer.close()
        os.close(self._lock)

    async def read(self, query: Work[T], *, large: bool = False) -> T:
        """A small read never gives way to another task, so nothing changes between it and its use."""

        def read_large() -> T:
            with reading(self.state_dir) as db:
                return query(db)

        try:
            return await offload(read_large, THREAD_THRESHOLD) if large else query(self.reader)
        except sqlite3.Error as error:
            raise Unavailable(f"the queue cannot be read: {error}") from None

    async def write(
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
                    if error := await self._commit([waiting]):
                        log.error("%s", error)
                        if not waiting.done.done():
                            waiting.done.set_exception(error)
        self._committer = None

    async def _commit(self, group: list[_Waiting]) -> Exception | None:
        def apply() -> list[Any]:
            self._writer.execute("BEGIN IMMEDIATE")
            return [waiting.change(self._writer) for waiting in group]

        loop = asyncio.get_running_loop()
        try:
            # Small statements stay on the loop: in a thread, each would have to win the GIL back.
            if any(waiting.large for waiting in group):
                results = await loop.run_in_executor(self._thread, apply)
            else:
                results = apply()
            await loop.run_in_executor(self._thread, self._writer.commit)
        except Exception as error:
            with contextlib.suppress(sqlite3.Error):
                self._writer.rollback()
            if isinstance(error, sqlite3.Error | MemoryError):
                self.fault = f"the queue cannot be written: {error}"
                return Unavailable(self.fault)
            return error
        self.fault = ""
        for waiting, result in zip(group, results, strict=True):
            try:
                if waiting.then:
                    waiting.then(result)
            except Exception:  # it must not keep the other callers, and all later ones, waiting
                log.exception("a step after a commit failed unexpectedly")
            if not waiting.done.done():
                waiting.done.set_result(result)
        return None
