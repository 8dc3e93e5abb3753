"""Between the values of `model.py` and the rows that both databases have."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import msgspec
from msgspec import Struct

from x400milter.agent.queue import search
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.model import (
    DAMAGED,
    STATES,
    Changes,
    Lease,
    MailIds,
    MessageRecord,
    NewMessage,
    Transfer,
)
from x400milter.asn1.ber import Octets
from x400milter.base.errors import Error, Unavailable
from x400milter.base.limits import MEGABYTE
from x400milter.mixer.identifiers import short_form
from x400milter.runtime import spool
from x400milter.runtime.offload import offload

# The columns that new rows have, in the order of their tuples. The tables are written in this order too.
COLUMNS = {
    "transfers": "id, message, state, hop, routes, urgency, due, expires_at, deadline, attempts, last_error,"
    " recipients, recipients_checksum",
    "messages": "id, origin, form, kind, size, originator, mts_id, sender, message_id, mta_queue_id,"
    " checksum, delay_notice",
    "events": "message, id, recipient, event, detail",
    "seen": "digest, message, recipient",
    "names": "message, label, value",
    "search_terms": "message, subject, folded_subject, addresses, peers, identifiers, failed",
    "awaited": "message, key, recipient, what, seconds",
    "archive": "message, finished, size",
}
TRANSFER = f"transfers.{COLUMNS['transfers']}"
LEASE = f"{TRANSFER}, origin, form, size"  # from `transfers` joined with `messages`
PIECE = MEGABYTE
_LONGEST_NAME = 200

_decode_recipients = msgspec.json.Decoder(dict[int, str]).decode


class ContentDamaged(Error):
    """A message is not what was stored. The rest of the queue may be sound."""


class RowDamaged(Unavailable):
    """The tables hold what no agent would have written."""


class NewRows(Struct):
    """What `Changes` does to the tables."""

    added: dict[str, list[tuple[Any, ...]]]  # by table, with its COLUMNS
    contents: list[tuple[int, Octets]]  # for the new messages that have a transfer, or are archived
    finished: list[tuple[int, int]]  # a transfer and its message
    unseen: list[tuple[int, int]]  # a message and a recipient, as in `seen`
    mail_ids: list[tuple[int, str, str]]  # a message, its Message-ID and its sender
    dismissed: list[int]
    archive_at: int | None  # the time as an id, if finished messages are kept


def recipients_checksum(message: int, recipients: str) -> int:
    """One flipped bit in a position would give a recipient's mail to another, and nothing would show it."""
    return zlib.crc32(f"{message} {recipients}".encode())


def transfer_of(row: Sequence[Any]) -> Transfer:
    """From the columns of TRANSFER."""
    number, message, state, hop, routes, urgency, due, expires_at, deadline, attempts, error, text, crc = row
    if crc not in (recipients_checksum(message, text), None):  # format 1 has none
        raise RowDamaged("a transfer's recipients are not those that were stored")
    if state not in STATES:
        raise RowDamaged("a transfer has no known state")
    try:
        recipients = _decode_recipients(text)
    except msgspec.DecodeError, TypeError:
        raise RowDamaged("a transfer's recipients cannot be read") from None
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


def lease_of(row: Sequence[Any]) -> Lease:
    """From the columns of LEASE."""
    return Lease(transfer_of(row[:-3]), *row[-3:])


def read_transfers(db: Sql, where: str, *parameters: object) -> list[Transfer]:
    """Those that an SQL condition selects. The condition is never built from input."""
    return list(map(transfer_of, db.execute(f"SELECT {TRANSFER} FROM transfers WHERE {where}", parameters)))


def read_message(db: Sql, message: int) -> MessageRecord:
    row = db.execute(f"SELECT {COLUMNS['messages']} FROM messages WHERE id = ?", (message,)).fetchone()
    if not row:
        raise RowDamaged("a message's row is missing")
    return MessageRecord(*row[:7], mail_ids=MailIds(*row[7:10]))  # type: ignore[misc]


def checked(pieces: Iterable[bytes], stored: int | None) -> Iterator[bytes]:
    """After the last piece, raises ContentDamaged if they do not have the stored checksum."""
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
        yield piece
    if stored not in (checksum, None):  # format 1 has none
        raise ContentDamaged(DAMAGED)


def _content_checksum(content: Octets) -> int:
    """Raises Unavailable, so that a damaged spool is not stored as good."""
    checksum = 0
    for piece in spool.in_pieces(content):
        checksum = zlib.crc32(piece, checksum)
    spool.verify(content)
    return checksum


def _recipient_key(address: str) -> int:
    return zlib.crc32(address.lower().encode(errors="replace"))


def _transfer_row(t: Transfer) -> tuple[Any, ...]:
    place, times = (t.id, t.message, t.state, t.hop, t.routes, t.urgency), (t.due, t.expires_at, t.deadline)
    recipients = msgspec.json.encode(t.recipients).decode()
    return (*place, *times, t.attempts, t.last_error, recipients, recipients_checksum(t.message, recipients))


def _message_row(message: NewMessage) -> tuple[Any, ...]:
    summary, ids, size = message.summary, message.mail_ids, len(message.content)
    row = (message.id, message.origin, summary.form, summary.kind, size, summary.originator, summary.mts_id)
    notice = message.delay_notice and msgspec.json.encode(message.delay_notice).decode()
    return (*row, ids.sender, ids.message_id, ids.mta_queue_id, _content_checksum(message.content), notice)


def _name_rows(changes: Changes) -> list[tuple[Any, ...]]:
    named = [*changes.mail_ids, *((new.id, new.mail_ids) for new in changes.messages)]
    keys = [(message, ids.message_id and short_form(ids.message_id)) for message, ids in named]
    return [(message, "", key) for message, key in (*keys, *changes.answers) if key] + [
        (message, label, value[:_LONGEST_NAME]) for message, label, value in changes.references
    ]


def new_rows(changes: Changes, event_ids: Sequence[int], archive_at: int | None = None) -> NewRows:
    events, queued = zip(changes.events, event_ids, strict=True), {t.message for t in changes.transfers}
    finished = [new for new in changes.messages if new.id not in queued and new.summary.whole]
    archived = finished if archive_at else []
    kept = [new for new in changes.messages if new.id in queued] + archived
    return NewRows(
        added={
            "transfers": list(map(_transfer_row, changes.transfers)),
            "messages": list(map(_message_row, changes.messages)),
            "events": [(message, number, e.recipient, e.event, e.detail) for (message, e), number in events],
            "seen": [(digest, message, _recipient_key(address)) for digest, message, address in changes.seen],
            "names": _name_rows(changes),
            "search_terms": search.rows_for(changes),
            "awaited": [
                (message, a.key, address, a.what, a.seconds) for message, address, a in changes.awaited
            ],
            "archive": [(new.id, archive_at, len(new.content)) for new in archived],
        },
        contents=[(new.id, new.content) for new in kept],
        finished=[(transfer.id, transfer.message) for transfer in changes.finished],
        unseen=[(message, _recipient_key(address)) for message, address in changes.unseen],
        mail_ids=[(message, ids.message_id, ids.sender) for message, ids in changes.mail_ids],
        dismissed=changes.dismissed,
        archive_at=archive_at,
    )


async def rows_of(changes: Changes, next_id: Callable[[], int], archive: bool) -> NewRows:
    """The checksum of a large content is made in a thread."""
    size = sum(len(message.content) for message in changes.messages)
    event_ids = [next_id() for _ in changes.events]
    return await offload(partial(new_rows, changes, event_ids, next_id() if archive else None), size)
