"""`track` and `queue show`: what became of a message. The fields of these values are the commands' JSON."""

import contextlib
import re
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import asdict, astuple, replace

from x400milter.agent.admin.address_match import address_matcher
from x400milter.agent.admin.advice import advice_on
from x400milter.agent.admin.queue_list import (
    Filter,
    MessageInfo,
    QueuedRecipient,
    message_info,
    queued_recipients,
    selected_messages,
)
from x400milter.agent.formats.x400.message import identifier_text
from x400milter.agent.queue.ids import message_of, queue_id, time_of
from x400milter.agent.queue.model import NON_DELIVERY_REPORT
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.search import Search
from x400milter.agent.queue.snapshot import PastEvent, Snapshot
from x400milter.base.errors import AddressError
from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper
from x400milter.link.control import agent_contacts
from x400milter.link.messages import Contact
from x400milter.mail.esmtp import decode_xtext
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.notation import parse_mts_identifier

REPORTED = ("delivery report", "non-delivery report")
TROUBLE = ("failed", "refused", "set aside", "non-delivery report")

_FIELD_NAMES = re.compile(r"\A(?:[a-z0-9-]+-(?:id|identifier):\s*(?=\S))+", re.I)
_MTA_QUEUE_ID = re.compile(r"[A-Za-z0-9]{5,32}")


class TrackEvent(Struct, frozen=True):
    time: datetime
    id: str  # of the message, or of a report on it
    recipient: str
    event: str
    detail: str


class TrackedRecipient(Struct, frozen=True):
    address: str
    events: list[TrackEvent]
    queued: QueuedRecipient | None


class TrackResult(MessageInfo, frozen=True, kw_only=True):
    recipients: list[TrackedRecipient]
    references: list[tuple[str, str]]  # labels and values

    def labels(self) -> list[tuple[str, str]]:
        return [*super().labels(), *self.references]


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


def find(queue: Snapshot, text: str, mapper: AddressMapper, most: int) -> list[int]:
    """The newest messages that an identifier or an address names, with the reports on them."""
    if not (text := text.strip().encode(errors="replace").decode()):
        return []
    identifier = _as_stored(text)
    found = queue.find_by_identifier(identifier, message_of(identifier), most)
    found |= queue.find_by_reference(text, most)
    if not found and _MTA_QUEUE_ID.fullmatch(identifier):
        found = queue.find_by_reply(identifier, most)
    if not found:
        with contextlib.suppress(AddressError):
            found = set(queue.search(Search(addresses=address_matcher(text, mapper).parts()), most))
    return sorted(found.union(*map(queue.related, found)))


def _with_advice(queue: Snapshot, past: PastEvent, config: Config) -> PastEvent:
    event = past.event
    if event.event == NON_DELIVERY_REPORT and (
        advice := advice_on(event.detail, queue.message(past.message).origin, config)
    ):
        return replace(past, event=replace(event, detail=f"{event.detail}; {advice}"))
    return past


def result_for(queue: Snapshot, config: Config, message: int, hops: dict[str, Contact]) -> TrackResult:
    record, events = queue.message(message), queue.events(message)
    if record.kind != "report" and record.mts_id:
        # After a redirection a report names a recipient that we never saw.
        events += queue.events_of_reports(record, REPORTED)
    by_recipient: dict[str, list[TrackEvent]] = {}
    for event in track_events([_with_advice(queue, past, config) for past in events]):
        by_recipient.setdefault(event.recipient.lower(), []).append(event)
    waiting = {r.address.lower(): r for t in queue.transfers([message]) for r in queued_recipients(t, hops)}
    recipients = [
        TrackedRecipient(steps[0].recipient, sorted(steps, key=lambda step: step.time), waiting.get(key))
        for key, steps in by_recipient.items()
    ]
    return TrackResult(
        **asdict(message_info(record)), recipients=recipients, references=queue.references(message)
    )


def track(config: Config, text: str, most: int) -> list[TrackResult]:
    hops = agent_contacts(config)
    with read_queue(config) as queue:
        return [
            result_for(queue, config, message, queue.contacts() | hops)
            for message in find(queue, text, open_mapper(config), most)
        ]


def show(config: Config, wanted: Filter) -> list[TrackResult]:
    hops = agent_contacts(config)
    with read_queue(config) as queue:
        return [
            result_for(queue, config, message, queue.contacts() | hops)
            for message in selected_messages(queue, wanted)
        ]
