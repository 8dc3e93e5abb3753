"""Between the values of `model.py` and the rows of `schema.py`."""

from collections.abc import Iterator, Sequence
from sqlite3 import Connection
from typing import Any

import msgspec

from x400milter.agent.queue.model import Changes, MailIds, MessageRecord, NewMessage, Transfer
from x400milter.base.limits import MEGABYTE

TRANSFER = (
    "transfers.id, message, state, hop, routes, urgency, due, expires_at, attempts, last_error, recipients"
)
_MESSAGE = "id, origin, form, kind, size, originator, mts_id, sender, message_id, mta_queue_id"
_PIECE = MEGABYTE

_decode_recipients = msgspec.json.Decoder(dict[int, str]).decode


def transfer_of(row: Sequence[Any]) -> Transfer:
    """From the columns of TRANSFER."""
    number, message, state, hop, routes, urgency, due, expires_at, attempts, last_error, recipients = row
    return Transfer(
        id=number,
        message=message,
        state=state,
        hop=hop,
        routes=routes,
        urgency=urgency,
        due=due,
        expires_at=expires_at,
        attempts=attempts,
        last_error=last_error,
        recipients=_decode_recipients(recipients),
    )


def read_message(db: Connection, message: int) -> MessageRecord:
    row = db.execute(f"SELECT {_MESSAGE} FROM messages WHERE id = ?", (message,)).fetchone()
    return MessageRecord(*row[:7], mail_ids=MailIds(*row[7:]))  # type: ignore[misc]


def read_content(db: Connection, message: int) -> Iterator[bytes]:
    """In pieces."""
    (row,) = db.execute("SELECT id FROM contents WHERE message = ?", (message,)).fetchone()
    with db.blobopen("contents", "data", row, readonly=True) as blob:
        while piece := blob.read(_PIECE):
            yield piece


def write_changes(db: Connection, changes: Changes, event_ids: Sequence[int]) -> None:
    for transfer in changes.finished:
        db.execute("DELETE FROM transfers WHERE id = ?", (transfer.id,))
    for t in changes.transfers:
        row = (t.id, t.message, t.state, t.hop, t.routes, t.urgency, t.due, t.expires_at, t.attempts)
        db.execute(
            "REPLACE INTO transfers VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*row, t.last_error, msgspec.json.encode(t.recipients).decode()),
        )
    for message in changes.messages:
        _write_message(db, message, keep_content=any(t.message == message.id for t in changes.transfers))
    for transfer in changes.finished:
        db.execute(
            "DELETE FROM contents WHERE message = ?1"
            " AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = ?1)",
            (transfer.message,),
        )
    events = zip(changes.events, event_ids, strict=True)
    db.executemany(
        "REPLACE INTO events VALUES (?, ?, ?, ?, ?)",
        [(message, number, e.recipient, e.event, e.detail) for (message, e), number in events],
    )
    if changes.seen:
        db.executemany("REPLACE INTO seen VALUES (?, ?)", changes.seen)
    if changes.message_ids:
        db.executemany(
            "UPDATE messages SET message_id = ? WHERE id = ? AND message_id = ''", changes.message_ids
        )


def _write_message(db: Connection, message: NewMessage, keep_content: bool) -> None:
    summary, ids, size = message.summary, message.mail_ids, len(message.content)
    row = (message.id, message.origin, summary.form, summary.kind, size, summary.originator, summary.mts_id)
    db.execute(
        f"INSERT INTO messages ({_MESSAGE}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*row, ids.sender, ids.message_id, ids.mta_queue_id),
    )
    if keep_content:
        # Bound as a parameter, the content would be copied twice more.
        added = db.execute("INSERT INTO contents VALUES (NULL, ?, zeroblob(?))", (message.id, size))
        with db.blobopen("contents", "data", added.lastrowid or 0) as blob:
            blob.write(message.content)
