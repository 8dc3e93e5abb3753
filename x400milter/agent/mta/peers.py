"""The peers of the configuration, together with those that a directory defines."""

import asyncio
from collections.abc import Callable

from msgspec.structs import replace

from x400milter.agent.mta.router import Hops, Router
from x400milter.config.root import Config
from x400milter.directory.routes.peers import DirectoryPeer


class PeerRegistry:
    """`config` has them all in its `peer`, so that the rest of the agent need not tell them apart."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self.config = router.config
        self.complete = not router.config.ldap.servers  # whether a caller that we lack is a stranger
        self.reloaded = asyncio.Event()
        self.on_change: Callable[[Config, bool], None] = lambda config, complete: None
        self._found: dict[str, DirectoryPeer] = {}

    def added_to(self, config: Config) -> Config:
        return replace(config, peer=self._found | config.peer)

    def reconfigure(self, router: Router) -> None:
        self.router = router
        self.complete = not router.config.ldap.servers  # a peer may have moved into the directory
        self._changed()
        self.reloaded.set()

    def meet(self, hops: Hops, router: Router) -> None:
        """Before mail is queued for an MTA, there must be somebody to call it."""
        for hop in hops:
            peer, known = router.peer(hop), self._found.get(hop)
            if isinstance(peer, DirectoryPeer) and peer != known and (not known or known.entry == peer.entry):
                self._found[hop] = peer
                self._changed()
        if router is not self.router:
            self.reloaded.set()  # a reload may have changed them since the look-up

    async def refresh(self) -> bool:
        """Read them again, and say whether one has gone. Raises Unavailable with nothing changed."""
        router, before = self.router, dict(self._found)
        found = await router.run(lambda: router.directory_peers(before.values()))
        if router is not self.router:
            return False
        met_meanwhile = {hop: peer for hop, peer in self._found.items() if hop not in before}
        self._found, self.complete = met_meanwhile | found, True
        self._changed()
        return bool(before.keys() - found.keys())

    def _changed(self) -> None:
        self.config = self.added_to(self.router.config)
        self.on_change(self.config, self.complete)
