"""The commands `archive export`, `archive resend` and `queue dismiss`. `resend.py` is the agent's side."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from x400milter.agent.admin.address_match import AddressMatcher
from x400milter.agent.admin.queue_list import Contents, contents_of
from x400milter.agent.queue.ids import message_of, queue_id
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base import human
from x400milter.base.errors import Error
from x400milter.config.root import Config
from x400milter.link.control import ask, operator_name
from x400milter.link.messages import Dismiss, Done, Resend, Submitted


def _archived(queue: Snapshot, config: Config, name: str) -> int:
    """Raises Error, with the likely reason."""
    message = message_of(name) or 0
    if queue.is_archived(message):
        return message
    if queue.transfers([message]):
        why = "it is still in the queue, where the `queue` commands reach it"
    elif config.queue.archive:
        why = f"messages are kept for {human.span(config.queue.archive)} while there is room"
    else:
        why = "queue.archive is not set"
    raise Error(f"{name} is not in the archive: {why}")


@contextmanager
def export(config: Config, names: Sequence[str]) -> Iterator[Contents]:
    with read_queue(config) as queue:
        yield contents_of(queue, [_archived(queue, config, name) for name in names])


def resend(config: Config, name: str, to: AddressMatcher | None = None, operator: str = "") -> str:
    """Gives the queue ID of the copy."""
    with read_queue(config) as queue:
        message = _archived(queue, config, name)
        known = dict.fromkeys(past.event.recipient for past in queue.events(message))
    recipients = tuple(filter(to.match, known)) if to else ()
    if to and not recipients:
        raise Error(f"{name} has no such recipient; `x400milter track {name}` lists them")
    return (
        ask(config, Resend(message, recipients, operator or operator_name()), Submitted).receipts[0].queue_id
    )


def dismiss(config: Config, names: Sequence[str], operator: str = "") -> list[str]:
    """Stop waiting for what is overdue of these messages, or with none of all. Gives those that had any."""
    wanted = set(map(message_of, names))
    with read_queue(config) as queue:
        late = dict.fromkeys(each.message for each in queue.overdue() if each.message in wanted or not wanted)
    if not late:
        raise Error("no report is overdue" + (" for that" if names else ""))
    ask(config, Dismiss(tuple(late), operator or operator_name()), Done)
    return list(map(queue_id, late))
