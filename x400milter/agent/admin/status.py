"""`status`: how the gateway and each peer are doing. The fields of these values are the command's JSON."""

import time
from datetime import datetime
from typing import Literal

from msgspec import Struct

from x400milter.agent.admin.emcon import silence_in
from x400milter.agent.admin.queue_list import moment
from x400milter.agent.queue.ids import moment_of
from x400milter.agent.queue.model import MAIL
from x400milter.agent.queue.snapshot import Backlog, Snapshot, read_queue
from x400milter.base import human
from x400milter.config.root import Config
from x400milter.link.control import agent_state
from x400milter.link.messages import Contact, State

# "idle": nothing has been tried since the agent started, or the agent is not running.
# "silent": EMCON, the peer's or our own, so that nobody can tell whether it is up.
Condition = Literal["up", "down", "deferring", "idle", "silent"]
COLUMNS = ("Peer", "State", "Queued", "Held", "Aside", "Oldest", "Last contact", "Next attempt")


class PeerStatus(Struct, frozen=True, kw_only=True):
    peer: str
    state: Condition
    queued: int
    held: int
    aside: int
    oldest: datetime | None
    last_contact: datetime | None
    next_attempt: datetime | None
    last_error: str

    def cells(self) -> tuple[object, ...]:
        """Under COLUMNS."""
        contact = f"{human.age(self.last_contact)} ago" if self.last_contact else "-"
        counts = (self.queued, self.held, self.aside)
        return (
            self.peer,
            self.state,
            *counts,
            human.age(self.oldest),
            contact,
            human.from_now(self.next_attempt),
        )


class Status(Struct, frozen=True):
    running: bool
    engines: int
    problems: list[str]  # of the gateway itself, not of its peers
    peers: list[PeerStatus]
    silent: bool  # this node sends nothing on P_Mul


def _peer(name: str, backlog: Backlog, contact: Contact, silent: bool) -> PeerStatus:
    state: Condition = "up" if contact.last_contact else "idle"
    due = 0.0
    if silent:
        state, contact = "silent", Contact(last_contact=contact.last_contact)
    elif contact.last_error:
        state, due = "down", contact.retry_at
    elif backlog.error:
        state, due = "deferring", backlog.due
    return PeerStatus(
        peer=name,
        state=state,
        queued=backlog.queued,
        held=backlog.held,
        aside=backlog.aside,
        oldest=moment_of(backlog.oldest) if backlog.oldest else None,
        last_contact=moment(contact.last_contact) if contact.last_contact else None,
        next_attempt=moment(max(due, time.time())) if due and backlog.queued else None,
        last_error=contact.last_error or backlog.error,
    )


def problems(state: State | None) -> list[str]:
    if state is None:
        return ["the agent is not running"]
    return [*filter(None, [state.fault, *state.problems, "" if state.engines else "no engine is connected"])]


def status_in(queue: Snapshot, config: Config, state: State | None) -> Status:
    backlogs = queue.backlogs()
    contacts = dict(state.hops) if state else {}
    if state:
        up = Contact(last_contact=time.time())
        contacts[MAIL] = up if state.engines else Contact(last_error="no engine is connected")
    tried = (name for name, contact in contacts.items() if contact.last_contact or contact.last_error)
    names = dict.fromkeys((MAIL, *config.peer, *tried, *backlogs))
    silence = silence_in(queue, config)
    peers = [
        _peer(name, backlogs.get(name, Backlog()), contacts.get(name, Contact()), silence.cuts_off(name))
        for name in names
    ]
    engines = state.engines if state else 0
    return Status(state is not None, engines, problems(state), peers, silence.silent)


def status(config: Config) -> Status:
    state = agent_state(config)
    with read_queue(config) as queue:
        return status_in(queue, config, state)
