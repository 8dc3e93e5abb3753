"""What the associations with one peer share."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.channels.p1.connection import Connection
from x400milter.agent.channels.p1.outbox import Outbox
from x400milter.config.p1 import P1Peer
from x400milter.config.root import Config

# Large messages in memory at once, in each direction. No one peer can have them all.
_LARGE_IN_ALL, _LARGE_FOR_ONE_PEER = 8, 3


@dataclass(slots=True)
class P1Shared:
    """What all peers share. A reload replaces the settings in it."""

    config: Config
    exchange: ChannelQueue
    knows_all_peers: bool = True  # not until the directory has been read
    client_tls: ssl.SSLContext | None = None
    server_tls: ssl.SSLContext | None = None
    large_incoming: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_LARGE_IN_ALL))
    large_outgoing: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_LARGE_IN_ALL))


class Hop:
    def __init__(self, shared: P1Shared, name: str, peer: P1Peer) -> None:
        self.shared, self.name, self.peer = shared, name, peer
        self.outbox = Outbox(shared.exchange, name, peer.associations)
        self.retired = False
        self.connections: set[Connection] = set()
        self.all_busy = asyncio.Event()
        self.all_busy.set()
        self._idle = 0
        self._large_incoming = asyncio.Semaphore(_LARGE_FOR_ONE_PEER)
        self._large_outgoing = asyncio.Semaphore(_LARGE_FOR_ONE_PEER)

    def retire(self) -> None:
        """Let each association finish its transfer, and end."""
        self.retired = True
        for connection in self.connections:
            connection.wake()

    @contextmanager
    def waiting_for_mail(self, connection: Connection) -> Iterator[None]:
        """Stir the connection when mail comes. Meanwhile there is no need to open another."""
        waiter = asyncio.ensure_future(self.shared.exchange.wait(self.name))
        waiter.add_done_callback(lambda done: None if done.cancelled() else connection.wake())
        self._idle += 1
        self.all_busy.clear()
        try:
            yield
        finally:
            waiter.cancel()
            self._idle -= 1
            if not self._idle:
                self.all_busy.set()

    @asynccontextmanager
    async def room_to_receive(self) -> AsyncIterator[None]:
        async with self._large_incoming, self.shared.large_incoming:
            yield

    @asynccontextmanager
    async def room_to_send(self) -> AsyncIterator[None]:
        async with self._large_outgoing, self.shared.large_outgoing:
            yield
