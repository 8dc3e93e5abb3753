"""The one registry of peers: those of the configuration, and those that a directory defines.

A directory may name far more MTAs than we ever talk to. One of them comes into use when it has an agreement
with us, or when mail is queued for it. From then on it is in `config.peer` like any other.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence

from msgspec.structs import replace

from x400milter.agent.queue.model import MAIL, Hops
from x400milter.base.errors import Unavailable
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.directory.routes.peers import DirectoryPeer, peer_of
from x400milter.routing.entry import BadEntry, Entry
from x400milter.routing.source import MtaRoute, Source
from x400milter.runtime.lookups import run_with_lookups

log = logging.getLogger(__name__)

NO_RIGHTS = Peer()


class PeerRegistry:
    def __init__(self, config: Config, sources: Sequence[Source], ldap: Source | None) -> None:
        self.config = config
        self.complete = not config.ldap.servers  # whether a caller that we lack is a stranger
        self.stale = asyncio.Event()  # set when the directory should be read again at once
        self.on_change: Callable[[], None] = lambda: None
        self._file = config
        self._sources, self._ldap = sources, ldap
        self._in_use: dict[str, DirectoryPeer] = {}
        self._read: dict[str, tuple[MtaRoute, Entry, DirectoryPeer]] = {}  # each with what it was made from

    def get(self, hop: str) -> Peer:
        """The settings of a hop that routing has given."""
        return self._file.peer.get(hop) or (self._read[hop][2] if hop in self._read else NO_RIGHTS)

    def rights_of(self, origin: str) -> Peer:
        """NO_RIGHTS for one that has gone since it sent its message. Raises Unavailable."""
        if origin == MAIL or origin in self._file.peer:
            return self.get(origin)
        try:
            route = self._ldap and self._ldap.agreed_route(origin)
        except BadEntry as error:
            raise Unavailable(str(error)) from None
        return self._peer_of(route) if route else NO_RIGHTS

    def hops_of(self, routes: Sequence[MtaRoute]) -> Hops:
        """Their names, for which `get` then has the settings. Raises Unavailable."""
        for route in routes:
            if route.hop not in self._file.peer:
                self._peer_of(route)
        return tuple(route.hop for route in routes)

    def register(self, hops: Hops, routed_by: PeerRegistry) -> None:
        """Put MTAs of the directory into use before mail is queued for them, so that they get called."""
        for hop in hops:
            peer, known = routed_by.get(hop), self._in_use.get(hop)
            if isinstance(peer, DirectoryPeer) and peer != known and (not known or known.entry == peer.entry):
                self._use(self._in_use | {hop: peer})
        if routed_by is not self:  # a reload may have changed them since the look-up
            self.stale.set()

    def identities(self) -> dict[str, str]:
        """By what the far side knows each configured peer, which a new name for its table leaves alone."""
        return {
            name: f"{peer.protocol} {peer.node_id or (peer.mta_name or name).casefold()}"
            for name, peer in self._file.peer.items()
        }

    def added_to(self, config: Config) -> Config:
        return replace(config, peer=self._in_use | config.peer)

    def take_over(self, old: PeerRegistry) -> None:
        """After a reload. The directory's peers stay in use until it has been read again."""
        self.stale, self.on_change, old.on_change = old.stale, old.on_change, lambda: None
        self._use(old._in_use)
        self.stale.set()

    async def refresh(self) -> bool:
        """Read the directory again, and say whether a peer has gone. Raises Unavailable."""
        before = self._in_use
        found = await run_with_lookups(lambda: self.in_directory(before.values()))
        self.complete = True
        self._use({hop: peer for hop, peer in self._in_use.items() if hop not in before} | found)
        return bool(before.keys() - found.keys())

    def in_directory(self, known: Iterable[DirectoryPeer] = ()) -> dict[str, DirectoryPeer]:
        """Those with an agreement, and the known ones that are still there. Raises Unavailable."""
        found = {}
        for source in reversed([*self._sources, *filter(None, [self._ldap])]):
            try:
                agreements = source.agreements()
            except BadEntry as error:
                raise Unavailable(str(error)) from None
            for name in {*agreements, *(peer.entry for peer in known)}:
                try:
                    route = source.mta_route(name)
                except BadEntry as error:
                    if name in agreements:
                        log.error("%s", error)
                    continue
                if route and not source.is_configured(route.hop):
                    try:
                        found[route.hop] = self._peer_of(route)
                    except Unavailable as error:
                        log.error("%s", error)
        return found

    def _peer_of(self, route: MtaRoute) -> DirectoryPeer:
        own, read = route.source.own, self._read.get(route.hop)
        if not read or read[0] is not route or read[1] is not own:
            read = self._read[route.hop] = (route, own, peer_of(route))
        return read[2]

    def _use(self, peers: dict[str, DirectoryPeer]) -> None:
        self._in_use = peers
        self.config = self.added_to(self._file)
        self.on_change()
