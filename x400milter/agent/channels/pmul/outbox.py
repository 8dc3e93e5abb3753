"""From the queue to the sender. A transfer stays reserved until its node acknowledges it, or it expires."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from msgspec.structs import replace

from x400milter.agent.channels.pmul.nodes import CONTENT_TYPES, Nodes, link_of, takes_the_rest
from x400milter.agent.channels.pmul.responsibility import with_nodes
from x400milter.agent.formats.mule.message import MuleMessage
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.message_cache import sized
from x400milter.agent.queue import model
from x400milter.agent.queue.model import Transfer
from x400milter.agent.queue.pmul_journal import Journal
from x400milter.agent.queue.pmul_store import PmulStore, Transmission
from x400milter.base.errors import Error, Refused, Unavailable
from x400milter.base.failure import Diagnostic, Failure, try_later
from x400milter.config.root import Config
from x400milter.link.messages import Outcome
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import MOST_FRAGMENTS
from x400milter.pmul.sender import Sender

log = logging.getLogger(__name__)

_AHEAD = 4  # messages that are made ready before the link is free for them
_MOST_HELD = 5000  # unacknowledged messages for one peer, at a kilobyte or two of memory each
_RETRY_SECONDS = 1.0
_LATEST_EXPIRY = 2**32 - 1


class Outbox:
    """The sender's events."""

    def __init__(
        self, node: int, config: Config, custody: QueueManager, journal: Journal, wake: Callable[[], None]
    ) -> None:
        self.sender = Sender(node, link_of(config.pmul), self)
        self._silent: set[int] = set()
        self._peers = Nodes(config)
        self._custody = custody
        self._scheduler = custody.scheduler
        self._journal = journal
        self._store = PmulStore(custody.database, journal)
        self._wake = wake
        self._legs: dict[int, dict[int, Transfer]] = {}  # by message ID and node
        self._places: dict[int, tuple[int, int]] = {}  # the same two, by transfer
        self._held: Counter[str] = Counter()
        self._warnings: dict[int, asyncio.TimerHandle] = {}
        self._watchers: dict[str, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._fault: BaseException | None = None
        self._look = asyncio.Event()

    def restore(self) -> None:
        for stored in self._store.all():
            legs = {}
            for node, transfer in stored.transfers.items():
                if leg := self._scheduler.reserve(transfer):
                    if leg.state == "ready" and self._peers.nodes.get(leg.hop) == node:
                        legs[node] = leg
                    else:
                        self._scheduler.release(transfer)
            if gone := stored.transfers.keys() - legs:
                self._store.remove_nodes(stored.outgoing.id, gone)
            if legs:
                self._submit(stored, legs)

    def set_peers(self, peers: Nodes) -> None:
        old, self._peers = self._peers, peers
        for transfer, (message, node) in list(self._places.items()):
            hop = self._legs[message][node].hop
            if peers.nodes.get(hop) != node or peers.by_name[hop].protocol != old.by_name[hop].protocol:
                self._give_back(transfer)
        for hop in self._watchers.keys() - peers.nodes:
            self._watchers.pop(hop).cancel()
        for hop in peers.nodes.keys() - self._watchers:
            self._watchers[hop] = asyncio.create_task(self._watch(hop))
        self._look.set()

    def set_silent(self, node: int, silent: bool) -> None:
        (self._silent.add if silent else self._silent.discard)(node)
        self.sender.set_silent(node, silent, time.time())
        for hop in self._peers.names.get(node, ()):
            self._scheduler.reset_backoff(hop)

    async def _watch(self, hop: str) -> None:
        """A node that does not answer may still hear, so its back-off holds no new mail back."""
        changed = self._scheduler.hops[hop].changed
        while await changed.wait():
            changed.clear()
            self._look.set()

    async def run(self) -> None:
        self.set_peers(self._peers)
        while await self._look.wait():
            self._look.clear()
            if self._fault:  # its transfer would stay reserved until a restart, so cause one
                raise self._fault
            while legs := self._reserve_next():
                await self._prepare(legs)

    async def close(self) -> None:
        for watcher in self._watchers.values():
            watcher.cancel()
        for warning in self._warnings.values():
            warning.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_RETRY_SECONDS)

    def _reserve_next(self) -> list[Transfer]:
        """The most urgent transfer, if the link will soon be free for it, and those that can go with it."""
        hops = (hop for hop in self._peers.nodes if self._held[hop] < _MOST_HELD)
        heads = [leg for hop in hops if (leg := self._scheduler.peek(hop))]
        head = min(heads, key=lambda leg: (leg.urgency, leg.message), default=None)
        if head is None or self.sender.ahead_of(head.urgency) >= _AHEAD:
            return []
        chosen = {head.hop: head}
        for leg in model.transfers(
            self._custody.database.reader, "message = ? AND state = 'ready'", head.message
        ):
            if leg.id not in self._scheduler.reserved and self._can_share(head, leg):
                chosen.setdefault(leg.hop, leg)
        return [leg for each in chosen.values() if (leg := self._scheduler.reserve(each.id))]

    def _can_share(self, leg: Transfer, other_leg: Transfer) -> bool:
        peer, other = self._peers.by_name[leg.hop], self._peers.by_name.get(other_leg.hop)
        return (
            other is not None
            and (peer.protocol, peer.mode) == (other.protocol, other.mode)
            and int(leg.expires_at) == int(other_leg.expires_at)
            and not (takes_the_rest(peer) or takes_the_rest(other))
        )

    async def _prepare(self, legs: list[Transfer]) -> None:
        peers = self._peers
        by_node = {peers.nodes[leg.hop]: leg for leg in legs}
        try:
            stored = await self._wrap_and_store(by_node, CONTENT_TYPES[peers.by_name[legs[0].hop].protocol])
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("pmul: a message cannot be prepared")
            failure = (
                error.failure if isinstance(error, Refused) else try_later(f"cannot be prepared: {error}")
            )
            for leg in legs:
                await self._custody.settle(leg, dict.fromkeys(leg.recipients, Outcome(failure)))
            return
        self._submit(stored, by_node)
        if peers is not self._peers:  # a reload came between
            current, self._peers = self._peers, peers
            self.set_peers(current)

    async def _wrap_and_store(self, legs: dict[int, Transfer], content_type: int) -> Transmission:
        first, fragment_size = next(iter(legs.values())), self.sender.link.fragment_size
        parcel = await self._custody.parcels.open(first.message)
        nodes = {position: node for node, leg in legs.items() for position in leg.recipients}

        def wrap() -> bytes:
            content = parcel.encode_for(first.hop, nodes.keys(), first.message, self._custody.planner.config)
            if len(legs) > 1 and content_type == wrapper.MULE:
                content = with_nodes(content, [nodes[position] for position in sorted(nodes)])
            return wrapper.wrap(content_type, content, shared=len(legs) > 1)

        content = await sized(len(parcel.content), wrap)
        if len(content) > MOST_FRAGMENTS * fragment_size:
            text = f"compressed, it needs more than P_Mul's {MOST_FRAGMENTS} PDUs of pmul.pdu_size"
            raise Refused(Failure("5.3.4", text, diagnostic=Diagnostic.CONTENT_TOO_LONG))
        expiry = min(int(first.expires_at) + 1, _LATEST_EXPIRY)
        transfers = {node: leg.id for node, leg in legs.items()}
        warn_at = parcel.warn_at(first.message) if isinstance(parcel, MuleMessage) else None
        return await self._store.add(content, fragment_size, first.urgency, expiry, transfers, warn_at)

    def _submit(self, stored: Transmission, legs: dict[int, Transfer]) -> None:
        message = stored.outgoing.id
        self._legs[message] = legs
        for node, leg in legs.items():
            self._places[leg.id] = (message, node)
            self._held[leg.hop] += 1
        if stored.warn_at is not None:
            self._warn_in(stored.warn_at - time.time(), message)
        destinations = {node: stored.outgoing.destinations[node] for node in legs}
        self.sender.submit(replace(stored.outgoing, destinations=destinations), time.time())
        self._wake()

    def _warn_in(self, seconds: float, message: int) -> None:
        self._warnings[message] = asyncio.get_running_loop().call_later(
            seconds, lambda: self._spawn(self._warn(message))
        )

    async def _warn(self, message: int) -> None:
        if not (legs := list(self._legs.get(message, {}).values())):
            return
        try:
            parcel = await self._custody.parcels.open(legs[0].message)
            if isinstance(parcel, MuleMessage):
                positions = [position for leg in legs for position in leg.recipients]
                await self._custody.tell_originator(legs[0].message, partial(parcel.warning, positions))
            self._store.note_warned(message)
        except Unavailable:
            self._warn_in(_RETRY_SECONDS, message)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (fault := task.exception()):
            self._fault = fault
            self._look.set()

    def _let_go(self, message: int, node: int) -> Transfer:
        leg = self._legs[message].pop(node)
        del self._places[leg.id]
        self._held[leg.hop] -= 1
        if not self._legs[message]:
            del self._legs[message]
            if warning := self._warnings.pop(message, None):
                warning.cancel()
        self._look.set()
        return leg

    def _give_back(self, transfer: int) -> None:
        message, node = self._places[transfer]
        self.sender.withdraw(message, node)
        self._let_go(message, node)
        self._store.remove_nodes(message, [node])
        self._scheduler.release(transfer)
        self._wake()

    async def recall(self, transfer: int) -> None:
        if transfer in self._places:
            self._give_back(transfer)

    def acknowledged(self, message: int, node: int) -> None:
        self._spawn(self._record_sent(self._let_go(message, node), message, node))

    async def _record_sent(self, leg: Transfer, message: int, node: int) -> None:
        await self._custody.sent(self._custody.transfer(leg))
        self._store.remove_nodes(message, [node])  # any sooner, a crash would send it again under a new ID

    def expired(self, message: int, nodes: list[int]) -> None:
        """Once they are free, the transfers expire like any other."""
        for node in nodes:
            self._scheduler.release(self._let_go(message, node).id)
        self._store.remove_nodes(message, nodes)

    def round_sent(self, message: int, copies: int) -> None:
        self._store.note_copies(message, copies)
        self._look.set()

    def heard(self, node: int) -> None:
        for hop in self._peers.names.get(node, ()):
            self._scheduler.hop_up(hop)
            if node in self._silent:
                log.info("%s has ended its silence", hop)
        if node in self._silent:
            self._silent.remove(node)
            self._journal.add("DELETE FROM pmul_silent WHERE node = ?", node)

    def unanswered(self, node: int) -> None:
        for hop in self._peers.names.get(node, ()):
            self._scheduler.hop_down(
                hop, f"no Ack has come; if it keeps silence, run: x400milter emcon on {hop}"
            )
