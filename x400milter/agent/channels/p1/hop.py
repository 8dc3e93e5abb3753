"""What the associations with one peer share."""

import asyncio
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.channels.p1.connection import Connection
from x400milter.agent.channels.p1.outbox import Outbox
from x400milter.config.p1 import P1Peer
from x400milter.config.root import Config
from x400milter.runtime.budget import P1_RECEIVING, P1_SENDING, MemoryBudget


@dataclass(slots=True)
class P1Shared:
    """What all peers share. A reload replaces the settings in it."""

    config: Config
    queue: ChannelQueue
    knows_all_peers: bool = True  # not until the directory has been read
    client_tls: ssl.SSLContext | None = None
    server_tls: ssl.SSLContext | None = None
    receiving: MemoryBudget = field(default_factory=lambda: MemoryBudget(P1_RECEIVING))
    sending: MemoryBudget = field(default_factory=lambda: MemoryBudget(P1_SENDING))


class Hop:
    def __init__(self, shared: P1Shared, name: str, peer: P1Peer) -> None:
        self.shared, self.name, self.peer = shared, name, peer
        self.outbox = Outbox(shared.queue, name, peer.associations)
        self.retired = False
        self.connections: set[Connection] = set()
        self.all_busy = asyncio.Event()
        self.all_busy.set()
        self._idle = 0

    def retire(self) -> None:
        """Let each association finish its transfer, and end."""
        self.retired = True
        for connection in self.connections:
            connection.wake()

    @contextmanager
    def looking_for_mail(self) -> Iterator[None]:
        """An association is about to take the next message, so there is no need to open another."""
        self._idle += 1
        self.all_busy.clear()
        try:
            yield
        finally:
            self._idle -= 1
            if not self._idle:
                self.all_busy.set()

    @contextmanager
    def waiting_for_mail(self, connection: Connection) -> Iterator[None]:
        """Wake the connection when mail comes."""
        waiter = asyncio.ensure_future(self.outbox.wait())
        waiter.add_done_callback(lambda done: None if done.cancelled() else connection.wake())
        try:
            with self.looking_for_mail():
                yield
        finally:
            waiter.cancel()
