"""`status`: how the gateway and each peer are doing. The fields of these values are the command's JSON."""

import time
from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.admin.advice import advice_on
from x400milter.agent.admin.emcon import silence_in
from x400milter.agent.admin.queue_list import moment
from x400milter.agent.queue.ids import moment_of, time_of
from x400milter.agent.queue.model import MAIL, NON_DELIVERY_REPORT
from x400milter.agent.queue.snapshot import Backlog, Snapshot, read_queue
from x400milter.agent.queue.sqlite_file import QueueDamaged
from x400milter.base import human
from x400milter.config.root import Config
from x400milter.link.control import AgentFrozen, agent_state
from x400milter.link.messages import Contact, State

# "idle": nothing has been tried since the agent started, or the agent is not running.
# "silent": EMCON, the peer's or our own, so that nobody can tell whether it is up.
# "refused": its last call to us was turned away.
Condition = Literal["up", "down", "deferring", "refused", "idle", "silent"]
_REPORTS_READ, _DAY = 200, 86_400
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
    advice: str = ""  # the setting to try, if it has lately returned mail that it could not read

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


def _peer(name: str, backlog: Backlog, contact: Contact, silent: bool, advice: str) -> PeerStatus:
    state: Condition = "up" if contact.last_contact else "idle"
    due, refused = 0.0, contact.refused_call and f"its last call was refused: {contact.refused_call}"
    if silent:
        state, contact = "silent", Contact(last_contact=contact.last_contact)
    elif contact.last_error:
        state, due = "down", contact.retry_at
    elif backlog.error:
        state, due = "deferring", backlog.due
    elif contact.refused_call:
        state = "refused"
    return PeerStatus(
        peer=name,
        state=state,
        queued=backlog.queued,
        held=backlog.held,
        aside=backlog.aside,
        oldest=moment_of(backlog.oldest) if backlog.oldest else None,
        last_contact=moment(contact.last_contact) if contact.last_contact else None,
        next_attempt=moment(max(due, time.time())) if due and backlog.queued else None,
        last_error="; ".join(filter(None, (contact.last_error or backlog.error, refused))),
        advice=advice,
    )


def _advice(queue: Snapshot, config: Config) -> dict[str, str]:
    """For each peer, on its last such report of the past day."""
    found: dict[str, str] = {}
    for past in queue.latest_events([NON_DELIVERY_REPORT], _REPORTS_READ):
        if time_of(past.id) > time.time() - _DAY:
            peer = queue.message(past.message).origin
            found[peer] = found.get(peer) or advice_on(past.event.detail, peer, config)
    return {
        peer: text and f"it has returned mail that it cannot read; {text}" for peer, text in found.items()
    }


def problems(state: State | None) -> list[str]:
    if state is None:
        return ["the agent is not running"]
    no_engine = not state.engines and not any("engine" in problem for problem in state.problems)
    return [*filter(None, [state.fault, *state.problems, "no engine is connected" if no_engine else ""])]


def status_in(queue: Snapshot, config: Config, state: State | None) -> Status:
    backlogs = queue.backlogs()
    contacts = dict(state.hops) if state else {}
    if state:
        error = contacts.get(MAIL, Contact()).last_error if state.engines else "no engine is connected"
        contacts[MAIL] = Contact(last_error=error, last_contact=0.0 if error else time.time())
    tried = (name for name, contact in contacts.items() if contact.last_contact or contact.last_error)
    names = dict.fromkeys((MAIL, *config.peer, *tried, *backlogs))
    advice = _advice(queue, config)
    silence = silence_in(queue, config)
    peers = [
        _peer(
            name,
            backlogs.get(name, Backlog()),
            contacts.get(name, Contact()),
            silence.cuts_off(name),
            advice.get(name, ""),
        )
        for name in names
    ]
    engines = state.engines if state else 0
    return Status(state is not None, engines, problems(state), peers, silence.silent)


def status(config: Config) -> Status:
    """It answers whatever is wrong, and says what."""
    try:
        state, found = agent_state(config), []
    except AgentFrozen as error:
        state, found = None, [str(error)]
    found = found or problems(state)
    try:
        with read_queue(config) as queue:
            if state is None:  # an agent that finds damage does not start
                queue.check()
            return replace(status_in(queue, config, state), problems=found)
    except QueueDamaged as error:
        found = found if state and "is damaged" in state.fault else [*found, str(error)]
        return Status(state is not None, state.engines if state else 0, found, [], False)
