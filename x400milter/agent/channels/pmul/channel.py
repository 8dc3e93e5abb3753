"""Joins the P_Mul node to the sockets, the clock and the queue."""

import asyncio
import logging
import math
import time
from collections.abc import Collection

from x400milter.agent.channels.base import Channel, ChannelQueue
from x400milter.agent.channels.pmul.fragments import FragmentNotCached
from x400milter.agent.channels.pmul.inbox import Inbox
from x400milter.agent.channels.pmul.nodes import Nodes, link_of, nodes_named
from x400milter.agent.channels.pmul.outbox import Outbox
from x400milter.agent.channels.pmul.sockets import Sockets, has_address
from x400milter.agent.queue.pmul_store import THIS_NODE, PmulStore
from x400milter.base.errors import DecodeError, Unavailable
from x400milter.config.pmul import IPv4
from x400milter.config.root import Config
from x400milter.pmul.node import Datagram, Node
from x400milter.pmul.pdu import decode
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)

_SEND_AT_ONCE = 64
_RETRY_SECONDS = 1.0
_COMPLAINT_SECONDS = 60.0
_LONGEST_SLEEP = 60.0


class PmulChannel(Channel):
    """It does nothing unless `pmul.node_id` is set.

    Of the agents that share a queue, one is the node. The others stand by, and each second try to become it.
    """

    def __init__(self, config: Config, queue: ChannelQueue, store: PmulStore) -> None:
        self._config, self._queue, self._store = config, queue, store
        self._id = config.pmul.node_id.number if config.pmul.node_id else 0
        self._nodes = Nodes(config)
        self._broken = asyncio.Event()
        self._tasks = Tasks("pmul: a message", lambda error: self._broken.set())
        self._sockets: Sockets | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._complain_at = 0.0
        self._problem = ""
        self._forget_state()
        store.on_silence = self._set_silent

    def _forget_state(self) -> None:
        parts = (self._id, self._config, self._queue, self._store, self._tasks, self._poll_soon)
        self._inbox, self._outbox = Inbox(*parts), Outbox(*parts)
        self._node = Node(self._outbox.sender, self._inbox.receiver)
        self._timer_at = math.inf
        self._running = False  # from when the saved state is restored

    async def start(self) -> None:
        """A fault is shown by `problem` and tried again, since the other channels can work meanwhile."""
        if self._id:
            await self._connect()

    async def run(self) -> None:
        if self._id:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._stay_connected())
                await self._broken.wait()
                raise Unavailable("pmul: a transfer would stay leased until a restart")

    def problem(self) -> str:
        return self._problem

    async def _stay_connected(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            if self._sockets and self._sockets.stale():
                log.warning(
                    "pmul: the interface of %s has gone, or is a new one", self._config.pmul.interface
                )
                self._disconnect()
            lock = self._store.lock
            if lock.is_shared and self._running and not (self._sockets and lock.held):
                await self._stand_down()
            if not self._sockets:
                await self._connect()

    async def _stand_down(self) -> None:
        log.warning("pmul: this agent is no longer the node")
        await self.stop()
        self._outbox.release_all()
        self._store.leave_node()
        self._forget_state()

    async def _connect(self) -> None:
        try:
            lock = self._store.lock
            if lock.is_shared and not (
                (lock.held or has_address(self._config.pmul)) and await self._store.become_node()
            ):
                self._problem = ""
                return
            if not self._running:  # nothing may be sent before we know whether this node keeps silence
                await self._restore()
            self._sockets = Sockets(self._config.pmul, self._received)
        except Unavailable as error:
            if (problem := f"P_Mul is not working: {error}") != self._problem:
                log.error("%s; it is tried again every second", problem)
            self._problem = problem
        else:
            if self._problem:
                log.info("P_Mul works again")
            self._problem = ""
        self._node.connected = bool(self._sockets)
        self._poll_soon()

    async def _restore(self) -> None:
        self._set_silent(await self._store.silent_nodes(), True)
        await self._inbox.restore()
        await self._outbox.restore()
        self._running = True
        self._tasks.start(self._outbox.run())
        if self._node.silent:
            log.warning("pmul: this node keeps silence; `x400milter emcon off` ends that")

    def _disconnect(self) -> None:
        if self._sockets:
            self._sockets.close()
            self._sockets = None

    async def stop(self) -> None:
        self._running = False
        self._disconnect()
        if self._timer:
            self._timer.cancel()
        self._outbox.stop()
        await self._tasks.finish(_RETRY_SECONDS)

    def reconfigure(self, config: Config) -> None:
        self._config, self._nodes = config, Nodes(config)
        self._inbox.reconfigure(config)
        self._node.set_link(link_of(config.pmul))
        self._outbox.set_nodes(self._nodes)

    def wake(self, hop: str) -> None:
        if hop in self._nodes.ids:
            self._outbox.look.set()

    def recall(self, transfer: int) -> None:
        self._outbox.recall(transfer)

    async def emcon(self, peers: Collection[str], silent: bool) -> None:
        """Begin or end the silence of these peers, or with none that of this node."""
        nodes = nodes_named(self._config, peers)
        if silent:  # at once, and even if the disk is full
            self._set_silent(nodes, True)
        await self._store.set_silent(nodes, silent)
        self._set_silent(nodes, silent)
        log.info("pmul: EMCON is %s for %s", "on" if silent else "off", ", ".join(peers) or "this node")

    def _set_silent(self, nodes: Collection[int], silent: bool) -> None:
        for node in nodes:
            if node == THIS_NODE:
                self._node.silent = silent
            else:
                self._outbox.set_silent(node, silent)
        self._poll_soon()

    def _received(self, datagram: bytes, host: str) -> None:
        try:
            pdu = decode(datagram)
        except DecodeError as error:
            self._complain(host, str(error))
            return
        if self._nodes.hosts.get(pdu.source) == host:
            self._node.receive(pdu, time.monotonic())
            self._poll_soon()
        elif pdu.source != self._id:  # our own multicast comes back to us
            self._complain(host, f"no peer has the node ID {IPv4(pdu.source)} at that address")

    def _complain(self, host: str, why: str) -> None:
        if (now := time.monotonic()) >= self._complain_at:
            self._complain_at = now + _COMPLAINT_SECONDS
            log.warning("pmul: a datagram from %s is dropped: %s (said once a minute at most)", host, why)

    def _poll_soon(self) -> None:
        self._poll_at(self._node.next_poll())

    def _poll_at(self, when: float) -> None:
        if not self._running or when >= self._timer_at:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_at = when
        self._timer = asyncio.get_running_loop().call_later(
            min(when - time.monotonic(), _LONGEST_SLEEP), self._poll
        )

    def _poll(self) -> None:
        self._timer, self._timer_at = None, math.inf
        next_poll = time.monotonic() + _RETRY_SECONDS
        if not self._store.lock.held:  # another agent may be the node by now, and have begun a silence
            self._poll_at(next_poll)
            return
        try:
            for _ in range(_SEND_AT_ONCE):
                if not ((datagram := self._node.poll(time.monotonic())) and self._sockets):
                    break
                self._send(self._sockets, datagram)
            next_poll = self._node.next_poll()
        except FragmentNotCached as wanted:
            self._timer_at = -math.inf  # no poll until they are read
            self._tasks.start(self._read_fragments(wanted))
        finally:
            self._poll_at(next_poll)

    async def _read_fragments(self, wanted: FragmentNotCached) -> None:
        await self._outbox.read_fragments(wanted)
        self._timer_at = math.inf
        self._poll_soon()

    def _send(self, sockets: Sockets, datagram: Datagram) -> None:
        settings, peers = self._config.pmul, self._nodes
        nodes = datagram.nodes & peers.hosts.keys()
        direct = nodes if datagram.is_ack else nodes & peers.unicast
        hosts = {peers.hosts[node] for node in direct} | ({str(settings.group)} if nodes - direct else set())
        for host in hosts:
            sockets.send(datagram.octets, host, settings.ack_port if datagram.is_ack else settings.data_port)
        self._node.sent_copies(datagram, len(hosts))
