"""Where a recipient goes next, and whether its sender may reach it."""

import asyncio
import re
from collections.abc import Callable
from typing import TypeVar

from x400milter.agent.domain_routes import DomainRoutes
from x400milter.config.root import Config
from x400milter.directory.mappings import open_mapper
from x400milter.errors import AddressError, Unavailable
from x400milter.failure import Diagnostic, Failure, Reason, try_later
from x400milter.link.messages import Reachable
from x400milter.mail.address import split_address
from x400milter.routing.prefixes import PrefixTable
from x400milter.x400.address import ORAddress
from x400milter.x400.address_1984 import upgrade_address

T = TypeVar("T")
Hops = tuple[str, ...]  # the best first

# A peer's name cannot hold parentheses.
MAIL = "(mail)"  # as a hop, the engines; as an origin, the local mail system
UNROUTED = "(unrouted)"  # waits for a look-up

# The relay trusts us, and would obey a route in the local part.
SENDER_ROUTING = re.compile(r"[%!@]")


def no_route(address: object) -> Failure:
    return Failure("5.1.2", f"no route to {address}", diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)


def denied(peer: str, what: str) -> Failure:
    text = f"relaying denied: {peer} may not reach {what}"
    return Failure("5.7.1", text, diagnostic=Diagnostic.NO_BILATERAL_AGREEMENT)


class Router:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.mapper = open_mapper(config)
        self._domains = {domain.lower() for domain in config.mail.domains}
        self._own_domain = config.gateway.domain.lower()
        self._table = PrefixTable(
            (route, name) for name, p in config.peer.items() for route in p.route_prefixes
        )
        self.mule = DomainRoutes(config)

    async def run(self, look_up: Callable[[], T]) -> T:
        """Call this router's methods, in a thread when they may wait for the network."""
        return await asyncio.to_thread(look_up) if self.mapper.blocks else look_up()

    def resolve(self, mailbox: str) -> Reachable | Failure:
        """The next hop of an address that the mail system hands us."""
        try:
            domain = split_address(mailbox)[1].lower()
            if domain in self._domains and domain != self._own_domain:
                text = f"{domain} is in mail.domains, so mail for it would come straight back"
                return Failure("5.4.6", text, diagnostic=Diagnostic.LOOP_DETECTED)
            if nodes := self.mule.named(domain):
                return Reachable(nodes[0], "mule")
            hops = self.route(self.mapper.to_x400(mailbox), MAIL)
        except AddressError as error:
            return Failure("5.1.3", str(error), diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)
        except Unavailable as error:
            return try_later(str(error), "4.4.3")
        if isinstance(hops, Failure):
            nodes = () if hops.temporary else self.mule.default(domain)
            return Reachable(nodes[0], "mule") if nodes else hops
        return Reachable(hops[0], "x400", self._config.peer[hops[0]].effective_profile)

    def route(self, address: ORAddress, origin: str, seed: int = 0) -> Hops | Failure:
        """The hops for a recipient of a message from `origin`. The seed shares load among equals."""
        address = upgrade_address(address)
        peers = self._peers(address, seed)
        if origin == MAIL:
            return peers or no_route(address)
        try:
            local_part, domain = self._mailbox(address)
        except Unavailable as error:
            return Failure("4.4.3", str(error), Reason.DIRECTORY_OPERATION_UNSUCCESSFUL)
        rights = self._config.peer.get(origin)
        # Every O/R address without a mapping lands in our own domain, so there a route comes first.
        ours = domain in self._domains and not (peers and domain == self._own_domain)
        if peers and not ours:
            allowed = tuple(p for p in peers if rights and rights.may_reach(p))
            return allowed or denied(origin, f"the peer {peers[0]}")
        if not ours and domain in ("", self._own_domain):
            return no_route(address)
        # Mail for a MULE peer is converted, and the mail system hands it back.
        ours = ours or any(rights and rights.may_reach(node) for node in self.mule.named(domain))
        if (ours and not SENDER_ROUTING.search(local_part)) or (rights and rights.relay_to_internet):
            return (MAIL,)
        if ours or any(dda.type.upper() == "RFC-822" for dda in address.ddas):
            return denied(origin, f"{local_part}@{domain}")
        return no_route(f"{address} ({domain} is not in mail.domains)")

    def route_back(self, originator: ORAddress, came_from: str, seed: int = 0) -> Hops | Failure:
        """The hops for a report on a message that `came_from` handed us.

        An originator can be forged, so the report goes only where the message itself could have gone,
        or else back the way that it came.
        """
        if came_from == MAIL:
            return (MAIL,)
        hops = self.route(originator, came_from, seed)
        if isinstance(hops, Failure) and not hops.temporary and came_from in self._config.peer:
            return (came_from,)
        return hops

    def _peers(self, address: ORAddress, seed: int) -> Hops:
        prefix, names = self._table.longest(address)
        own = self._config.gateway.or_address
        if len(prefix) < len(own.levels) and address.is_under(own):
            return ()  # a wider route would send our own addresses away
        return tuple(sorted(set(names), key=lambda n: (self._config.peer[n].weight, hash((n, seed)))))

    def _mailbox(self, address: ORAddress) -> tuple[str, str]:
        try:
            local_part, domain = split_address(self.mapper.to_mail(address))
        except AddressError:
            return "", ""
        return local_part, domain.lower()
