"""A P1 source and sink for tests and benchmarks: the real channel over a queue in memory.

async with P1Node("partner", "gw", listen=port, call=gateway_port) as node: ...
with P1Thread("partner", "gw", listen=port, call=gateway_port) as node:
    node.send(apdu)
    wait_for(lambda: node.confirmed and node.received, "both ways")
"""

import asyncio
import itertools
import math
import threading
from collections import deque

from x400milter.agent.channels.base import TooLargeToReport
from x400milter.agent.channels.p1.channel import P1Channel
from x400milter.agent.queue.model import MAIL, Lease, Transfer
from x400milter.base.buffer import Buffer
from x400milter.base.errors import Unavailable
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.config.gateway import GatewaySection
from x400milter.config.p1 import P1Section
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.config.values import HostPort, Secret
from x400milter.osi.address import PresentationAddress
from x400milter.x400.address.model import ORAddress


class MemoryQueue:
    """The agent's side of a channel, for one hop. `refuse(apdu)` says which to treat as unstorable."""

    def __init__(self, back_off=0.05):
        self.received, self.confirmed, self.failures, self.downs = [], [], [], []
        self.refuse = lambda apdu: False
        self.leased, self.refused_calls = set(), {}
        self._back_off, self._backing_off = back_off, False
        self._contents, self._ready, self._ids = {}, deque(), itertools.count(1)
        self._changed = asyncio.Event()

    def send(self, apdu):
        number = next(self._ids)
        self._contents[number] = apdu
        self._ready.append(number)
        self._changed.set()

    def new_buffer(self):
        return Buffer()

    async def admit(self, origin, incoming):
        if incoming.whole_size is not None:
            raise TooLargeToReport
        await self.accept(incoming.content, origin)

    async def accept(self, content, peer):
        if self.refuse(content):
            raise Unavailable("the disk is full")
        self.received.append(content)

    async def wait(self, hop):
        while self._backing_off or not self._ready:
            self._changed.clear()
            await self._changed.wait()

    async def has_work(self, hop):
        return bool(self._ready)

    async def reserve_association(self, hop, most):
        return lambda: None

    async def lease(self, hop):
        if not self._ready:
            return None
        self.leased.add(number := self._ready.popleft())
        transfer = Transfer(id=number, message=number, hop=hop, urgency=8, expires_at=math.inf, recipients={})
        return Lease(transfer, MAIL, "x400", len(self._contents[number]))

    async def content(self, lease):
        return self._contents[lease.id]

    async def sent(self, lease, wait=True):
        self.leased.remove(lease.id)
        self.confirmed.append(self._contents.pop(lease.id))

    async def failed(self, lease, failure):
        self.leased.remove(lease.id)
        self.failures.append((self._contents.pop(lease.id), failure))

    def release(self, lease):
        self.leased.remove(lease.id)
        self._ready.appendleft(lease.id)
        self._changed.set()

    def call_refused(self, hop, why):
        self.refused_calls[hop] = why

    def hop_up(self, hop):
        self._backing_off = False
        self._changed.set()

    def hop_down(self, hop, why):
        self.downs.append(why)
        self._backing_off = True
        asyncio.get_running_loop().call_later(self._back_off, self.hop_up, hop)


def node_config(name, peer_name, *, listen=None, call=None, p1=None, limits=DEFAULT_LIMITS, **peer):
    """`listen` and `call` are loopback ports or addresses. Passwords default to "NAME-secret"."""
    passwords = {"password": f"{peer_name}-secret", "our_password": f"{name}-secret"}
    peer |= {key: Secret(peer.get(key, default)) for key, default in passwords.items()}
    listen, call = (f"127.0.0.1:{each}" if isinstance(each, int) else each for each in (listen, call))
    gateway = GatewaySection(
        domain="node.example", or_address=ORAddress.from_text("/ADMD= /C=GB/"), mta_name=name
    )
    return Config(
        gateway=gateway,
        p1=P1Section(listen=listen and HostPort.from_text(listen), **p1 or {}),
        peer={peer_name: Peer(address=call and PresentationAddress.from_text(call), **peer)},
        limits=limits,
    )


class P1Node(MemoryQueue):
    """An MTA with one peer, on the running loop. It takes the arguments of `node_config`."""

    def __init__(self, *names, **settings):
        super().__init__()
        self.config = node_config(*names, **settings)
        self.channel = P1Channel(self.config, self)

    async def __aenter__(self):
        await self.channel.start()
        return self

    async def __aexit__(self, *_):
        await self.channel.stop()


class P1Thread(P1Node):
    """The same in a thread of its own, for tests that have no loop."""

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._loop.run_until_complete(self.channel.start())
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self.channel.stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def send(self, apdu):
        self._loop.call_soon_threadsafe(super().send, apdu)
