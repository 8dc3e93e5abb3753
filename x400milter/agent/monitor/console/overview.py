"""The first page, and its headline."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct

from x400milter.agent.admin.status import Status
from x400milter.agent.admin.track import TrackResult
from x400milter.agent.admin.wording import place
from x400milter.agent.monitor.console.reader import QueueReader
from x400milter.agent.monitor.console.words import sentence
from x400milter.agent.monitor.traffic import PeerTraffic
from x400milter.agent.queue.ids import id_at
from x400milter.agent.queue.model import FAILURES, MAIL, NON_DELIVERY_REPORT
from x400milter.agent.queue.search import HistorySearch
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base import human

MOST_COUNTED = 1000
_RECENT, _RECENT_FAILURES = 10, 5
_FAILURES_READ = 50  # events, of which a message has one for each recipient
_PEER_TROUBLE = {"deferring": "Mail for {} is deferred", "refused": "The last call from {} was refused"}
_LISTS = {"--state aside`": "queue?state=aside", "--outcome overdue`": "messages?outcome=overdue"}


class Finding(Struct, frozen=True):
    level: Literal["bad", "warn"]
    text: str
    link: str = ""


class Overview(Struct, frozen=True, kw_only=True):
    findings: list[Finding]  # the worst first
    status: Status
    traffic: dict[str, PeerTraffic]
    failed: int  # of those that came in the period, and at most MOST_COUNTED
    overdue: int
    failures: list[TrackResult]
    recent: list[TrackResult]


def _warning(text: str, status: Status) -> Finding:
    """One of those that `status` gives, with a link in place of its command."""
    said, _, command = text.partition("; see `")
    for peer in status.peers:
        if said == f"{place(peer.peer)} is down":
            said += f", with {human.count(peer.queued, 'message')} waiting" if peer.queued else ""
            return Finding("bad", sentence(said) if peer.peer == MAIL else said, f"peers/{peer.peer}")
    link = next((path for end, path in _LISTS.items() if command.endswith(end)), "")
    return Finding("warn", sentence(said if link else text), link)


def _findings(status: Status) -> Iterator[Finding]:
    """Why `status --check` fails, and then what else keeps mail from moving."""
    yield from (Finding("bad", sentence(problem)) for problem in status.problems)
    yield from (_warning(warning, status) for warning in status.warnings)
    for peer in status.peers:
        if trouble := _PEER_TROUBLE.get(peer.state):
            yield Finding("warn", trouble.format(place(peer.peer)), f"peers/{peer.peer}")
    if held := sum(peer.held for peer in status.peers):
        yield Finding("warn", f"{human.count(held, 'message')} on hold", "queue?state=held")


def _lately_failed(queue: Snapshot, since: int) -> list[int]:
    """By the time of the failure, the latest first: mail that expires today came days ago."""
    messages = [
        message
        for past in queue.latest_events([*FAILURES, NON_DELIVERY_REPORT], _FAILURES_READ)
        if past.id >= since
        for message in (
            queue.related(past.message) if past.event.event == NON_DELIVERY_REPORT else [past.message]
        )
    ]
    wanted = HistorySearch(among=tuple(messages), outcome="failed", reports=False)
    failed = queue.search(wanted, len(messages)) if messages else []
    return [message for message in messages if message in failed]


def overview(reader: QueueReader, traffic: dict[str, PeerTraffic]) -> Overview:
    queue, since = reader.queue, id_at(traffic[MAIL].total.since.timestamp())
    failed = queue.search(HistorySearch(outcome="failed", first_message=since, reports=False), MOST_COUNTED)
    failures = list(dict.fromkeys([*_lately_failed(queue, since), *failed]))[:_RECENT_FAILURES]
    newest = queue.search(HistorySearch(reports=False), _RECENT + len(failures))
    return Overview(
        findings=sorted(_findings(reader.status), key=lambda finding: finding.level != "bad"),
        status=reader.status,
        traffic=traffic,
        failed=len(failed),
        overdue=len({late.message for late in queue.overdue()}),
        failures=reader.messages(failures),
        recent=reader.messages([number for number in newest if number not in failures][:_RECENT]),
    )
