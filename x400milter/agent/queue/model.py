"""What the queue holds, as values. The strings here are stored, and so are part of the queue's format."""

import hashlib
from typing import Literal, get_args

from msgspec import Struct

from x400milter.agent.queue.ids import queue_id
from x400milter.asn1.ber import Octets
from x400milter.link.messages import DelayNotice, Form

State = Literal["ready", "waiting", "held", "aside"]
STATES: tuple[State, ...] = get_args(State)
References = tuple[tuple[str, str], ...]  # what else a message can be tracked by: labels and values
Hops = tuple[str, ...]  # the best first

# In place of a peer's name, which cannot hold parentheses.
MAIL = "(mail)"  # as a hop, the engines; as an origin, the local mail system
UNROUTED = "(unrouted)"  # the hop of a transfer that waits for a look-up
OWN_REPORT = "(report for) "  # the origin of a report that we made is this, and then that of its subject

# The events that decide what happens later. The others are only shown.
QUEUED = "queued"  # a report on the message may go back to where it came from
TRANSFERRED = "transferred"  # that hop may report on it
NON_DELIVERY_REPORT = "non-delivery report"  # the same mail is no repeat after this
COPIED = "copied"  # we made the message for redirected recipients
DELAY_NOTICE = "delay notice"  # the sender has been told that the message waits
FAILURES = ("failed", "refused")  # a search for failures finds the message

DAMAGED = "its content is damaged: the checksum is wrong"  # why a transfer is set aside

NORMAL = 6  # MT-PRIORITY 0 on P_Mul's scale of urgency, where 0 is the most urgent (RFC 8494 3, step 6)


class Summary(Struct, frozen=True, kw_only=True):
    """What the queue needs to know of a message, whatever its form."""

    form: Form
    kind: Literal["message", "probe", "report", "unreadable"]
    originator: str = ""
    mts_id: str = ""  # for a report, that of its subject
    urgency: int = NORMAL
    not_before: float = 0.0
    not_after: float | None = None
    whole: bool = True  # or else only the start of a message that was too large


class MailIds(Struct, frozen=True):
    """What the mail system calls a message."""

    sender: str = ""
    message_id: str = ""
    mta_queue_id: str = ""


NO_MAIL_IDS = MailIds()


class NewMessage(Struct, frozen=True):
    id: int
    origin: str
    summary: Summary
    mail_ids: MailIds
    content: Octets
    delay_notice: DelayNotice | None = None


class MessageRecord(Struct, frozen=True):
    """What is known of a message without its content, also after it has left."""

    id: int
    origin: str
    form: Form
    kind: str
    size: int
    originator: str
    mts_id: str
    mail_ids: MailIds


class Transfer(Struct, frozen=True, kw_only=True):
    """The recipients of one message that share a next hop."""

    id: int
    message: int
    state: State = "ready"
    hop: str
    routes: str | None = None  # where there is a choice: all hops, the best first, with spaces between
    urgency: int
    due: float = 0.0
    expires_at: float
    deadline: float | None = None  # the latest delivery time, which `expires_at` does not pass
    attempts: int = 0
    last_error: str = ""
    recipients: dict[int, str]  # by position in the envelope

    @property
    def queue_id(self) -> str:
        return queue_id(self.message)


class Lease(Struct, frozen=True, eq=False, weakref=True):
    """The sole right to send or change a transfer, until it is settled or released."""

    transfer: Transfer
    origin: str
    form: Form
    size: int

    @property
    def id(self) -> int:
        return self.transfer.id

    @property
    def hop(self) -> str:
        return self.transfer.hop

    @property
    def queue_id(self) -> str:
        return self.transfer.queue_id


class Subject(Struct, frozen=True):
    """What the history knows of the message that a report is about."""

    origin: str
    kind: str
    messages: list[int]  # it, and our redirected copies of it
    hops: dict[str, set[str]]  # where each recipient, in lower case, has gone or may go


class Event(Struct, frozen=True):
    """A line of a message's history."""

    recipient: str
    event: str
    detail: str = ""


class SearchTerms(Struct, frozen=True, kw_only=True):
    """More by which to find a message, beside what its row, transfers and events say."""

    subject: str = ""
    addresses: tuple[str, ...] = ()
    failed: bool = False


class Awaited(Struct, frozen=True):
    """An answer that should come for a recipient, some time after the message was transferred."""

    what: str  # in words, such as "delivery report"
    key: str  # see `answer_key`; two of them joined, if either answer will do
    seconds: float


def answer_key(*parts: object) -> str:
    """The same for what is awaited and for its answer. Keys are stored."""
    return hashlib.sha256(" ".join(map(str, parts)).lower().encode(errors="replace")).hexdigest()[:32]


class Changes(Struct):
    """What one step in a message's life does to the queue. It is committed whole or not at all."""

    messages: list[NewMessage] = []
    transfers: list[Transfer] = []  # new, or in place of the one with the same id
    finished: list[Transfer] = []
    events: list[tuple[int, Event]] = []  # with the message's id
    seen: list[tuple[bytes, int, str]] = []  # a digest by which to know a repeat, its message and recipient
    unseen: list[tuple[int, str]] = []  # a message and recipient whose next arrival is no repeat
    mail_ids: list[tuple[int, MailIds]] = []  # what conversion to mail gave to a message
    terms: list[tuple[int, SearchTerms]] = []
    awaited: list[tuple[int, str, Awaited]] = []  # with the message and the recipient
    answers: list[tuple[int, str]] = []  # a message, and the key of what it answers
    dismissed: list[int] = []  # messages for which nothing is awaited any more
    references: list[tuple[int, str, str]] = []  # a message's id, a label and a value

    def record(self, message: int, recipient: str, event: str, detail: str = "") -> None:
        self.events.append((message, Event(recipient, event, detail)))
