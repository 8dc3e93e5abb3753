"""One consistent view of the queue, for commands and the status page. The agent need not be running."""

import contextlib
import sqlite3
from collections import deque
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from msgspec import Struct

from x400milter.agent.queue import rows
from x400milter.agent.queue.model import Event, MessageRecord, Transfer
from x400milter.agent.queue.sqlite_file import check_pages, explained, queue_file, reading
from x400milter.base.errors import Error
from x400milter.config.root import Config


class PastEvent(Struct, frozen=True):
    id: int  # also its time
    message: int
    event: Event


class Backlog(Struct):
    """The transfers of one hop."""

    queued: int = 0
    held: int = 0
    aside: int = 0
    oldest: int | None = None  # the message's id
    due: float = 0.0  # the soonest retry of a single message
    error: str = ""  # why that one was deferred


class Snapshot:
    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db, self._path = db, path

    def check(self, *, thoroughly: bool = False) -> list[int]:
        """Raises QueueDamaged. If `thoroughly`, gives the messages whose content is damaged."""
        check_pages(self._db, self._path, indexes=thoroughly)
        damaged = []
        for message in sorted(self._ids("SELECT message FROM transfers")) if thoroughly else ():
            try:
                deque(self.content(message), 0)
            except rows.ContentDamaged:
                damaged.append(message)
        return damaged

    def message(self, message: int) -> MessageRecord:
        return rows.read_message(self._db, message)

    def content(self, message: int) -> Iterator[bytes]:
        """In pieces. After the last one, raises ContentDamaged if they are not what was stored."""
        return rows.read_content(self._db, message)

    def transfers(
        self,
        messages: Collection[int] = (),
        *,
        hop: str | None = None,
        state: str | None = None,
        first_message: int | None = None,
        last_message: int | None = None,
        most_urgent: int | None = None,
        least_urgent: int | None = None,
    ) -> list[Transfer]:
        """Those that meet every condition that is given, the oldest message first."""
        conditions = {
            "message IN (SELECT value FROM json_each(?))": str(list(messages)) if messages else None,
            "hop = ? COLLATE NOCASE": hop,
            "state = ?": state,
            "message >= ?": first_message,
            "message <= ?": last_message,
            "urgency >= ?": most_urgent,
            "urgency <= ?": least_urgent,
        }
        given = {condition: value for condition, value in conditions.items() if value is not None}
        where = f"{' AND '.join(given) or 1} ORDER BY message"
        return rows.read_transfers(self._db, where, *given.values())

    def backlogs(self) -> dict[str, Backlog]:
        backlogs: dict[str, Backlog] = {}
        query = "SELECT hop, state, count(*), min(message) FROM transfers GROUP BY hop, state"
        for hop, state, count, oldest in self._db.execute(query):
            backlog = backlogs.setdefault(hop, Backlog())
            if state in ("held", "aside"):
                setattr(backlog, state, count)
            else:
                backlog.queued += count
                backlog.oldest = min(oldest, backlog.oldest or oldest)
        # With a single min(), SQLite takes the other columns from that row.
        deferred = "state IN ('ready', 'waiting') AND last_error != ''"
        query = f"SELECT hop, min(due), last_error FROM transfers WHERE {deferred} GROUP BY hop"
        for hop, due, error in self._db.execute(query):
            backlogs[hop].due, backlogs[hop].error = due, error
        return backlogs

    def depth(self) -> tuple[int, int | None]:
        """How many messages are on their way, and the id of the oldest."""
        live = "state IN ('ready', 'waiting')"
        query = f"SELECT count(DISTINCT message), min(message) FROM transfers WHERE {live}"
        count, oldest = self._db.execute(query).fetchone()
        return count, oldest

    def silent_nodes(self) -> set[int]:
        return self._ids("SELECT node FROM pmul_silent")

    def events(self, message: int | None = None) -> list[PastEvent]:
        """Of one message or of all, in the order of time."""
        if message is None:
            return self._events("1 ORDER BY id")
        return self._events("message = ? ORDER BY id", message)

    def events_of_reports(self, subject: MessageRecord, names: Collection[str]) -> list[PastEvent]:
        reports = "SELECT id FROM messages WHERE mts_id = ? AND kind = 'report' AND id > ?"
        where = f"message IN ({reports}) AND event IN ({_marks(names)}) ORDER BY id"
        return self._events(where, subject.mts_id, subject.id, *names)

    def latest_events(self, names: Collection[str], most: int) -> list[PastEvent]:
        """Among the newest messages, so that a long history is not read through."""
        newest = "SELECT min(id) FROM (SELECT id FROM messages ORDER BY id DESC LIMIT 20000)"
        where = f"message >= ({newest}) AND event IN ({_marks(names)}) ORDER BY id DESC LIMIT ?"
        return self._events(where, *names, most)

    def find_by_identifier(self, text: str, number: int | None, most: int) -> set[int]:
        """By our id, the MTA's, a Message-ID, or an MTS identifier or its local part."""
        bare = text.removeprefix("<").removesuffix(">")
        return self._ids(
            "SELECT id FROM messages WHERE id = ?1 OR message_id IN (?2, ?3) OR mta_queue_id = ?2"
            " OR mts_id COLLATE NOCASE IN (?2, ?4) OR substr(mts_id, -length(?5)) = ?5"
            " ORDER BY id DESC LIMIT ?6",
            *(number, text, f"<{bare}>", f"[{text}]", f";{text}]", most),
        )

    def find_by_reference(self, value: str, most: int) -> set[int]:
        query = (
            "SELECT DISTINCT message FROM names WHERE value = ? COLLATE NOCASE ORDER BY message DESC LIMIT ?"
        )
        return self._ids(query, value, most)

    def references(self, message: int) -> list[tuple[str, str]]:
        query = "SELECT label, value FROM names WHERE message = ? AND label != '' ORDER BY label, value"
        return [(label, value) for label, value in self._db.execute(query, (message,))]

    def find_by_reply(self, word: str, most: int) -> set[int]:
        """By a word in the relay's reply, which names the relay's own queue ID."""
        query = "SELECT message FROM events WHERE event = 'delivered' AND instr(detail || ' ', ?)"
        return self._ids(f"{query} ORDER BY message DESC LIMIT ?", f" {word} ", most)

    def find_by_address(self, is_wanted: Callable[[str], bool], most: int) -> set[int]:
        self._db.create_function("is_wanted", 1, is_wanted, deterministic=True)
        return self._ids(
            "SELECT id FROM messages WHERE is_wanted(originator) OR is_wanted(sender) OR EXISTS"
            " (SELECT 1 FROM events WHERE message = messages.id AND is_wanted(recipient))"
            " ORDER BY id DESC LIMIT ?",
            most,
        )

    def related(self, message: int) -> set[int]:
        """The reports on a message, or the subject of a report."""
        return self._ids(
            "SELECT other.id FROM messages this JOIN messages other USING (mts_id) WHERE this.id = ?"
            " AND mts_id != '' AND (this.kind = 'report') != (other.kind = 'report') LIMIT 100",
            message,
        )

    def copy_to(self, file: Path) -> int:
        """Gives the number of queued messages."""
        try:
            with contextlib.closing(sqlite3.connect(file)) as copy:
                self._db.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, that can be read where it lies
                return int(copy.execute("SELECT count(*) FROM contents").fetchone()[0])
        except sqlite3.Error as error:
            raise explained(error, self._path, "SQLite says") from None

    def _ids(self, query: str, *parameters: object) -> set[int]:
        return {number for (number,) in self._db.execute(query, parameters)}

    def _events(self, where: str, *parameters: object) -> list[PastEvent]:
        query = f"SELECT id, message, recipient, event, detail FROM events WHERE {where}"
        found = self._db.execute(query, parameters)
        return [PastEvent(number, message, Event(*event)) for number, message, *event in found]


def _marks(values: Collection[object]) -> str:
    return ", ".join("?" * len(values))


@contextlib.contextmanager
def read_queue(config: Config, *, must_exist: bool = False) -> Iterator[Snapshot]:
    """A queue that has not been made yet reads as empty."""
    state_dir = config.gateway.state_dir
    if must_exist and not queue_file(state_dir).exists():
        raise Error(f"there is no queue in {state_dir}")
    with reading(state_dir) as db:
        yield Snapshot(db, queue_file(state_dir))
