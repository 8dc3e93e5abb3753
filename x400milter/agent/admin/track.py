"""`track` and `queue show`: what became of a message. The fields of these values are the commands' JSON."""

import contextlib
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import get_args

from msgspec import Struct
from msgspec.structs import asdict, astuple, replace

from x400milter.agent.admin import wording
from x400milter.agent.admin.address_match import address_matcher
from x400milter.agent.admin.advice import advice_on
from x400milter.agent.admin.queue_list import (
    Filter,
    MessageInfo,
    QueuedRecipient,
    id_of_age,
    message_info,
    moment,
    queued_recipients,
    selected_messages,
)
from x400milter.agent.formats.x400.message import identifier_text
from x400milter.agent.queue.ids import message_of, moment_of, queue_id, time_of
from x400milter.agent.queue.model import NON_DELIVERY_REPORT, MessageRecord
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.search import HistorySearch, Outcome, Whole, bracketed
from x400milter.agent.queue.snapshot import PastEvent, Snapshot
from x400milter.base import human
from x400milter.base.errors import AddressError, ConfigError
from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper
from x400milter.link.control import agent_contacts
from x400milter.link.messages import Contact
from x400milter.mail.esmtp import decode_xtext
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.notation import parse_mts_identifier
from x400milter.runtime.lookups import CacheMiss, cached_only
from x400milter.x400.address.model import ORAddress

REPORTED = ("delivery report", "non-delivery report")
TROUBLE = ("failed", "refused", "set aside", "non-delivery report")

OUTCOMES = get_args(Outcome)
# The first of these events that a recipient has counts, not its last: a report can overtake "transferred".
_OUTCOMES = {
    **dict.fromkeys(("failed", "refused", NON_DELIVERY_REPORT, "lost"), "failed"),
    **dict.fromkeys(("delivered", "delivery report"), "delivered"),
    **{name: name for name in ("transferred", "deleted", "redirected", "discarded")},
}
_MOST_TROUBLING = ("aside", "failed", "overdue", "held", "queued", "transferred", "delivered")

_FIELD_NAMES = re.compile(r"\A(?:[a-z0-9-]+-(?:id|identifier):\s*(?=\S))+", re.I)
_MOST_NAMED = 1000  # messages with one identifier, among which the other parts of a query choose


class TrackEvent(Struct, frozen=True):
    time: datetime
    id: str  # of the message, or of a report on it
    recipient: str
    event: str
    detail: str

    def in_words(self) -> str:
        return wording.event(self.event, self.detail)


class OverdueAnswer(Struct, frozen=True):
    what: str  # such as "delivery report"
    peer: str
    due: datetime

    def in_words(self) -> str:
        return f"the {self.what} from {self.peer} is overdue by {human.age(self.due)}"


class TrackedRecipient(Struct, frozen=True):
    address: str
    events: list[TrackEvent]
    queued: QueuedRecipient | None
    overdue: tuple[OverdueAnswer, ...] = ()
    mail_address: str = ""  # what the mail had in place of an O/R address, where that is known

    def outcome(self) -> str:
        if self.queued:
            return self.queued.state if self.queued.state in ("held", "aside") else "queued"
        names = [step.event for step in self.events if not step.detail.startswith("delayed,")]
        end = next((outcome for name, outcome in _OUTCOMES.items() if name in names), "finished")
        return "overdue" if self.overdue and end != "failed" else end


class Notification(Struct, frozen=True):
    """A receipt or an EDI notification, which is a message of its own."""

    id: str
    time: datetime
    what: str  # such as "Receipt (displayed)"
    originator: str

    def in_words(self) -> str:
        return f"{self.what} from {self.originator}, as {self.id}"


class TrackResult(MessageInfo, frozen=True, kw_only=True):
    recipients: list[TrackedRecipient]
    references: list[tuple[str, str]]  # labels and values
    subject: str
    outcome: str  # the most troubling one among its recipients
    archived: bool
    notifications: tuple[Notification, ...] = ()  # that answer it

    def own_recipients(self) -> list[TrackedRecipient]:
        return _own(self.kind, self.recipients)

    def labels(self) -> list[tuple[str, str]]:
        subject = [("Subject", self.subject)] if self.subject else []
        return [*subject, *super().labels(), *self.references]


def _own(kind: str, recipients: list[TrackedRecipient]) -> list[TrackedRecipient]:
    """A report's history also has those that it is about."""
    if kind != "report":
        return recipients
    return [one for one in recipients if one.queued or {step.event for step in one.events} - set(REPORTED)]


class Query(Struct, frozen=True, kw_only=True):
    """Every part that is given must hold."""

    what: str = ""  # an identifier, an address, or a part of an address or a subject
    subject: str = ""
    peer: str = ""
    outcome: Outcome | None = None
    since: float | None = None  # as an age in seconds
    until: float | None = None
    subjects: bool = True  # if not, they are neither searched nor shown


def track_events(events: list[PastEvent]) -> list[TrackEvent]:
    return [
        TrackEvent(datetime.fromtimestamp(time_of(e.id), UTC), queue_id(e.message), *astuple(e.event))
        for e in events
    ]


def _as_stored(text: str) -> str:
    """An identifier may be pasted from a header or a DSN: with its field's name, folded, or as xtext."""
    text = re.sub(r"\r?\n(?=[ \t])", "", text)
    if "X400-MTS-Identifier:+20" in text:
        text = decode_xtext(text)
    text = _FIELD_NAMES.sub("", text)
    identifier = parse_mts_identifier(text) or parse_mts_identifier(f"[{text}]")
    return identifier_text(identifier) if identifier else text


def _storable(text: str) -> str:
    return text.strip().encode(errors="replace").decode().replace("\0", "")


def _containing(queue: Snapshot, wanted: HistorySearch, mapper: AddressMapper, most: int) -> list[int]:
    """A whole address hides those of which it is a part. One reading of the history mostly finds both."""
    whole = Whole(_as_stored(wanted.text), ())
    with contextlib.suppress(AddressError):
        whole = replace(whole, addresses=address_matcher(wanted.text, mapper).parts())
    found = queue.search(replace(wanted, whole=whole), most)
    if not (found and whole.addresses):
        return found
    among = tuple(found) if len(found) < most else ()
    return queue.search(replace(wanted, text="", addresses=whole.addresses, among=among), most) or found


def _matches(queue: Snapshot, wanted: HistorySearch, mapper: AddressMapper, most: int) -> list[int]:
    """An identifier finds only what has it, not what is like it."""
    identifier, conditions = _as_stored(wanted.text), replace(wanted, text="", text_in_subject=True)
    most_named = most if conditions == HistorySearch() else _MOST_NAMED
    if not (named := queue.find_by_identifier(identifier, message_of(identifier), most_named)):
        return _containing(queue, wanted, mapper, most)
    named |= queue.find_by_reference(wanted.text, most_named)
    if conditions == HistorySearch():
        return list(named)
    return queue.search(replace(conditions, among=tuple(named), reports=True), most)


def find(queue: Snapshot, query: Query, mapper: AddressMapper, most: int) -> list[int]:
    """The newest messages that match, the oldest first. With only `what`, also the reports on them."""
    text, in_queue = _storable(query.what), query.outcome in ("queued", "held", "aside")
    base = HistorySearch(
        subject=_storable(query.subject),
        peer=_storable(query.peer),
        outcome=query.outcome,
        first_message=id_of_age(query.since),
        last_message=id_of_age(query.until),
    )
    if base.subject and not query.subjects:
        return []
    if not (only_what := bool(text) and base == HistorySearch()):
        base = replace(base, reports=in_queue)  # a report shows under its subject, unless it is stuck itself
    if not text:
        return sorted(queue.search(base, most))
    found = _matches(queue, replace(base, text=text, text_in_subject=query.subjects), mapper, most)
    return sorted(set(found).union(*map(queue.related, found)) if only_what else found)


def _with_advice(queue: Snapshot, past: PastEvent, config: Config) -> PastEvent:
    event = past.event
    if event.event == NON_DELIVERY_REPORT and (
        advice := advice_on(event.detail, queue.message(past.message).origin, config)
    ):
        return replace(past, event=replace(event, detail=f"{event.detail}; {advice}"))
    return past


def _mail_address(address: str, mapper: AddressMapper | None, known: str) -> str:
    """The history keeps a mail's addresses only for searching, so the mapping says which is whose."""
    if mapper and address.startswith("/"):
        with contextlib.suppress(AddressError, CacheMiss):
            mapped = cached_only(lambda: mapper.to_mail(ORAddress.from_standard_text(address)))
            return mapped if bracketed([mapped]) in known else ""
    return ""


def _notifications(queue: Snapshot, answered: MessageRecord) -> Iterator[Notification]:
    for message, label in queue.notifications(answered).items():
        record = queue.message(message)
        author = record.mail_ids.sender or record.originator or wording.place(record.origin)
        yield Notification(queue_id(message), moment_of(message), label.removesuffix(" for"), author)


def result_for(
    queue: Snapshot,
    config: Config,
    message: int,
    hops: dict[str, Contact],
    subjects: bool = True,
    mapper: AddressMapper | None = None,
) -> TrackResult:
    record, events = queue.message(message), queue.events(message)
    if record.kind != "report" and record.mts_id:
        # After a redirection a report names a recipient that we never saw.
        events += queue.events_of_reports(record, REPORTED)
    by_recipient: dict[str, list[TrackEvent]] = {}
    for event in track_events([_with_advice(queue, past, config) for past in events]):
        by_recipient.setdefault(event.recipient.lower(), []).append(event)
    waiting = {r.address.lower(): r for t in queue.transfers([message]) for r in queued_recipients(t, hops)}
    overdue: dict[str, list[OverdueAnswer]] = {}
    for late in queue.overdue(message):
        overdue.setdefault(late.recipient.lower(), []).append(
            OverdueAnswer(late.what, late.peer, moment(late.due))
        )
    recipients, known = [], queue.addresses(message)
    for key in by_recipient | waiting:  # one that waits for its first look-up has no event yet
        steps = sorted(by_recipient.get(key, ()), key=lambda step: step.time)
        address = by_recipient[key][0].recipient if steps else waiting[key].address
        owed, as_mail = tuple(overdue.get(key, ())), _mail_address(address, mapper, known)
        recipients.append(TrackedRecipient(address, steps, waiting.get(key), owed, as_mail))
    outcomes = [recipient.outcome() for recipient in _own(record.kind, recipients)]
    return TrackResult(
        **asdict(message_info(record)),
        recipients=recipients,
        references=queue.references(message),
        subject=queue.subject_line(message) if subjects else "",
        outcome=next((each for each in (*_MOST_TROUBLING, *outcomes) if each in outcomes), "finished"),
        archived=queue.is_archived(message),
        notifications=tuple(_notifications(queue, record)),
    )


def results_for(
    queue: Snapshot, config: Config, mapper: AddressMapper, query: Query, hops: dict[str, Contact], most: int
) -> list[TrackResult]:
    """The oldest first. `hops` is what this host's agent knows of its peers."""
    hops = queue.contacts() | hops
    return [
        result_for(queue, config, each, hops, query.subjects, mapper)
        for each in find(queue, query, mapper, most)
    ]


def track(config: Config, query: Query, most: int) -> list[TrackResult]:
    hops = agent_contacts(config)
    with read_queue(config) as queue:
        return results_for(queue, config, open_mapper(config), query, hops, most)


def show(config: Config, wanted: Filter) -> list[TrackResult]:
    hops, mapper = agent_contacts(config), None
    with contextlib.suppress(ConfigError):  # a broken table must not hide the queue
        mapper = open_mapper(config)
    with read_queue(config) as queue:
        return [
            result_for(queue, config, message, queue.contacts() | hops, mapper=mapper)
            for message in selected_messages(queue, wanted)
        ]
