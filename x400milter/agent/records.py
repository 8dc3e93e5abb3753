"""The queue and its history as an operator sees them. These fields are the commands' JSON."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import groupby
from sqlite3 import Connection

import msgspec
from msgspec import Struct

from x400milter.agent.ids import queue_id, time_of


class QueuedRecipient(Struct, frozen=True):
    address: str
    peer: str
    state: str
    attempts: int
    next_attempt: datetime | None
    last_error: str


class QueuedMessage(Struct, frozen=True):
    id: str
    received: datetime
    expires: datetime
    priority: int  # as MT-PRIORITY: higher is more urgent
    origin: str
    kind: str
    size: int
    originator: str
    mts_id: str
    sender: str
    message_id: str
    mta_queue_id: str
    recipients: list[QueuedRecipient]


class Happening(Struct, frozen=True):
    time: datetime
    id: str
    recipient: str
    event: str
    detail: str


def moment(when: float) -> datetime:
    return datetime.fromtimestamp(int(when), UTC)


def queued(db: Connection) -> Iterator[QueuedMessage]:
    found = db.execute(
        "SELECT message, expires_at, urgency, origin, kind, size, originator, mts_id, sender, message_id,"
        " mta_queue_id, hop, state, attempts, due, last_error, recipients"
        " FROM transfers JOIN messages ON messages.id = message ORDER BY message"
    )
    for message, group in groupby(found, lambda row: row[0]):
        transfers = list(group)
        recipients = [
            QueuedRecipient(address, hop, state, attempts, moment(due) if state == "waiting" else None, error)
            for *_, hop, state, attempts, due, error, addresses in transfers
            for address in msgspec.json.decode(addresses).values()
        ]
        _, expires_at, urgency, *facts = transfers[0][:11]
        times = (moment(time_of(message)), moment(expires_at))
        yield msgspec.convert(
            dict(
                zip(
                    QueuedMessage.__struct_fields__,
                    (queue_id(message), *times, 6 - urgency, *facts, recipients),
                    strict=True,
                )
            ),
            QueuedMessage,
        )


def happenings(db: Connection) -> list[Happening]:
    found = db.execute("SELECT id, message, recipient, event, detail FROM events ORDER BY id")
    return [Happening(moment(time_of(at)), queue_id(message), *rest) for at, message, *rest in found]
