"""`status`: how the gateway and each peer are doing. The fields of these values are the command's JSON."""

import time
from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.admin import wording
from x400milter.agent.admin.advice import advice_on
from x400milter.agent.admin.certificates import Expiry, expiries
from x400milter.agent.admin.emcon import silence_in
from x400milter.agent.admin.queue_list import moment
from x400milter.agent.queue.ids import moment_of, time_of
from x400milter.agent.queue.model import MAIL, NON_DELIVERY_REPORT, UNROUTED
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.snapshot import AgentRecord, Backlog, Snapshot
from x400milter.agent.queue.sqlite.file import QueueDamaged, queue_file
from x400milter.base import human
from x400milter.base.errors import Unavailable
from x400milter.config.root import Config
from x400milter.link.control import AgentFrozen, agent_state
from x400milter.link.messages import Contact, State
from x400milter.runtime.paths import exists

# "idle": nothing has been tried since the agent started, or the agent is not running.
# "silent": EMCON, the peer's or our own, so that nobody can tell whether it is up.
# "refused": its last call to us was turned away.
Condition = Literal["up", "down", "deferring", "refused", "idle", "silent"]
_NOT_RUNNING = "the agent is not running"
_REPORTS_READ, _DAY = 200, 86_400
_LONG_WAIT = 4 * 3600  # seconds, where `queue.delay_warning` is off
COLUMNS = ("Peer", "State", "Queued", "Held", "Aside", "Overdue", "Oldest", "Last contact", "Next attempt")
AGENT_COLUMNS = ("Agent", "State", "Last heard", "Engines", "P_Mul node")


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
    overdue: int = 0  # messages for which it owes a report or an acknowledgement

    def cells(self) -> tuple[object, ...]:
        """Under COLUMNS."""
        contact = f"{human.age(self.last_contact)} ago" if self.last_contact else "-"
        counts = (self.queued, self.held, self.aside, self.overdue)
        return (
            wording.label(self.peer),
            self.state,
            *counts,
            human.age(self.oldest),
            contact,
            human.from_now(self.next_attempt),
        )


class AgentStatus(Struct, frozen=True, kw_only=True):
    """One of the agents that share a queue."""

    name: str  # its host and its state folder
    state: Literal["running", "stopped", "lost"]
    last_heard: datetime
    engines: int
    pmul_node: bool
    problems: list[str]

    def cells(self) -> tuple[object, ...]:
        """Under AGENT_COLUMNS."""
        heard = f"{human.age(self.last_heard)} ago"
        return self.name, self.state, heard, self.engines, "yes" if self.pmul_node else "-"


class Status(Struct, frozen=True):
    running: bool
    engines: int
    problems: list[str]  # of the gateway itself, not of its peers
    peers: list[PeerStatus]
    silent: bool  # this node sends nothing on P_Mul
    agents: tuple[AgentStatus, ...] = ()  # empty unless the queue is on PostgreSQL
    warnings: tuple[str, ...] = ()  # what else needs attention: with `problems`, why `--check` fails
    certificates: tuple[Expiry, ...] = ()


def _peer(
    name: str, backlog: Backlog, contact: Contact, silent: bool, advice: str, running: bool
) -> PeerStatus:
    # The mail system is up while an engine is connected and knows of no fault, even before the first mail.
    state: Condition = "up" if contact.last_contact or (name == MAIL and running) else "idle"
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
        return [_NOT_RUNNING]
    no_engine = not state.engines and not any("engine" in problem for problem in state.problems)
    return [*filter(None, [state.fault, *state.problems, "no engine is connected" if no_engine else ""])]


def _agent(record: AgentRecord) -> AgentStatus:
    return AgentStatus(
        name=record.name,
        state="running" if record.running else "stopped" if record.stopped else "lost",
        last_heard=moment(record.heard_at),
        engines=record.state.engines if record.running else 0,
        pmul_node=record.running and record.is_pmul_node,
        problems=problems(record.state) if record.running else [],
    )


def _site_problems(agents: list[AgentStatus], config: Config) -> Iterator[str]:
    for agent in agents:
        yield from (f"{agent.name}: {problem}" for problem in agent.problems)
        if agent.state == "lost":
            yield f"{agent.name}: the agent has not been heard for {human.age(agent.last_heard)}"
    if not any(agent.state == "running" for agent in agents):
        yield "no agent is running"
    elif config.pmul.node_id and not any(agent.pmul_node for agent in agents):
        yield f"no agent is the P_Mul node; one must have the address {config.pmul.interface}"
    if exists(queue_file(config.gateway.state_dir)):
        yield "this host still has an SQLite queue, which no agent serves; run `x400milter queue migrate`"


def _mail_contact(states: list[State]) -> Contact:
    """The mail system is down if no agent can reach it."""
    errors = [
        s.hops.get(MAIL, Contact()).last_error if s.engines else "no engine is connected" for s in states
    ]
    last_contact = max(state.hops.get(MAIL, Contact()).last_contact for state in states)
    return Contact(last_contact=last_contact, last_error=errors[0] if all(errors) else "")


def _peer_warnings(peer: PeerStatus, config: Config) -> Iterator[str]:
    name = wording.place(peer.peer)
    if peer.state == "down":
        yield f"{name} is down"
    waited = time.time() - peer.oldest.timestamp() if peer.oldest else 0
    if peer.state == "deferring" and waited > (config.queue.delay_warning or _LONG_WAIT):
        yield f"mail for {name} has waited for {human.span(waited)}"
    if peer.aside:
        where = "" if peer.peer == UNROUTED else f" for {name}"
        yield f"mail{where} is set aside; see `x400milter queue show --state aside`"
    if peer.overdue:
        count = human.count(peer.overdue, "message")
        yield f"an answer from {name} is overdue for {count}; see `x400milter track --outcome overdue`"


def status_in(queue: Snapshot, config: Config, state: State | None) -> Status:
    """`state` is that of this host's agent."""
    backlogs, records = queue.backlogs(), queue.agents()
    agents = list(map(_agent, records))
    if config.queue.database:
        states = [record.state for record in records if record.running]
        found = [*([state.fault] if state and state.fault else []), *_site_problems(agents, config)]
    else:
        states, found = [state] if state else [], problems(state)
    contacts = queue.contacts() | (state.hops if state else {})
    if states:
        contacts[MAIL] = _mail_contact(states)
    overdue = queue.overdue_counts()
    tried = [name for name, contact in contacts.items() if contact.last_contact or contact.last_error]
    if not (config.routing.file or config.ldap.servers):
        tried = []  # any other is a peer that was removed, and would count as down for ever
    names = dict.fromkeys((MAIL, *config.peer, *tried, *backlogs, *overdue))
    advice = _advice(queue, config)
    silence = silence_in(queue, config)
    peers = [
        _peer(
            name,
            backlogs.get(name, Backlog()),
            contacts.get(name, Contact()),
            silence.cuts_off(name),
            advice.get(name, ""),
            bool(states),
        )
        for name in names
    ]
    engines = sum(each.engines for each in states)
    peers = [replace(peer, overdue=overdue.get(peer.peer, 0)) for peer in peers]
    certificates = tuple(expiries(config))
    warnings = [
        *(warning for peer in peers for warning in _peer_warnings(peer, config)),
        *(f"{each.name}: {warning}" for each in records if each.running for warning in each.state.warnings),
        *(state.warnings if state and not records else ()),
        *filter(None, (each.warning() for each in certificates)),
    ]
    running, distinct = bool(state or states), tuple(dict.fromkeys(warnings))
    return Status(running, engines, found, peers, silence.silent, tuple(agents), distinct, certificates)


def status(config: Config) -> Status:
    """It answers whatever is wrong, and says what."""
    try:
        state, frozen = agent_state(config), ""
    except AgentFrozen as error:
        state, frozen = None, str(error)
    try:
        with read_queue(config) as queue:
            if state is None:  # an agent that finds damage does not start
                queue.check()
            result = status_in(queue, config, state)
    except Unavailable as error:
        if not (isinstance(error, QueueDamaged) or config.queue.database):
            raise
        named = state and state.fault.partition(":")[0][:40] == str(error).partition(":")[0][:40]
        found = problems(state) + ([] if named else [str(error)])
        result = Status(state is not None, state.engines if state else 0, found, [], False)
    if frozen:
        return replace(result, problems=[frozen, *(one for one in result.problems if one != _NOT_RUNNING)])
    return result
