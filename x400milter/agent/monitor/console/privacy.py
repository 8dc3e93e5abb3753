"""Hides subjects from a reader without a token, also where a reply or a report quotes one."""

import re
from collections.abc import Iterable
from itertools import takewhile

from msgspec.structs import replace

from x400milter.agent.admin.queue_list import QueuedRecipient
from x400milter.agent.admin.status import PeerStatus, Status
from x400milter.agent.admin.track import TrackedRecipient, TrackResult
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.snapshot import Snapshot

_HIDDEN = "[subject]"
# The history may lack the subject, or a filter may quote it in another encoding.
_ANNOUNCED = re.compile(
    r"\b(subject\b\s*[:=\"'“]|subject (?:line|was|is)\b).*|=\?[\w-]+\?[bq]\?.*", re.I | re.S
)
_SHORTEST_PART = 12  # a quotation may be cut short
_SHORTEST_SUBJECT = 3


def _without(subject: str, text: str) -> str:
    start = re.escape(subject[:_SHORTEST_PART]) + (r"(?!\w)" if len(subject) < _SHORTEST_PART else "")
    kept, at = [], 0
    for found in re.finditer(rf"(?<!\w){start}", text, re.I):
        if found.start() >= at:
            pairs = zip(text[found.start() :], subject, strict=False)
            quoted = list(takewhile(lambda pair: pair[0].lower() == pair[1].lower(), pairs))
            kept += [text[at : found.start()], _HIDDEN]
            at = max(found.start() + len(quoted), found.end())
    return "".join(kept) + text[at:]


def _cleaned(text: str, subjects: Iterable[str]) -> str:
    text = _ANNOUNCED.sub(_HIDDEN, text)
    for subject in subjects:
        text = _without(subject, text)
    return text


def _subjects(queue: Snapshot, message: int) -> set[str]:
    """A report may quote the subject of the message that it is about."""
    lines = map(queue.subject_line, {message, *queue.related(message)})
    return {line for line in lines if len(line) >= _SHORTEST_SUBJECT}


def public_message(queue: Snapshot, message: TrackResult) -> TrackResult:
    """`message` was read without its subject."""
    subjects = _subjects(queue, message_of(message.id) or 0)

    def waiting(one: QueuedRecipient) -> QueuedRecipient:
        return replace(one, last_error=_cleaned(one.last_error, subjects))

    def recipient(one: TrackedRecipient) -> TrackedRecipient:
        events = [replace(event, detail=_cleaned(event.detail, subjects)) for event in one.events]
        return replace(one, events=events, queued=one.queued and waiting(one.queued))

    return replace(message, recipients=list(map(recipient, message.recipients)))


def public_status(queue: Snapshot, status: Status) -> Status:
    """A peer's last error may be the reply to one message."""

    def peer(one: PeerStatus) -> PeerStatus:
        deferred = queue.traffic().next_deferred(one.peer) if one.last_error else []
        subjects = [subject for transfer in deferred for subject in _subjects(queue, transfer.message)]
        return replace(one, last_error=_cleaned(one.last_error, subjects))

    return replace(status, peers=list(map(peer, status.peers)))
