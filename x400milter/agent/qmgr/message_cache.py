"""Reads queued messages back."""

import asyncio
import sqlite3
from collections.abc import Callable
from typing import TypeVar

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.formats.open import open_message
from x400milter.agent.mta.router import MAIL
from x400milter.agent.queue import model
from x400milter.agent.queue.database import Database, reading
from x400milter.base.errors import Unavailable
from x400milter.base.limits import THREAD_THRESHOLD, WIDEST_LIMITS

T = TypeVar("T")

_LARGEST_KEPT = 32 * 1024
_MOST_KEPT = 512


async def sized(size: int, work: Callable[[], T]) -> T:
    """Work on content, in a thread if it would hold up other mail."""
    return await asyncio.to_thread(work) if size >= THREAD_THRESHOLD else work()


def _read(db: sqlite3.Connection, message: int, stored: model.Stored) -> StoredMessage:
    return open_message(
        stored.form, model.content(db, message), WIDEST_LIMITS, from_engine=stored.origin == MAIL
    )


class MessageCache:
    """Most messages leave moments after they came, so the newest small ones are kept decoded."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._kept: dict[int, tuple[StoredMessage, model.Stored]] = {}

    def keep(self, message: int, parcel: StoredMessage, origin: str) -> None:
        if len(parcel.content) <= _LARGEST_KEPT:
            self._kept[message] = parcel, model.Stored(origin, parcel.summary.form, len(parcel.content))
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]

    def stored(self, message: int) -> model.Stored:
        kept = self._kept.get(message)
        return kept[1] if kept else model.stored(self._database.reader, message)

    async def open(self, message: int) -> StoredMessage:
        """Raises Unavailable, or DecodeError."""
        if kept := self._kept.get(message):
            return kept[0]
        try:
            stored = model.stored(self._database.reader, message)
            if stored.size < THREAD_THRESHOLD:
                parcel = _read(self._database.reader, message, stored)
                self.keep(message, parcel, stored.origin)  # its outcome will need it again
                return parcel
        except sqlite3.Error as error:
            raise Unavailable(f"the queue cannot be read: {error}") from None

        def read_large() -> StoredMessage:
            with reading(self._database.state_dir) as db:
                return _read(db, message, stored)

        return await asyncio.to_thread(read_large)
