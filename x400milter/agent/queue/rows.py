"""Between the values of `model.py` and the rows of `schema.py`."""

import zlib
from collections.abc import Iterator, Sequence
from sqlite3 import Connection, DatabaseError
from typing import Any

import msgspec

from x400milter.agent.queue.model import DAMAGED, Changes, MailIds, MessageRecord, NewMessage, Transfer
from x400milter.base.errors import Error
from x400milter.base.limits import MEGABYTE
from x400milter.mixer.identifiers import short_form

_TRANSFER = (
    "message, state, hop, routes, urgency, due, expires_at, deadline, attempts, last_error, recipients"
)
TRANSFER = f"transfers.id, {_TRANSFER}"
_MESSAGE = "id, origin, form, kind, size, originator, mts_id, sender, message_id, mta_queue_id"
_PIECE = MEGABYTE
_LONGEST_NAME = 200

_decode_recipients = msgspec.json.Decoder(dict[int, str]).decode


class ContentDamaged(Error):
    """A message is not what was stored. The rest of the queue may be sound."""


def transfer_of(row: Sequence[Any]) -> Transfer:
    """From the columns of TRANSFER."""
    number, message, state, hop, routes, urgency, due, expires_at, deadline, attempts, error, recipients = row
    try:
        recipients = _decode_recipients(recipients)
    except (msgspec.DecodeError, TypeError):
        raise DatabaseError("a transfer's recipients cannot be read") from None
    return Transfer(
        id=number,
        message=message,
        state=state,
        hop=hop,
        routes=routes,
        urgency=urgency,
        due=due,
        expires_at=expires_at,
        deadline=deadline,
        attempts=attempts,
        last_error=error,
        recipients=recipients,
    )


def read_transfers(db: Connection, where: str, *parameters: object) -> list[Transfer]:
    """Those that an SQL condition selects. The condition is never built from input."""
    return list(map(transfer_of, db.execute(f"SELECT {TRANSFER} FROM transfers WHERE {where}", parameters)))


def read_message(db: Connection, message: int) -> MessageRecord:
    row = db.execute(f"SELECT {_MESSAGE} FROM messages WHERE id = ?", (message,)).fetchone()
    if not row:
        raise DatabaseError("a message's row is missing")
    return MessageRecord(*row[:7], mail_ids=MailIds(*row[7:]))  # type: ignore[misc]


def read_content(db: Connection, message: int) -> Iterator[bytes]:
    """In pieces. After the last one, raises ContentDamaged if they are not what was stored."""
    query = (
        "SELECT contents.id, checksum FROM contents JOIN messages ON messages.id = message WHERE message = ?"
    )
    if not (found := db.execute(query, (message,)).fetchone()):
        raise ContentDamaged(DAMAGED)
    (row, stored), checksum = found, 0
    with db.blobopen("contents", "data", row, readonly=True) as blob:
        while piece := blob.read(_PIECE):
            checksum = zlib.crc32(piece, checksum)
            yield piece
    if stored not in (checksum, None):  # format 1 has none
        raise ContentDamaged(DAMAGED)


def _recipient_key(address: str) -> int:
    return zlib.crc32(address.lower().encode(errors="replace"))


def names_in(changes: Changes) -> list[tuple[int, str, str]]:
    message_ids = [*changes.message_ids, *((new.mail_ids.message_id, new.id) for new in changes.messages)]
    shortened = [(message, "", key) for text, message in message_ids if text and (key := short_form(text))]
    return shortened + [
        (message, label, value[:_LONGEST_NAME]) for message, label, value in changes.references
    ]


def write_changes(db: Connection, changes: Changes, event_ids: Sequence[int]) -> None:
    for transfer in changes.finished:
        db.execute("DELETE FROM transfers WHERE id = ?", (transfer.id,))
    for t in changes.transfers:
        row = (t.id, t.message, t.state, t.hop, t.routes, t.urgency, t.due, t.expires_at, t.deadline)
        db.execute(
            f"REPLACE INTO transfers (id, {_TRANSFER}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*row, t.attempts, t.last_error, msgspec.json.encode(t.recipients).decode()),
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
        seen = [(digest, message, _recipient_key(address)) for digest, message, address in changes.seen]
        db.executemany("REPLACE INTO seen VALUES (?, ?, ?)", seen)
    for subject, address in changes.unseen:
        db.execute(
            "DELETE FROM seen WHERE message = ? AND recipient IN (?, 0)", (subject, _recipient_key(address))
        )
    if names := names_in(changes):
        db.executemany("INSERT OR IGNORE INTO names VALUES (?, ?, ?)", names)
    if changes.message_ids:
        db.executemany(
            "UPDATE messages SET message_id = ? WHERE id = ? AND message_id = ''", changes.message_ids
        )


def _write_message(db: Connection, message: NewMessage, keep_content: bool) -> None:
    summary, ids, size = message.summary, message.mail_ids, len(message.content)
    row = (message.id, message.origin, summary.form, summary.kind, size, summary.originator, summary.mts_id)
    db.execute(
        f"INSERT INTO messages ({_MESSAGE}, checksum) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*row, ids.sender, ids.message_id, ids.mta_queue_id, zlib.crc32(message.content)),
    )
    if keep_content:
        # Bound as a parameter, the content would be copied twice more.
        added = db.execute("INSERT INTO contents VALUES (NULL, ?, zeroblob(?))", (message.id, size))
        with db.blobopen("contents", "data", added.lastrowid or 0) as blob:
            blob.write(message.content)
