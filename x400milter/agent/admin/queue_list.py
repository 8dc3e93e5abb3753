"""`queue list` and `queue export`. The fields of these values are the commands' JSON."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import groupby

from msgspec import Struct
from msgspec.structs import asdict, replace

from x400milter.agent.admin import wording
from x400milter.agent.admin.address_match import AddressMatcher
from x400milter.agent.admin.export import Contents, contents_of
from x400milter.agent.queue.ids import id_at, message_of, moment_of, queue_id
from x400milter.agent.queue.model import MAIL, NORMAL, MessageRecord, Transfer
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base import human
from x400milter.config.root import Config
from x400milter.link.control import agent_contacts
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
        what = f"{wording.arrival(self.kind, self.origin)}, {human.size(self.size)}"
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
            self.state, f"queued for {wording.place(self.peer)}"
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

    messages: tuple[str, ...] = ()  # queue IDs
    peer: str | None = None
    state: str | None = None
    address: AddressMatcher | None = None  # of a recipient, or of the sender
    older_than: float | None = None
    newer_than: float | None = None
    priorities: tuple[int, int] | None = None  # the lowest and the highest


Selection = list[Transfer]

EVERYTHING = Filter()
LOCAL_MAIL = MAIL  # as `Filter.peer`


def moment(when: float) -> datetime:
    return datetime.fromtimestamp(int(when), UTC)


def message_info(record: MessageRecord) -> MessageInfo:
    return MessageInfo(
        id=queue_id(record.id),
        received=moment_of(record.id),
        origin=record.origin,
        form=record.form,
        kind=record.kind,
        size=record.size,
        originator=record.originator,
        mts_id=record.mts_id,
        sender=record.mail_ids.sender,
        message_id=record.mail_ids.message_id,
        mta_queue_id=record.mail_ids.mta_queue_id,
    )


def is_queue_id(text: str) -> bool:
    return message_of(text) is not None


def ids_beginning_with(config: Config, begun: str, queued: bool, most: int) -> list[str]:
    """The newest first."""
    length = len(queue_id(0))
    first, last = (message_of(begun.ljust(length, digit)) for digit in "0Z")
    if first is None or last is None:
        return []
    with read_queue(config) as queue:
        return list(map(queue_id, queue.newest(first, last, most, queued=queued)))


def id_of_age(seconds: float | None) -> int | None:
    return None if seconds is None else id_at(max(time.time() - seconds, 0))


def selected(queue: Snapshot, wanted: Filter) -> Iterator[Transfer]:
    """The transfers that the filter selects, each with just the recipients that it selects."""
    for transfer in queue.transfers(
        [message_of(text) or 0 for text in wanted.messages],
        hop=wanted.peer,
        state=wanted.state,
        first_message=id_of_age(wanted.newer_than),
        last_message=id_of_age(wanted.older_than),
        least_urgent=NORMAL - wanted.priorities[0] if wanted.priorities else None,
        most_urgent=NORMAL - wanted.priorities[1] if wanted.priorities else None,
    ):
        if wanted.address is None:
            yield transfer
            continue
        record = queue.message(transfer.message)
        if wanted.address.match(record.originator) or wanted.address.match(record.mail_ids.sender):
            yield transfer
        elif recipients := {p: a for p, a in transfer.recipients.items() if wanted.address.match(a)}:
            yield replace(transfer, recipients=recipients)


def selected_messages(queue: Snapshot, wanted: Filter) -> list[int]:
    return list(dict.fromkeys(transfer.message for transfer in selected(queue, wanted)))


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
    queue: Snapshot, wanted: Filter = EVERYTHING, hops: dict[str, Contact] | None = None
) -> Iterator[QueuedMessage]:
    for message, group in groupby(selected(queue, wanted), lambda transfer: transfer.message):
        transfers = list(group)
        yield QueuedMessage(
            **asdict(message_info(queue.message(message))),
            priority=NORMAL - transfers[0].urgency,
            expires=moment(min(transfer.expires_at for transfer in transfers)),
            recipients=[
                recipient for transfer in transfers for recipient in queued_recipients(transfer, hops or {})
            ],
        )


def list_queue(config: Config, wanted: Filter) -> list[QueuedMessage]:
    hops = agent_contacts(config)
    with read_queue(config) as queue:
        return list(queued(queue, wanted, queue.contacts() | hops))


def select(config: Config, wanted: Filter) -> Selection:
    with read_queue(config) as queue:
        return list(selected(queue, wanted))


@contextmanager
def export(config: Config, wanted: Filter, as_mail: bool = False) -> Iterator[Contents]:
    with read_queue(config) as queue:
        yield contents_of(queue, config, selected_messages(queue, wanted), as_mail)
