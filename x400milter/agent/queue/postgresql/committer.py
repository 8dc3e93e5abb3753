"""Commits changes in groups, each in one round trip.

Every commit has a number, which the server notes in the same transaction. If the connection breaks before the
answer, the next one reads that note, and so finds out whether the commit happened. It also uses the number
up, so that the old statement cannot arrive late.
"""

import asyncio
import re
from collections.abc import Callable, Collection
from typing import Any, Literal

import msgspec
from msgspec import Struct

from x400milter.agent.queue import rows
from x400milter.agent.queue.postgresql.connection import Connection, InDoubt
from x400milter.base.errors import Unavailable
from x400milter.runtime.tasks import Tasks

Result = Literal["lost"] | dict[str, int] | None  # see `apply_changes` in schema.py

_LINGER_SECONDS = 0.01
_ASK_AGAIN_SECONDS = 0.5
_MOST_IN_A_GROUP = 256
_NAMES = {table: columns.split(", ") for table, columns in rows.COLUMNS.items()}
_NUL = re.compile(r"(?<!\\)((?:\\\\)*)\\u0000")
_FIND_OUT = """
    UPDATE commits SET results = CASE WHEN number = ?2 THEN results END, number = ?2
    WHERE agent = ?1 RETURNING results
"""


class Change(Struct):
    document: dict[str, Any]
    contents: list[tuple[int, bytes]]
    then: Callable[[Result], None]
    done: asyncio.Future[Result]
    tries: int = 0


def document_of(
    new: rows.NewRows, digests: Collection[bytes], lease: tuple[int, int] | None
) -> dict[str, Any]:
    """One change, as `apply_changes` reads it."""
    document: dict[str, Any] = {
        table: [dict(zip(_NAMES[table], row, strict=True)) for row in added]
        for table, added in new.added.items()
        if added
    }
    for row in document.get("seen", ()):
        row["digest"] = f"\\x{row['digest'].hex()}"
    if digests:
        document["digests"] = "{" + ",".join(f"\\\\x{digest.hex()}" for digest in digests) + "}"
        document["new_ids"] = "{" + ",".join(str(row[0]) for row in new.added["messages"]) + "}"
    others = {
        "lease": lease,
        "finished": new.finished and new.finished[0][1],
        "unseen": new.unseen,
        "mail_ids": new.mail_ids and new.mail_ids[0],
        "dismissed": new.dismissed,
        "archive_at": new.archive_at,
    }
    return document | {key: value for key, value in others.items() if value}


class Committer:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._agent = self._number = 0
        self._waiting: list[Change] = []
        self._urgent = asyncio.Event()
        self._tasks = Tasks("a commit")
        self._running = False
        self.doubt = ""  # why the outcome of a commit cannot be found out yet

    def begin(self, agent: int, last_number: int) -> None:
        self._agent, self._number = agent, max(self._number, last_number)

    async def close(self, seconds: float) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, self._connection.abort)
        await self._tasks.finish(seconds + 0.1)
        timer.cancel()
        await self._connection.close()

    def commit(
        self,
        document: dict[str, Any],
        contents: list[tuple[int, bytes]],
        then: Callable[[Result], None],
        urgent: bool,
    ) -> asyncio.Future[Result]:
        """`then` gets the result even if nobody waits for it any more."""
        change = Change(document, contents, then, asyncio.get_running_loop().create_future())
        self._waiting.append(change)
        if urgent:
            self._urgent.set()
        if not self._running:
            self._running = True
            self._tasks.start(self._commit_all())
        return change.done

    async def _commit_all(self) -> None:
        try:
            while self._waiting:
                if not self._urgent.is_set():
                    timer = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._urgent.set)
                    await self._urgent.wait()
                    timer.cancel()
                group, self._waiting = self._waiting[:_MOST_IN_A_GROUP], self._waiting[_MOST_IN_A_GROUP:]
                if not self._waiting:
                    self._urgent.clear()
                # New mail that nobody waits for any more has been declined, and its pieces may be gone.
                if group := [each for each in group if "lease" in each.document or not each.done.done()]:
                    await self._commit(group)
        finally:
            self._running = False

    async def _commit(self, group: list[Change]) -> None:
        try:
            results = await self._send(group)
        except Exception as error:
            if self._connection.is_open and not group[0].tries:
                # A cut, a deadlock with another agent, or one faulty change. Alone, that takes no other with
                # it.
                for change in group:
                    change.tries += 1
                    await self._commit([change])
                return
            for change in group:
                if not change.done.done():
                    change.done.set_exception(error)
            return
        for change, result in zip(group, results, strict=True):
            asyncio.get_running_loop().call_soon(change.then, result)
            if not change.done.done():
                change.done.set_result(result)

    async def _send(self, group: list[Change]) -> list[Result]:
        contents: list[bytes] = []
        for change in group:
            if change.contents:
                places = enumerate(change.contents, len(contents) + 1)
                change.document["contents"] = [(message, place) for place, (message, _) in places]
                contents += [content for _, content in change.contents]
        text = msgspec.json.encode([change.document for change in group]).decode()
        if "\\u0000" in text:  # not as an escape, which a database in SQL_ASCII refuses
            text = _NUL.sub("\\1\ufffd", text)
        self._number += 1
        try:
            query = "SELECT apply_changes(?::integer, ?::bigint, ?::jsonb, ?::bytea[])"
            [(results,)] = await self._connection.query(query, (self._agent, self._number, text, contents))
        except InDoubt as error:
            if not (results := await self._find_out(error)):
                raise Unavailable(str(error)) from None
        decoded: list[Result] = msgspec.json.decode(results)
        return decoded

    async def _find_out(self, doubt: InDoubt) -> str | None:
        """This is a write, so its answer also waits until a standby has all that came before."""
        try:
            while True:
                try:
                    found = await self._connection.query(_FIND_OUT, (self._agent, self._number))
                    return found[0][0] if found else None
                except Unavailable:
                    self.doubt = str(doubt)
                    await asyncio.sleep(_ASK_AGAIN_SECONDS)
        finally:
            self.doubt = ""
