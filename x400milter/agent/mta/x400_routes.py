"""Where an O/R address leads: to peers by the routing trees (RFC 1801), or to mail by the mappings."""

from collections.abc import Sequence

from x400milter.agent.mta.access import Destination, Mailbox
from x400milter.agent.mta.mule_routes import MuleRoutes
from x400milter.agent.mta.peers import PeerRegistry
from x400milter.agent.queue.model import MAIL
from x400milter.amhs.addresses import is_among
from x400milter.base.errors import AddressError
from x400milter.base.failure import Diagnostic, Failure, bad_recipient
from x400milter.config.root import Config
from x400milter.mail.address import split_address
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.routing.names import LEVELS, address_path, folded
from x400milter.routing.query import Local, NoRoute, Relay, RoutingQuery
from x400milter.routing.search import Search
from x400milter.routing.source import Source
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName


def no_route(address: object) -> Failure:
    return Failure("5.1.2", f"no route to {address}", diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)


class X400Routes:
    """Its methods raise Unavailable when a look-up fails."""

    def __init__(
        self,
        config: Config,
        sources: Sequence[Source],
        mapper: AddressMapper,
        peers: PeerRegistry,
        mule: MuleRoutes,
    ) -> None:
        self._sources, self._mapper, self._peers, self._mule = sources, mapper, peers, mule
        self._own_address = config.gateway.or_address
        self._own_domain = config.gateway.domain.lower()
        self.local_domains = {domain.lower() for domain in config.mail.domains}
        self._local_aftn = [pattern.upper() for pattern in config.amhs.local]
        self._home = tuple(part for part in folded(address_path(self._own_address)) if part[0][0] in LEVELS)

    def search(self, name: ORName, query: RoutingQuery, notes: list[str] | None) -> Search:
        return Search(self._sources, self._home, name, query, notes)

    def destination(
        self, decision: Relay | Local | NoRoute, address: ORAddress, origin: str, redirected: bool
    ) -> Destination | Failure:
        """Weigh what the search of the trees decided against the mappings to mail."""
        peers = self._peers.hops_of(decision.mta_routes) if isinstance(decision, Relay) else ()
        from_mail = origin == MAIL
        objection = decision.why if isinstance(decision, NoRoute) else None
        if from_mail and not redirected:  # it would only come straight back
            if not peers and (misspelling := self._mapper.misspelling(address)):
                return bad_recipient(misspelling)
            return Destination(peers) if peers else objection or no_route(address)
        local_part, domain = self._mailbox(address)
        # Every O/R address without a mapping lands in our own domain, so there a route comes first.
        unmapped = domain == self._own_domain
        elsewhere = isinstance(decision, Relay) and (decision.for_user or unmapped)
        ours = self._is_local(local_part, domain) and not elsewhere
        if ours and self._mapper.aftn.has_domain(domain) and not self._is_local_aftn(local_part):
            # All AFTN addresses share one domain, so there too a route comes first, unless it leads back.
            ours = not peers or origin in peers
        if objection and not (ours and (not unmapped or address.is_under(self._own_address))):
            return objection
        if peers and not ours:
            return Destination(peers)
        is_internet = any(dda.type.upper() == "RFC-822" for dda in address.ddas)
        if not ours and (not is_internet if from_mail else unmapped or not domain):
            return no_route(address)
        if_refused = None if is_internet else no_route(f"{address} ({domain} is not in mail.domains)")
        return Destination(mailbox=Mailbox(local_part, domain, ours, self._mule.named(domain), if_refused))

    def is_ours(self, address: ORAddress) -> bool:
        return upgrade_address(address).is_under(self._own_address) or bool(self.local_mailbox(address))

    def local_mailbox(self, address: ORAddress) -> str:
        """The address of the local mail system that it maps to, if any."""
        local_part, domain = self._mailbox(address)
        return f"{local_part}@{domain}" if self._is_local(local_part, domain) else ""

    def why_local(self, mailbox: str) -> str:
        """The setting by which a mail address is surely one of the local mail system, if it is."""
        local_part, domain = split_address(mailbox)
        domain = domain.lower()
        if self._mapper.aftn.has_domain(domain):
            return f"{local_part} is in amhs.local" if is_among(local_part, self._local_aftn) else ""
        is_local = domain in self.local_domains and domain != self._own_domain
        return f"{domain} is in mail.domains" if is_local else ""

    def _is_local(self, local_part: str, domain: str) -> bool:
        if self._mapper.aftn.has_domain(domain):
            return self._is_local_aftn(local_part) or (domain in self.local_domains and not self._local_aftn)
        return domain in self.local_domains

    def _is_local_aftn(self, aftn: str) -> bool:
        return is_among(aftn, self._local_aftn) or aftn.upper() == self._mapper.aftn.of(self._own_address)

    def _mailbox(self, address: ORAddress) -> tuple[str, str]:
        try:
            local_part, domain = split_address(self._mapper.to_mail(address))
        except AddressError:
            return "", ""
        return local_part, domain.lower()
