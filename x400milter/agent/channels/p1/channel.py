"""The channel that serves every peer whose protocol is "p1"."""

import asyncio
from collections.abc import Mapping

from x400milter.agent.channels.base import Channel, ChannelQueue
from x400milter.agent.channels.p1 import authentication, tls
from x400milter.agent.channels.p1.hop import Hop, P1Shared
from x400milter.agent.channels.p1.initiator import Initiator
from x400milter.agent.channels.p1.listener import Listener
from x400milter.config.p1 import P1Peer
from x400milter.config.root import Config
from x400milter.runtime.tasks import Tasks

_GRACE = 5.0  # seconds for transfers to finish when we stop


class P1Channel(Channel):
    def __init__(self, config: Config, queue: ChannelQueue) -> None:
        self._shared = P1Shared(config, queue, knows_all_peers=not config.ldap.servers)
        self._hops: dict[str, Hop] = {}
        self._initiators: dict[str, asyncio.Task[None]] = {}
        self._tasks = Tasks("p1: an association")
        self._stopped = False
        self._listener = Listener(self._shared, self._hops, self._tasks)

    async def start(self) -> None:
        self.reconfigure(self._shared.config)

    async def stop(self) -> None:
        self._stopped = True
        self._listener.stop()
        self.set_peers({})
        await self._tasks.finish(_GRACE)
        self._listener.recovery.clear()

    def reconfigure(self, config: Config) -> None:
        """Raises ConfigError or Unavailable with nothing changed. Certificates are read again."""
        contexts = tls.context(config.p1, server=False), tls.context(config.p1, server=True)
        self._listener.listen(config.p1.listen)
        self._shared.config = config
        self._shared.client_tls, self._shared.server_tls = contexts
        self.set_peers(authentication.configured(config))

    def peers_changed(self, config: Config, complete: bool) -> None:
        self._shared.knows_all_peers = complete
        if not self._stopped:
            self.set_peers(authentication.configured(config))

    def set_peers(self, wanted: Mapping[str, P1Peer]) -> None:
        """The one way in for peers, by hop. Associations with one that has changed or gone are wound up."""
        for name in [name for name, hop in self._hops.items() if wanted.get(name) != hop.peer]:
            self._hops.pop(name).retire()
            if initiator := self._initiators.pop(name, None):
                initiator.cancel()
        for name in wanted.keys() - self._hops.keys():
            hop = self._hops[name] = Hop(self._shared, name, wanted[name])
            if hop.peer.address:
                self._initiators[name] = self._tasks.start(Initiator(hop, self._tasks).run())
