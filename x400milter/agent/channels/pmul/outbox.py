"""From the queue to the sender.

The transfers of one message for several nodes go as one transmission. Each stays leased until its node has
acknowledged it or it expires, which for a silent node can take days. A node that does not answer may still
hear, so its back-off holds no new mail back.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.channels.pmul.fragments import FragmentNotCached, Fragments
from x400milter.agent.channels.pmul.node_comment import with_nodes
from x400milter.agent.channels.pmul.nodes import CONTENT_TYPES, Nodes, link_of
from x400milter.agent.channels.unavailable import MOST_TRIES, QueuePause
from x400milter.agent.queue.model import Lease
from x400milter.agent.queue.pmul_store import PmulStore, Sending
from x400milter.asn1.ber import Octets
from x400milter.base.errors import Error, Refused, Unavailable
from x400milter.base.failure import Diagnostic, Failure, try_later
from x400milter.config.root import Config
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import MOST_FRAGMENTS
from x400milter.pmul.sender import Sender
from x400milter.pmul.transmission import Outgoing
from x400milter.runtime.offload import offload
from x400milter.runtime.spool import in_memory
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)

_AHEAD = 4  # messages that are made ready before the link is free for them
_MOST_HELD = 5000  # unacknowledged messages for one peer, at a kilobyte or two of memory each
_RETRY_SECONDS = 1.0
_LATEST_EXPIRY = 2**32 - 1


def _expiry(lease: Lease) -> int:
    return min(int(lease.transfer.expires_at) + 1, _LATEST_EXPIRY)


class Outbox:
    """It has the methods of `SenderEvents`. `poll_soon` is called when there may be a PDU to send."""

    def __init__(
        self,
        node: int,
        config: Config,
        queue: ChannelQueue,
        store: PmulStore,
        tasks: Tasks,
        poll_soon: Callable[[], None],
    ) -> None:
        self.sender = Sender(node, link_of(config.pmul), self, lambda _: time.time())
        self._fragments = Fragments(store)
        self._pause = QueuePause("pmul: outgoing mail")
        self._unprepared: Counter[int] = Counter()  # tries that the queue failed, by transfer
        self.look = asyncio.Event()  # there may be mail, or room for it
        self._queue, self._store, self._tasks, self._poll_soon = queue, store, tasks, poll_soon
        self._nodes = Nodes(config)
        self._runner: asyncio.Task[None] | None = None
        self._silent: set[int] = set()
        self._leases: dict[int, dict[int, Lease]] = {}  # by message ID and node
        self._places: dict[int, tuple[int, int]] = {}  # the same two, by transfer
        self._held: Counter[str] = Counter()
        self._warnings: dict[int, asyncio.TimerHandle] = {}

    async def restore(self) -> None:
        """Raises Unavailable, and may then be called again."""
        for sending in await self._store.all_sending():
            if sending.id in self._leases:
                continue
            found: dict[int, Lease] = {}
            try:
                for node, transfer in sending.transfers.items():
                    if lease := await self._queue.lease_by_id(transfer):
                        found[node] = lease
            except BaseException:
                self._release(found.values())
                raise
            leases = {
                node: lease
                for node, lease in found.items()
                if lease.transfer.state == "ready" and self._nodes.ids.get(lease.hop) == node
            }
            self._release(lease for node, lease in found.items() if node not in leases)
            if gone := sending.transfers.keys() - leases:
                self._store.remove_nodes(sending.id, gone)
            if leases:
                self._submit(sending, leases)

    def _release(self, leases: Iterable[Lease]) -> None:
        for lease in leases:
            self._queue.release(lease)

    def set_nodes(self, nodes: Nodes) -> None:
        old, self._nodes = self._nodes, nodes
        for transfer, (message, node) in list(self._places.items()):
            hop = self._leases[message][node].hop
            if nodes.ids.get(hop) != node or nodes.peers[hop].protocol != old.peers[hop].protocol:
                self.recall(transfer)
        self.look.set()

    def set_silent(self, node: int, silent: bool) -> None:
        (self._silent.add if silent else self._silent.discard)(node)
        self.sender.set_silent(node, silent, time.monotonic())
        for hop in self._nodes.names.get(node, ()):
            self._queue.reset_backoff(hop)

    async def run(self) -> None:
        """Until `stop`."""
        self._runner = asyncio.current_task()
        while True:
            await self._pause.retry(self._send_next)

    async def _send_next(self) -> None:
        self.look.clear()
        nodes = self._nodes
        if leases := await self._lease_next(nodes):
            try:
                await self._prepare(leases, nodes)
            except asyncio.CancelledError:
                self._release(leases)
                raise
        else:
            await self.look.wait()

    async def read_fragments(self, wanted: FragmentNotCached) -> None:
        try:
            found = await self._fragments.read(wanted)
        except Unavailable as error:
            self._pause.begin(error)
            await self._pause.over()
            return
        if not found and (leases := self._leases.get(wanted.message)):
            log.error("pmul: message %d has a lost or damaged fragment, so it is sent anew", wanted.message)
            for lease in list(leases.values()):
                self.recall(lease.id)

    def release_all(self) -> None:
        """The transmissions stay in the store, for the agent that takes the node over."""
        self._release(lease for leases in self._leases.values() for lease in leases.values())

    def stop(self) -> None:
        if self._runner:
            self._runner.cancel()
        for warning in self._warnings.values():
            warning.cancel()

    async def _lease_next(self, nodes: Nodes) -> list[Lease]:
        """The most urgent transfer, if the link will soon be free for it, and those that can go with it."""
        hops = [hop for hop in nodes.ids if self._held[hop] < _MOST_HELD]
        urgency = self.sender.least_urgent_within(_AHEAD)
        if not (head := await self._queue.lease(*hops, urgency=urgency)):
            return []
        try:
            return [head, *await self._queue.lease_alongside(head, nodes.sharing_with(head.hop))]
        except BaseException:
            self._queue.release(head)
            raise

    async def _fail(self, leases: list[Lease], error: Exception) -> None:
        """End the leases of a message that could not be prepared. Raises Unavailable."""
        if not isinstance(error, Error):
            log.error("pmul: a message cannot be prepared", exc_info=error)
        failure = error.failure if isinstance(error, Refused) else try_later(f"cannot be prepared: {error}")
        head, held = leases[0].id, leases.copy()
        try:
            if isinstance(error, Unavailable):
                self._unprepared = Counter({head: self._unprepared[head] + 1})
                if self._unprepared[head] < MOST_TRIES:
                    raise error
            while held:
                await self._queue.failed(held[-1], failure)
                held.pop()
        except Unavailable:
            self._release(held)
            raise

    async def _prepare(self, leases: list[Lease], nodes: Nodes) -> None:
        by_node = {nodes.ids[lease.hop]: lease for lease in leases}
        try:
            sending = await self._wrap_and_store(by_node, CONTENT_TYPES[nodes.peers[leases[0].hop].protocol])
        except Exception as error:
            await self._fail(leases, error)
            return
        self._submit(sending, by_node)
        if nodes is not self._nodes:  # a reload came between
            current, self._nodes = self._nodes, nodes
            self.set_nodes(current)

    async def _wrap_and_store(self, leases: dict[int, Lease], content_type: int) -> Sending:
        first, fragment_size = next(iter(leases.values())), self.sender.link.fragment_size
        nodes = {position: node for node, lease in leases.items() for position in lease.transfer.recipients}

        def wrap(encoded: Octets) -> bytes:
            content = in_memory(encoded)
            if len(leases) == 1:
                return wrapper.wrap(content_type, content)
            if content_type == wrapper.P1:
                return wrapper.wrap(content_type, content, shared=True, nodes=nodes)
            content = with_nodes(content, [nodes[position] for position in sorted(nodes)])
            return wrapper.wrap(content_type, content, shared=True)

        wrapped = await offload(partial(wrap, await self._queue.content(*leases.values())), first.size)
        if len(wrapped) > MOST_FRAGMENTS * fragment_size:
            text = f"compressed, it needs more than P_Mul's {MOST_FRAGMENTS} PDUs of pmul.pdu_size"
            raise Refused(Failure("5.3.4", text, diagnostic=Diagnostic.CONTENT_TOO_LONG))
        urgency, expiry = first.transfer.urgency, _expiry(first)
        transfers = {node: lease.id for node, lease in leases.items()}
        warn_at = await self._queue.delay_warning_due(first)
        return await self._store.add_sending(wrapped, fragment_size, urgency, expiry, transfers, warn_at)

    def _submit(self, sending: Sending, leases: dict[int, Lease]) -> None:
        self._leases[sending.id] = leases
        for node, lease in leases.items():
            self._places[lease.id] = (sending.id, node)
            self._held[lease.hop] += 1
        if sending.warn_at is not None:
            self._warn_in(sending.warn_at - time.time(), sending.id)
        # The clock may have been set back since it was stored, and the queue's times with it.
        expiry = min(sending.expiry, *(_expiry(lease) for lease in leases.values()))
        outgoing = Outgoing(
            id=sending.id,
            priority=sending.priority,
            expiry=expiry,
            total=sending.total,
            fragment=partial(self._fragments.get, sending.id),
            destinations={node: sending.sequences[node] for node in leases},
            copies=sending.copies,
        )
        self.sender.submit(outgoing, time.monotonic())
        self._poll_soon()

    def _warn_in(self, seconds: float, message: int) -> None:
        self._warnings[message] = asyncio.get_running_loop().call_later(
            seconds, lambda: self._tasks.start(self._warn(message))
        )

    async def _warn(self, message: int) -> None:
        if leases := self._leases.get(message):
            try:
                await self._queue.warn_of_delay(*leases.values())
                self._store.note_warned(message)
            except Unavailable:
                self._warn_in(_RETRY_SECONDS, message)
            except Error as error:  # such as damaged content; the transmission has its own copy
                log.error("pmul: no warning of the delay of message %d can be made: %s", message, error)

    def _remove(self, message: int, node: int) -> Lease:
        lease = self._leases[message].pop(node)
        del self._places[lease.id]
        self._held[lease.hop] -= 1
        if not self._leases[message]:
            del self._leases[message]
            if warning := self._warnings.pop(message, None):
                warning.cancel()
        self.look.set()
        return lease

    def recall(self, transfer: int) -> None:
        if transfer in self._places:
            message, node = self._places[transfer]
            self.sender.withdraw(message, node)
            self.expired(message, [node])
            self._poll_soon()

    def acknowledged(self, message: int, node: int) -> None:
        self._tasks.start(self._record_sent(self._remove(message, node), message, node))

    async def _record_sent(self, lease: Lease, message: int, node: int) -> None:
        await self._pause.retry(partial(self._queue.sent, lease))
        self._store.remove_nodes(message, [node])  # any sooner, a crash would send it again under a new ID

    def expired(self, message: int, nodes: list[int]) -> None:
        """Once they are released, the transfers expire like any other."""
        for node in nodes:
            self._queue.release(self._remove(message, node))
        self._store.remove_nodes(message, nodes)

    def round_sent(self, message: int, copies: int) -> None:
        self._store.note_copies(message, copies)
        self.look.set()

    def heard(self, node: int) -> None:
        for hop in self._nodes.names.get(node, ()):
            self._queue.hop_up(hop)
            if node in self._silent:
                log.info("%s has ended its silence", hop)
        if node in self._silent:
            self._silent.remove(node)
            self._store.note_heard(node)

    def unanswered(self, node: int) -> None:
        for hop in self._nodes.names.get(node, ()):
            self._queue.hop_down(hop, f"no Ack has come; if it keeps silence, run: x400milter emcon on {hop}")
