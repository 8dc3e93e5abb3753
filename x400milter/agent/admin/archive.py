"""The commands `archive export`, `archive resend` and `queue dismiss`. `resend.py` is the agent's side."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import batched

from x400milter.agent.admin.address_match import AddressMatcher
from x400milter.agent.admin.export import Contents, contents_of
from x400milter.agent.admin.queue_list import Filter, id_of_age
from x400milter.agent.queue.awaited import Overdue
from x400milter.agent.queue.ids import message_of, queue_id
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.search import HistorySearch
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base import human
from x400milter.base.errors import Error
from x400milter.config.root import Config
from x400milter.link.control import ask, operator_name
from x400milter.link.messages import Dismiss, Done, Resend, Submitted

_BATCH = 500


def _archived(queue: Snapshot, config: Config, name: str) -> int:
    """Raises Error, with the likely reason."""
    message = message_of(name) or 0
    if queue.is_archived(message):
        return message
    if queue.transfers([message]):
        why = "it is still in the queue, where the `queue` commands reach it"
    elif not queue.search(HistorySearch(message=message), 1):
        why = "the history has no such message"
    elif config.queue.archive:
        why = f"messages are kept for {human.span(config.queue.archive)} while there is room"
    else:
        why = "queue.archive is not set"
    raise Error(f"{name} is not in the archive: {why}")


@contextmanager
def export(config: Config, names: Sequence[str], as_mail: bool = False) -> Iterator[Contents]:
    with read_queue(config) as queue:
        yield contents_of(queue, config, [_archived(queue, config, name) for name in names], as_mail)


def _recipients(queue: Snapshot, message: int, to: Mapping[str, AddressMatcher]) -> tuple[str, ...]:
    """As the history spells them."""
    known, name = dict.fromkeys(past.event.recipient for past in queue.events(message)), queue_id(message)
    for typed, matcher in to.items():
        if not any(map(matcher.match, known)):
            raise Error(f"{name} has no such recipient as {typed}; `x400milter track {name}` lists them")
    return tuple(address for address in known if any(matcher.match(address) for matcher in to.values()))


def resend(
    config: Config, names: Sequence[str], to: Mapping[str, AddressMatcher] = {}, operator: str = ""
) -> Iterator[tuple[str, str]]:
    """Gives the queue ID of each, and that of its copy. After a mistake in a name, nothing is sent."""
    with read_queue(config) as queue:
        messages = [_archived(queue, config, name) for name in names]
        chosen = {message: _recipients(queue, message, to) for message in messages}
    for message, recipients in chosen.items():
        sent = ask(config, Resend(message, recipients, operator or operator_name()), Submitted)
        yield queue_id(message), sent.receipts[0].queue_id


def _selected(queue: Snapshot, wanted: Filter) -> Iterator[Overdue]:
    named, last = set(map(message_of, wanted.messages)), id_of_age(wanted.older_than)
    for late in queue.overdue():
        if (named and late.message not in named) or (last is not None and late.message > last):
            continue
        if wanted.peer is not None and wanted.peer.lower() != late.peer.lower():
            continue
        if wanted.address:
            record = queue.message(late.message)
            addresses = (late.recipient, record.originator, record.mail_ids.sender)
            if not any(map(wanted.address.match, addresses)):
                continue
        yield late


def dismiss(config: Config, wanted: Filter, operator: str = "") -> list[str]:
    """Await nothing more for the overdue messages with these IDs, peer, address and age. Gives their IDs."""
    with read_queue(config) as queue:
        messages = tuple(dict.fromkeys(late.message for late in _selected(queue, wanted)))
    if not messages:
        raise Error("no report is overdue" + ("" if wanted == Filter() else " for that"))
    for batch in batched(messages, _BATCH, strict=False):
        ask(config, Dismiss(batch, operator or operator_name()), Done)
    return list(map(queue_id, messages))
