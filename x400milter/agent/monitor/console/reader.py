"""Gathers what the pages show, from one snapshot. The fields of these values are the pages' JSON."""

import time
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.admin import track
from x400milter.agent.admin.status import Status, status_in
from x400milter.agent.admin.track import TrackResult
from x400milter.agent.monitor.console import privacy
from x400milter.agent.monitor.console.query import PageQuery
from x400milter.agent.monitor.running import RunningAgent
from x400milter.agent.queue.ids import message_of, queue_id, time_of
from x400milter.agent.queue.model import STATES, State
from x400milter.agent.queue.search import HistorySearch
from x400milter.agent.queue.snapshot import Snapshot

PAGE = 50
# By the names that the counts of `status` have.
QUEUE_STATES: dict[str, tuple[State, ...]] = {
    "queued": ("ready", "waiting"),
    "held": ("held",),
    "aside": ("aside",),
}
_MOST_MATCHES = 500  # for one page, with the reports among them


class Page(Struct, frozen=True):
    messages: list[TrackResult]
    next: dict[str, str] | None  # the parameters to add for the next page


class QueueReader:
    """Messages and the status leave only through here, so that `has_token` holds for pages and JSON alike."""

    def __init__(self, agent: RunningAgent, queue: Snapshot, has_token: bool) -> None:
        self.queue, self.config, self.state = queue, agent.config, agent.state()
        self._mapper, self._has_token = agent.manager.router.mapper, has_token
        self._hops = queue.contacts() | self.state.hops

    @cached_property
    def status(self) -> Status:
        status = status_in(self.queue, self.config, self.state)
        return status if self._has_token else privacy.public_status(self.queue, status)

    def number_of(self, text: str) -> int | None:
        """Of a queue ID, if the history has it."""
        number = message_of(text)
        return number if number and self.queue.search(HistorySearch(message=number), 1) else None

    def message(self, number: int) -> TrackResult:
        message = track.result_for(self.queue, self.config, number, self._hops, self._has_token, self._mapper)
        return message if self._has_token else privacy.public_message(self.queue, message)

    def messages(self, numbers: Iterable[int]) -> list[TrackResult]:
        return list(map(self.message, numbers))

    def _matching(self, query: PageQuery, most: int) -> list[int]:
        """The newest first. Reports are mostly left out, since their news is in their subjects' timelines."""
        queue, ids = self.queue, range(query.ids.start, min(query.ids.stop, query.before))
        with_reports = query.outcome in QUEUE_STATES
        if not query.text:
            wanted = HistorySearch(
                subject=query.subject, peer=query.peer, outcome=query.outcome, reports=with_reports
            )
            return queue.search(replace(wanted, first_message=ids.start, last_message=ids.stop - 1), most)
        now = time.time()
        asked = track.Query(
            what=query.text,
            subject=query.subject,
            peer=query.peer,
            outcome=query.outcome,
            since=now - time_of(ids.start) + 1,  # the ages are read a moment later
            until=now - time_of(ids.stop),
            subjects=self._has_token,
        )
        found = [
            number
            for number in reversed(track.find(queue, asked, self._mapper, _MOST_MATCHES))
            if number in ids and not self._betrays_subject(number, query.text)
        ]
        listed = (number for number in found if with_reports or queue.message(number).kind != "report")
        return list(islice(listed, most)) or found[:most]

    def _betrays_subject(self, number: int, text: str) -> bool:
        """A single word is also looked for in the relay's reply, which may quote the subject."""
        if (
            self._has_token
            or not text.isalnum()
            or text.lower() not in self.queue.subject_line(number).lower()
        ):
            return False
        return text.lower() not in repr(self.message(number)).lower()

    def history(self, query: PageQuery) -> Page:
        if query.direction:
            found = self.queue.traffic().messages(
                query.direction, query.peer, query.ids, query.before, PAGE + 1
            )
        else:
            found = self._matching(query, PAGE + 1)
        return Page(
            self.messages(found[:PAGE]), {"before": queue_id(found[PAGE - 1])} if found[PAGE:] else None
        )

    def waiting(self, peer: str, state: str, skip: int) -> Page:
        """As `status` counts them: a message once for each peer that it waits for, with those recipients."""
        transfers = self.queue.traffic().waiting(peer, QUEUE_STATES.get(state, STATES), skip, PAGE + 1)
        whole = {number: self.message(number) for number in {each.message for each in transfers[:PAGE]}}
        parts = []
        for transfer in transfers[:PAGE]:
            message, theirs = whole[transfer.message], {a.lower() for a in transfer.recipients.values()}
            recipients = [one for one in message.recipients if one.address.lower() in theirs]
            outcome = next(name for name, states in QUEUE_STATES.items() if transfer.state in states)
            parts.append(replace(message, recipients=recipients, outcome=outcome))
        return Page(parts, {"skip": str(skip + PAGE)} if transfers[PAGE:] else None)
