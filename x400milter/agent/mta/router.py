"""Where a recipient goes next, and whether its sender may reach it."""

import logging
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from msgspec.structs import replace

from x400milter.agent.mta.domain_routes import DomainRoutes
from x400milter.base.errors import AddressError, Unavailable
from x400milter.base.failure import Diagnostic, Failure, Reason, bad_recipient, try_later
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper
from x400milter.directory.routes.open import open_ldap, routing_sources
from x400milter.directory.routes.peers import DirectoryPeer, peer_of
from x400milter.link.messages import Reachable
from x400milter.mail.address import split_address
from x400milter.routing.entry import BadEntry, Entry
from x400milter.routing.names import LEVELS, address_path, folded
from x400milter.routing.query import Local, NoRoute, Redirected, Relay, RoutingQuery
from x400milter.routing.search import Search
from x400milter.routing.source import MtaRoute
from x400milter.runtime.lookups import run_with_lookups
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName

log = logging.getLogger(__name__)

T = TypeVar("T")
Hops = tuple[str, ...]  # the best first
RouteResult = Hops | Redirected | Failure

# A peer's name cannot hold parentheses.
MAIL = "(mail)"  # as a hop, the engines; as an origin, the local mail system
UNROUTED = "(unrouted)"  # waits for a look-up

# The relay trusts us, and would obey a route in the local part.
SENDER_ROUTING = re.compile(r"[%!@]")

_NO_RIGHTS = Peer()
_UNKNOWN = RoutingQuery()


def no_route(address: object) -> Failure:
    return Failure("5.1.2", f"no route to {address}", diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)


def denied(peer: str, what: str) -> Failure:
    text = f"relaying denied: {peer} may not reach {what}"
    return Failure("5.7.1", text, diagnostic=Diagnostic.NO_BILATERAL_AGREEMENT)


class Router:
    """Raises ConfigError. Its look-ups may wait for the network: see `run`."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._ldap = open_ldap(config)
        self.mapper = open_mapper(config, self._ldap)
        self._sources = routing_sources(config, self._ldap)
        self._domains = {domain.lower() for domain in config.mail.domains}
        self._own_domain = config.gateway.domain.lower()
        own = folded(address_path(config.gateway.or_address))
        self._home = tuple(part for part in own if part[0][0] in LEVELS)
        self._met: dict[str, tuple[MtaRoute, Entry, DirectoryPeer]] = {}
        self.mule = DomainRoutes(config)

    async def run(self, look_up: Callable[[], T]) -> T:
        """Call this router's methods, in a thread if they turn out to need the network."""
        return await run_with_lookups(look_up)

    def resolve(self, mailbox: str) -> Reachable | Failure:
        """The next hop of an address that the mail system hands us."""
        try:
            if answer := self.by_domain(mailbox):
                return answer
            address = self.mapper.to_x400(mailbox)
        except AddressError as error:
            return bad_recipient(str(error))
        except Unavailable as error:
            return try_later(str(error), "4.4.3")
        hops = self.final_hops(ORName(address), MAIL, _UNKNOWN)
        if isinstance(hops, Failure):
            nodes = self.mule.default(split_address(mailbox)[1].lower()) if hops.status == "5.1.2" else ()
            return Reachable(nodes[0], "mule") if nodes else hops
        return Reachable(hops[0], "x400", self.peer(hops[0]).effective_profile)

    def by_domain(self, mailbox: str) -> Reachable | Failure | None:
        """The answer for a mail address, if its domain alone gives one. Raises AddressError."""
        domain = split_address(mailbox)[1].lower()
        if domain in self._domains and domain != self._own_domain:
            text = f"{domain} is in mail.domains, so mail for it would come straight back"
            return Failure("5.4.6", text, diagnostic=Diagnostic.LOOP_DETECTED)
        nodes = self.mule.named(domain)
        return Reachable(nodes[0], "mule") if nodes else None

    def final_hops(
        self, name: ORName, origin: str, query: RoutingQuery, notes: list[str] | None = None
    ) -> Hops | Failure:
        """The hops after any redirects. UNROUTED if there are several recipients in the end."""
        while isinstance(answer := self.route(name, origin, query, bool(query.earlier), notes), Redirected):
            if notes is not None:
                notes += [f"redirected to {other.address}" for other in answer.names]
            if len(answer.names) > 1:
                return (UNROUTED,)
            name, query = answer.names[0], replace(query, earlier=(*query.earlier, name))
        return answer

    def route(
        self,
        name: ORName,
        origin: str,
        query: RoutingQuery,
        redirected: bool = False,
        notes: list[str] | None = None,
    ) -> RouteResult:
        """Where a recipient of a message from `origin` goes. With `redirected`, we chose it."""
        address = upgrade_address(name.address)
        search = Search(self._sources, self._home, ORName(address, name.directory_name), query, notes)
        try:
            decision = search.run()
            if isinstance(decision, Redirected):
                return decision
            answer = (
                decision
                if isinstance(decision, Failure)
                else self._allowed(decision, address, origin, redirected)
            )
        except Unavailable as error:
            return Failure("4.4.3", str(error), Reason.DIRECTORY_OPERATION_UNSUCCESSFUL)
        # The message itself may yet meet the filter of a redirect.
        return (UNROUTED,) if search.undecided and isinstance(answer, Failure) else answer

    def route_back(self, originator: ORName, came_from: str, query: RoutingQuery) -> RouteResult:
        """The hops for a report on a message that `came_from` handed us.

        An originator can be forged, so the report goes only where the message itself could have gone,
        or else back the way that it came.
        """
        if came_from == MAIL:
            return (MAIL,)
        answer = self.route(originator, came_from, query)
        if isinstance(answer, Failure) and not answer.temporary:
            try:
                return answer if self._rights(came_from) is _NO_RIGHTS else (came_from,)
            except Unavailable as error:
                return try_later(str(error), "4.4.3")
        return answer

    def is_ours(self, address: ORAddress) -> bool:
        """Raises Unavailable."""
        return address.is_under(self.config.gateway.or_address) or bool(self.local_mailbox(address))

    def local_mailbox(self, address: ORAddress) -> str:
        """The address in `mail.domains` that it maps to, if any. Raises Unavailable."""
        local_part, domain = self._mailbox(address)
        return f"{local_part}@{domain}" if domain in self._domains else ""

    def peer(self, hop: str) -> Peer:
        """The settings of a hop that this router has given."""
        return self.config.peer.get(hop) or (self._met[hop][2] if hop in self._met else _NO_RIGHTS)

    def directory_peers(self, known: Iterable[DirectoryPeer] = ()) -> dict[str, DirectoryPeer]:
        """Those with an agreement, and the known ones that are still there. Raises Unavailable."""
        found = {}
        for source in reversed([*self._sources, *filter(None, [self._ldap])]):
            try:
                agreements = source.agreements()
            except BadEntry as error:
                raise Unavailable(str(error)) from None
            for name in {*agreements, *(peer.entry for peer in known)}:
                try:
                    mta_route = source.mta_route(name)
                except BadEntry as error:
                    if name in agreements:
                        log.error("%s", error)
                    continue
                if mta_route and not source.is_configured(mta_route.hop):
                    try:
                        found[mta_route.hop] = self._meet(mta_route)
                    except Unavailable as error:
                        log.error("%s", error)
        return found

    def _meet(self, mta_route: MtaRoute) -> DirectoryPeer:
        own, met = mta_route.source.own, self._met.get(mta_route.hop)
        if not met or met[0] is not mta_route or met[1] is not own:
            met = self._met[mta_route.hop] = (mta_route, own, peer_of(mta_route))
        return met[2]

    def _rights(self, origin: str) -> Peer:
        if peer := self.config.peer.get(origin):
            return peer
        try:
            mta_route = self._ldap and self._ldap.agreed_route(origin)
        except BadEntry as error:
            raise Unavailable(str(error)) from None
        return self._meet(mta_route) if mta_route else _NO_RIGHTS

    def _hops(self, mta_routes: Iterable[MtaRoute]) -> Hops:
        hops = []
        for mta_route in mta_routes:
            if mta_route.hop not in self.config.peer:
                self._meet(mta_route)
            hops.append(mta_route.hop)
        return tuple(hops)

    def _allowed(
        self, decision: Relay | Local | NoRoute, address: ORAddress, origin: str, redirected: bool
    ) -> Hops | Failure:
        peers = self._hops(decision.mta_routes) if isinstance(decision, Relay) else ()
        objection = decision.why if isinstance(decision, NoRoute) else None
        if origin == MAIL and not redirected:
            return peers or objection or no_route(address)
        local_part, domain = self._mailbox(address)
        # Every O/R address without a mapping lands in our own domain, so there a route comes first.
        elsewhere = isinstance(decision, Relay) and (decision.for_user or domain == self._own_domain)
        ours = domain in self._domains and not elsewhere
        if objection and not (
            ours and (domain != self._own_domain or address.is_under(self.config.gateway.or_address))
        ):
            return objection
        is_internet = any(dda.type.upper() == "RFC-822" for dda in address.ddas)
        if origin == MAIL:
            return (MAIL,) if ours or (is_internet and not peers) else peers or no_route(address)
        rights = self._rights(origin)
        if peers and not ours:
            return tuple(filter(rights.may_reach, peers)) or denied(origin, f"the peer {peers[0]}")
        if not ours and domain in ("", self._own_domain):
            return no_route(address)
        # Mail for a MULE peer is converted, and the mail system hands it back.
        ours = ours or any(map(rights.may_reach, self.mule.named(domain)))
        if (ours and not SENDER_ROUTING.search(local_part)) or rights.relay_to_internet:
            return (MAIL,)
        if ours or is_internet:
            return denied(origin, f"{local_part}@{domain}")
        return no_route(f"{address} ({domain} is not in mail.domains)")

    def _mailbox(self, address: ORAddress) -> tuple[str, str]:
        try:
            local_part, domain = split_address(self.mapper.to_mail(address))
        except AddressError:
            return "", ""
        return local_part, domain.lower()
