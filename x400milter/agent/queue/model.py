"""The queue's rows as values, and the statements that the agent runs on them."""

from sqlite3 import Connection
from typing import Literal

import msgspec
from msgspec import Struct

from x400milter.agent.formats.base import Event, Summary
from x400milter.link.messages import Form

State = Literal["ready", "waiting", "held", "aside"]

_decode_recipients = msgspec.json.Decoder(dict[int, str]).decode


class MailIds(Struct, frozen=True):
    """What the mail system calls a message."""

    sender: str = ""
    message_id: str = ""
    mta_queue_id: str = ""


class Transfer(Struct, frozen=True, kw_only=True, array_like=True):
    """A row of `transfers`."""

    id: int
    message: int
    state: State = "ready"
    hop: str
    routes: str | None = None
    urgency: int
    due: float = 0.0
    expires_at: float
    attempts: int = 0
    last_error: str = ""
    recipients: dict[int, str]


class NewMessage(Struct, frozen=True):
    """A row of `messages`, with its content."""

    id: int
    origin: str
    summary: Summary
    labels: MailIds
    content: bytes


class Stored(Struct, frozen=True):
    """What is known of a message without reading its content."""

    origin: str
    form: Form
    size: int


class Changes(Struct):
    """What one step in a message's life does to the queue. It is committed whole or not at all."""

    arrivals: list[NewMessage] = []
    transfers: list[Transfer] = []  # new, or in place of the row with the same id
    finished: list[Transfer] = []
    events: list[tuple[int, int, Event]] = []  # the message, the event's id, the event
    seen: list[tuple[bytes, int]] = []
    message_ids: list[tuple[str, int]] = []

    def apply(self, db: Connection) -> None:
        for transfer in self.finished:
            db.execute("DELETE FROM transfers WHERE id = ?", (transfer.id,))
        for transfer in self.transfers:
            *columns, recipients = msgspec.structs.astuple(transfer)
            row = (*columns, msgspec.json.encode(recipients).decode())
            db.execute("REPLACE INTO transfers VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        for arrival in self.arrivals:
            _insert(
                db, arrival, keep_content=any(transfer.message == arrival.id for transfer in self.transfers)
            )
        for transfer in self.finished:
            db.execute(
                "DELETE FROM contents WHERE message = ?1"
                " AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = ?1)",
                (transfer.message,),
            )
        events = [(message, number, e.recipient, e.event, e.detail) for message, number, e in self.events]
        db.executemany("REPLACE INTO events VALUES (?, ?, ?, ?, ?)", events)
        if self.seen:
            db.executemany("REPLACE INTO seen VALUES (?, ?)", self.seen)
        if self.message_ids:
            db.executemany(
                "UPDATE messages SET message_id = ? WHERE id = ? AND message_id = ''", self.message_ids
            )


def _insert(db: Connection, arrival: NewMessage, keep_content: bool) -> None:
    summary, size = arrival.summary, len(arrival.content)
    facts = (arrival.id, arrival.origin, summary.form, summary.kind, size, summary.originator, summary.mts_id)
    db.execute(
        "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*facts, *msgspec.structs.astuple(arrival.labels)),
    )
    if keep_content:
        # Bound as a parameter, the content would be copied twice more.
        row = db.execute("INSERT INTO contents VALUES (NULL, ?, zeroblob(?))", (arrival.id, size)).lastrowid
        with db.blobopen("contents", "data", row or 0) as blob:
            blob.write(arrival.content)


def transfers(db: Connection, where: str, *parameters: object) -> list[Transfer]:
    """The transfers that an SQL condition selects. The condition is never built from input."""
    return [
        msgspec.convert((*columns, _decode_recipients(recipients)), Transfer)
        for *columns, recipients in db.execute(f"SELECT * FROM transfers WHERE {where}", parameters)
    ]


def stored(db: Connection, message: int) -> Stored:
    return Stored(*db.execute("SELECT origin, form, size FROM messages WHERE id = ?", (message,)).fetchone())


def content(db: Connection, message: int) -> bytes:
    (row,) = db.execute("SELECT id FROM contents WHERE message = ?", (message,)).fetchone()
    with db.blobopen("contents", "data", row, readonly=True) as blob:
        return blob.read()


def first_seen(db: Connection, digest: bytes) -> int | None:
    row = db.execute("SELECT message FROM seen WHERE digest = ?", (digest,)).fetchone()
    return int(row[0]) if row else None


def origin_of_subject(db: Connection, mts_id: str, originator: str) -> str | None:
    """Who handed us the message that a report is about, if we passed it on."""
    row = db.execute(
        "SELECT origin FROM messages WHERE mts_id = ? AND originator = ? COLLATE NOCASE"
        " AND EXISTS (SELECT 1 FROM events WHERE message = messages.id AND event = 'queued') ORDER BY id",
        (mts_id, originator),
    ).fetchone()
    return str(row[0]) if row else None


def last_id(db: Connection) -> int:
    newest = "SELECT max(id) AS id FROM messages UNION SELECT max(id) FROM transfers"
    return int(db.execute(f"SELECT coalesce(max(id), 0) FROM ({newest})").fetchone()[0])
