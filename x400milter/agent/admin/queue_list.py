"""The queue as an operator sees it. The fields of these values are the commands' JSON."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import groupby
from sqlite3 import Connection

from msgspec import Struct
from msgspec.structs import asdict, replace

from x400milter.agent.admin.address_match import AddressMatcher
from x400milter.agent.formats.base import NORMAL
from x400milter.agent.queue import model
from x400milter.agent.queue.ids import id_at, moment_of, queue_id
from x400milter.agent.queue.model import Transfer
from x400milter.base import human
from x400milter.link.messages import Contact


class MessageInfo(Struct, frozen=True, kw_only=True):
    """What is known of a message, queued or not."""

    id: str
    received: datetime
    origin: str
    form: str
    kind: str
    size: int
    originator: str
    mts_id: str
    sender: str
    message_id: str
    mta_queue_id: str

    def title(self) -> str:
        what = f"{self.kind} from {self.origin}, {human.size(self.size)}"
        return f"{self.id}: {what}, {human.clock(self.received)}"

    def labels(self) -> list[tuple[str, str]]:
        """Those that it has."""
        labels = {
            "Sender": self.sender,
            "Originator": self.originator,
            "Message-ID": self.message_id,
            "MTA queue ID": self.mta_queue_id,
            "Report on" if self.kind == "report" else "MTS ID": self.mts_id,
        }
        return [(label, value) for label, value in labels.items() if value]


class QueuedRecipient(Struct, frozen=True):
    address: str
    peer: str
    state: str
    attempts: int
    next_attempt: datetime | None
    last_error: str

    def in_words(self) -> str:
        words = {"held": "held by the operator", "aside": "set aside"}.get(
            self.state, f"queued for {self.peer}"
        )
        if self.next_attempt:
            words += f", next attempt {human.from_now(self.next_attempt)}"
        return f"{words}: {self.last_error}" if self.last_error else words


class QueuedMessage(MessageInfo, frozen=True, kw_only=True):
    priority: int  # as MT-PRIORITY: higher is more urgent
    expires: datetime
    recipients: list[QueuedRecipient]


class Filter(Struct, frozen=True, kw_only=True):
    """Every part that is given must hold."""

    messages: tuple[int, ...] = ()
    peer: str | None = None
    state: str | None = None
    address: AddressMatcher | None = None  # of a recipient, or of the sender
    older_than: float | None = None
    newer_than: float | None = None
    priorities: tuple[int, int] | None = None  # the lowest and the highest


EVERYTHING = Filter()


def moment(when: float) -> datetime:
    return datetime.fromtimestamp(int(when), UTC)


def facts(db: Connection, message: int) -> MessageInfo:
    names = MessageInfo.__struct_fields__[2:]
    row = db.execute(f"SELECT {', '.join(names)} FROM messages WHERE id = ?", (message,)).fetchone()
    return MessageInfo(
        id=queue_id(message), received=moment_of(message), **dict(zip(names, row, strict=True))
    )


def _conditions(wanted: Filter) -> Iterator[tuple[str, object]]:
    if wanted.messages:
        yield "message IN (SELECT value FROM json_each(?))", str(list(wanted.messages))
    if wanted.peer is not None:
        yield "hop = ? COLLATE NOCASE", wanted.peer
    if wanted.state is not None:
        yield "state = ?", wanted.state
    if wanted.older_than is not None:
        yield "message <= ?", id_at(max(time.time() - wanted.older_than, 0))
    if wanted.newer_than is not None:
        yield "message >= ?", id_at(max(time.time() - wanted.newer_than, 0))
    if wanted.priorities is not None:
        yield "urgency <= ?", NORMAL - wanted.priorities[0]
        yield "urgency >= ?", NORMAL - wanted.priorities[1]


def selected(db: Connection, wanted: Filter) -> Iterator[Transfer]:
    """The transfers that the filter selects, each with just the recipients that it selects."""
    conditions = dict(_conditions(wanted))
    where = " AND ".join(conditions) or "1"
    for transfer in model.transfers(db, f"{where} ORDER BY message", *conditions.values()):
        if wanted.address is None:
            yield transfer
            continue
        about = facts(db, transfer.message)
        if wanted.address.match(about.originator) or wanted.address.match(about.sender):
            yield transfer
        elif recipients := {p: a for p, a in transfer.recipients.items() if wanted.address.match(a)}:
            yield replace(transfer, recipients=recipients)


def queued_recipients(transfer: Transfer, hops: dict[str, Contact]) -> Iterator[QueuedRecipient]:
    """A dead peer's errors and times are known only to the running agent, which gives `hops`."""
    live = transfer.state in ("ready", "waiting")
    contact = hops.get(transfer.hop, Contact()) if live else Contact()
    due = max(transfer.due, contact.retry_at)
    next_attempt = moment(due) if live and due > time.time() else None
    error = contact.last_error or transfer.last_error
    for address in transfer.recipients.values():
        yield QueuedRecipient(address, transfer.hop, transfer.state, transfer.attempts, next_attempt, error)


def queued(
    db: Connection, wanted: Filter = EVERYTHING, hops: dict[str, Contact] | None = None
) -> Iterator[QueuedMessage]:
    for message, group in groupby(selected(db, wanted), lambda transfer: transfer.message):
        transfers = list(group)
        yield QueuedMessage(
            **asdict(facts(db, message)),
            priority=NORMAL - transfers[0].urgency,
            expires=moment(min(transfer.expires_at for transfer in transfers)),
            recipients=[
                recipient for transfer in transfers for recipient in queued_recipients(transfer, hops or {})
            ],
        )
