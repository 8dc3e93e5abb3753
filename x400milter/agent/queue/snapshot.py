"""One consistent view of the queue, for commands and the console. No agent need be running."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator

from msgspec import Struct

from x400milter.agent.queue import archive, awaited, history, rows, search
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.model import Event, MessageRecord, Transfer
from x400milter.agent.queue.search import HistorySearch
from x400milter.agent.queue.traffic import Traffic
from x400milter.link.messages import Contact, State

_LIVE = "state IN ('ready', 'waiting')"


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


class AgentRecord(Struct, frozen=True):
    """One of the agents that share a queue, as it last described itself."""

    name: str
    running: bool
    stopped: bool  # in good order
    heard_at: float
    state: State
    is_pmul_node: bool


class Snapshot(ABC):
    _contains = staticmethod(search.by_pattern)

    def __init__(self, db: Sql) -> None:
        self._db = db

    @abstractmethod
    def content(self, message: int) -> Iterator[bytes]:
        """In pieces. After the last one, raises ContentDamaged if they are not what was stored."""

    def check(self) -> None:  # noqa: B027
        """Raises QueueDamaged. A database server looks after its own files."""

    def agents(self) -> list[AgentRecord]:
        """Empty for a queue that one agent has for itself."""
        return []

    def contacts(self) -> dict[str, Contact]:
        """How the last attempts to reach each peer went, if the agents share that."""
        return {}

    def message(self, message: int) -> MessageRecord:
        return rows.read_message(self._db, message)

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
            "hop = ? COLLATE NOCASE": hop,
            "state = ?": state,
            "message >= ?": first_message,
            "message <= ?": last_message,
            "urgency >= ?": most_urgent,
            "urgency <= ?": least_urgent,
        }
        given = {condition: value for condition, value in conditions.items() if value is not None}
        chosen = f"message IN ({', '.join(f'{message:d}' for message in messages)})" if messages else "1 = 1"
        where = f"{' AND '.join((chosen, *given))} ORDER BY message, id"
        return rows.read_transfers(self._db, where, *given.values())

    def backlogs(self) -> dict[str, Backlog]:
        backlogs: dict[str, Backlog] = {}
        query = "SELECT hop, state, count(*), min(message) FROM transfers GROUP BY hop, state ORDER BY hop"
        for hop, state, count, oldest in self._db.execute(query).fetchall():
            backlog = backlogs.setdefault(hop, Backlog())
            if state in ("held", "aside"):
                setattr(backlog, state, count)
            else:
                backlog.queued += count
                backlog.oldest = min(oldest, backlog.oldest or oldest)
        deferred = f"SELECT hop, min(due), last_error FROM transfers WHERE {_LIVE} AND last_error != ''"
        for hop, due, error in self._db.execute(f"{deferred} GROUP BY hop, last_error ORDER BY 2 DESC"):
            backlogs[hop].due, backlogs[hop].error = due, error
        return backlogs

    def depth(self) -> tuple[int, int | None]:
        """How many messages are on their way, and the id of the oldest."""
        query = f"SELECT count(DISTINCT message), min(message) FROM transfers WHERE {_LIVE}"
        count, oldest = self._db.execute(query).fetchone()
        return count, oldest

    def traffic(self) -> Traffic:
        return Traffic(self._db)

    def silent_nodes(self) -> set[int]:
        return self._ids("SELECT node FROM pmul_silent")

    def events(self, message: int | None = None) -> list[PastEvent]:
        """Of one message or of all, in the order of time."""
        if message is None:
            return self._events("1 = 1 ORDER BY id")
        return self._events("message = ? ORDER BY id", message)

    def events_of_reports(self, subject: MessageRecord, names: Collection[str]) -> list[PastEvent]:
        reports = "SELECT id FROM messages WHERE mts_id = ? COLLATE NOCASE AND kind = 'report' AND id > ?"
        where = f"message IN ({reports}) AND event IN ({_marks(names)}) ORDER BY id"
        return self._events(where, subject.mts_id, subject.id, *names)

    def latest_events(self, names: Collection[str], most: int) -> list[PastEvent]:
        """Among the newest messages, so that a long history is not read through."""
        newest = "SELECT min(id) FROM (SELECT id FROM messages ORDER BY id DESC LIMIT 20000) AS newest"
        where = f"message >= ({newest}) AND event IN ({_marks(names)}) ORDER BY id DESC LIMIT ?"
        return self._events(where, *names, most)

    def references(self, message: int) -> list[tuple[str, str]]:
        return history.read_references(message, self._db)

    def find_by_identifier(self, text: str, number: int | None, most: int) -> set[int]:
        """By our id, the MTA's, a Message-ID, or an MTS identifier."""
        bare = text.removeprefix("<").removesuffix(">")
        indexed = (
            "id = ?1",
            "message_id IN (?2, ?3) AND message_id != ''",
            "mta_queue_id = ?2 AND mta_queue_id != ''",
            "mts_id = ?2 COLLATE NOCASE",
            "mts_id = ?4 COLLATE NOCASE",
        )
        query = " UNION ".join(f"SELECT id FROM messages WHERE {condition}" for condition in indexed)
        return self._ids(f"{query} ORDER BY id DESC LIMIT ?5", number, text, f"<{bare}>", f"[{text}]", most)

    def find_by_reference(self, value: str, most: int) -> set[int]:
        query = "SELECT DISTINCT message FROM names WHERE value = ? COLLATE NOCASE"
        return self._ids(f"{query} ORDER BY message DESC LIMIT ?", value, most)

    def search(self, wanted: HistorySearch, most: int) -> list[int]:
        """The newest first."""
        return search.find(self._db, wanted, most, self._contains)

    def newest(self, first: int, last: int, most: int, *, queued: bool) -> list[int]:
        table = "transfers" if queued else "search_terms"
        query = f"SELECT DISTINCT message FROM {table} WHERE message BETWEEN ? AND ?"
        query += " ORDER BY message DESC LIMIT ?"
        return sorted(self._ids(query, first, last, most), reverse=True)

    def subject_line(self, message: int) -> str:
        return history.read_subject_line(message, self._db)

    def addresses(self, message: int) -> str:
        """All that it can be found by, as `search.bracketed` gives them."""
        found = self._db.execute("SELECT addresses FROM search_terms WHERE message = ?", (message,))
        return "".join(addresses for (addresses,) in found)

    def overdue_counts(self) -> dict[str, int]:
        return awaited.count_overdue(self._db)

    def overdue(self, message: int | None = None) -> list[awaited.Overdue]:
        return awaited.read_overdue(self._db, message)

    def is_archived(self, message: int) -> bool:
        return archive.has(message, self._db)

    def related(self, message: int) -> set[int]:
        """The reports and receipts for a message, or the subject of a report."""
        record = self.message(message)
        other_kind = f"kind {'!=' if record.kind == 'report' else '='} 'report'"
        query = f"SELECT id FROM messages WHERE mts_id = ? COLLATE NOCASE AND {other_kind} LIMIT 100"
        found = self._ids(query, record.mts_id) if record.mts_id else set()
        return found.union(self.notifications(record))

    def notifications(self, answered: MessageRecord) -> dict[int, str]:
        """The receipts and EDI notifications for a message, the oldest first, each with its label."""
        query = "SELECT message, label FROM names WHERE value = ? COLLATE NOCASE AND label != ''"
        message_id = answered.mail_ids.message_id
        return dict(self._db.execute(f"{query} ORDER BY message LIMIT 100", (message_id,)).fetchall())

    def _ids(self, query: str, *parameters: object) -> set[int]:
        return {number for (number,) in self._db.execute(query, parameters)}

    def _events(self, where: str, *parameters: object) -> list[PastEvent]:
        query = f"SELECT id, message, recipient, event, detail FROM events WHERE {where}"
        found = self._db.execute(query, parameters)
        return [PastEvent(number, message, Event(*event)) for number, message, *event in found]


def _marks(values: Collection[object]) -> str:
    return ", ".join("?" * len(values))
