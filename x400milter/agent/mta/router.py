"""The next hop of a recipient: its destination by the routes, if the access rules allow it.

A router belongs to one configuration, and a reload makes a new one. Its methods may ask DNS or LDAP, so the
event loop calls them through `runtime.lookups`.
"""

from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.formats.mule import MuleMessage
from x400milter.agent.formats.x400.message import X400Message, X400Report
from x400milter.agent.mta import access
from x400milter.agent.mta.access import Destination, Mailbox
from x400milter.agent.mta.mule_routes import MuleRoutes
from x400milter.agent.mta.peers import NO_RIGHTS, PeerRegistry
from x400milter.agent.mta.x400_routes import X400Routes, no_route
from x400milter.agent.queue.model import MAIL, UNROUTED, Hops
from x400milter.base.errors import AddressError, Unavailable
from x400milter.base.failure import Diagnostic, Failure, Reason, bad_recipient, try_later
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper
from x400milter.directory.routes.open import open_ldap, routing_sources
from x400milter.link.messages import Form, Reachable
from x400milter.mail.address import split_address
from x400milter.routing.query import Redirected, RoutingQuery
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.common import ORName

RouteResult = Hops | Redirected | Failure

_NOTHING_KNOWN = RoutingQuery()


class Origin(Struct, frozen=True):
    """Who handed us a message. That decides where it may go."""

    name: str
    of_subject: str | None = None  # for a report on a message that passed through us: who handed us that
    redirected: bool = False  # the message is a copy that we made for other recipients


class Router:
    """Raises ConfigError."""

    def __init__(self, config: Config) -> None:
        self._gateway = config.gateway
        ldap = open_ldap(config)
        self.mapper = open_mapper(config, ldap)
        sources = routing_sources(config, ldap)
        self.peers = PeerRegistry(config, sources, ldap)
        self.mule = MuleRoutes(config)
        self.x400 = X400Routes(config, sources, self.mapper, self.peers, self.mule)

    def route_recipient(self, stored: StoredMessage, position: int, origin: Origin, seed: int) -> RouteResult:
        back = origin.of_subject or ""
        if isinstance(stored, X400Message):
            name, query = stored.routing_query(position, origin.name != MAIL, seed)
            hops = self.route(name, origin.name, query, origin.redirected)
            if isinstance(hops, tuple):
                hops = self._without_aftn(stored, position, hops)
            return self._without_1984(stored, position, hops) if isinstance(hops, tuple) else hops
        if isinstance(stored, X400Report):
            name, query = stored.routing_query(seed)
            if not back:
                return self.route(name, origin.name, query, origin.redirected)
            return self._route_back(lambda peer: self.route(name, back, query, rights=peer), back, "x400")
        assert isinstance(stored, MuleMessage)
        mailbox = stored.recipients[position]
        if not (back and stored.names_its_subject):
            return self.route_mule(mailbox, origin.name)
        return self._route_back(lambda peer: self.route_mule(mailbox, back, peer), back, "mule")

    def _without_1984(self, stored: X400Message, position: int, hops: Hops) -> Hops | Failure:
        """A recipient that cannot be downgraded fails alone now. Later it would fail its whole transfer."""
        later = tuple(hop for hop in hops if self.peers.get(hop).mode != "1984")
        if later == hops or not (objection := stored.objection_to_1984(position)):
            return hops
        return later or objection

    def _without_aftn(self, stored: X400Message, position: int, hops: Hops) -> Hops | Failure:
        """What a gateway to the AFTN would refuse takes another route, or fails now."""
        others = tuple(hop for hop in hops if not self.peers.get(hop).profile.leads_to_aftn)
        try:
            if others == hops or not (objection := stored.objection_of_aftn(position, self.mapper.aftn)):
                return hops
        except Unavailable as error:
            return try_later(str(error), "4.4.3")
        return others or objection

    def _route_back(self, route: Callable[[Peer], RouteResult], came_from: str, form: Form) -> RouteResult:
        """A report that cannot be routed goes back to the peer that sent its subject."""
        if came_from == MAIL:
            return (MAIL,)
        try:
            peer = self.peers.rights_of(came_from)
        except Unavailable as error:
            return try_later(str(error), "4.4.3")
        if peer is NO_RIGHTS:
            return route(access.FOR_REPORTS_TO_A_GONE_PEER)
        result = route(peer)
        can_return = form == "x400" or peer.protocol == "mule"
        return (came_from,) if isinstance(result, Failure) and not result.temporary and can_return else result

    def _permitted(
        self, origin: str, rights: Peer | None, destination: Destination | Failure
    ) -> Hops | Failure:
        """Every route passes here. Raises Unavailable."""
        if isinstance(destination, Failure):
            return destination
        return access.permitted_hops(origin, rights or self.peers.rights_of(origin), destination)

    def route(
        self,
        name: ORName,
        origin: str,
        query: RoutingQuery,
        redirected: bool = False,
        notes: list[str] | None = None,
        rights: Peer | None = None,
    ) -> RouteResult:
        """For a recipient of an X.400 message. With `redirected`, we chose that recipient."""
        address = upgrade_address(name.address)
        search = self.x400.search(ORName(address, name.directory_name), query, notes)
        try:
            decision = search.run()
            if isinstance(decision, Redirected):
                return decision
            if isinstance(decision, Failure):
                result: Hops | Failure = decision
            else:
                destination = self.x400.destination(decision, address, origin, redirected)
                result = self._permitted(origin, rights, destination)
        except Unavailable as error:
            return Failure("4.4.3", str(error), Reason.DIRECTORY_OPERATION_UNSUCCESSFUL)
        # The message itself may yet meet the filter of a redirect.
        return (UNROUTED,) if search.undecided and isinstance(result, Failure) else result

    def final_hops(
        self, name: ORName, origin: str, query: RoutingQuery, notes: list[str] | None = None
    ) -> Hops | Failure:
        """The hops after any redirects. UNROUTED if there are several recipients in the end."""
        while isinstance(result := self.route(name, origin, query, bool(query.earlier), notes), Redirected):
            if notes is not None:
                notes += [f"redirected to {other.address}" for other in result.names]
            if len(result.names) > 1:
                return (UNROUTED,)
            name, query = result.names[0], replace(query, earlier=(*query.earlier, name))
        return result

    def route_mule(self, mailbox: str, origin: str, rights: Peer | None = None) -> Hops | Failure:
        """For a recipient of a MULE payload."""
        try:
            return self._permitted(origin, rights, self._mule_destination(mailbox, origin == MAIL))
        except AddressError as error:
            return bad_recipient(str(error))
        except Unavailable as error:
            return try_later(str(error), "4.4.3")

    def _mule_destination(self, mailbox: str, from_mail: bool) -> Destination | Failure:
        local_part, domain = split_address(mailbox)
        domain = domain.lower()
        if peers := self.mule.named(domain):
            return Destination(peers)
        if not from_mail:
            if isinstance(partner := self._x400_partner(mailbox, domain), Failure):
                return partner
            if partner or domain in self.x400.local_domains:
                return Destination(partner, Mailbox(local_part, domain, ours=True))
        if peers := self.mule.default(domain):
            return Destination(peers)
        return no_route(mailbox) if from_mail else Destination((), Mailbox(local_part, domain, ours=False))

    def _x400_partner(self, mailbox: str, domain: str) -> Hops | Failure:
        """The peer that gets a mail once the mail system has handed it back for conversion, if any does.

        The mail system goes by the domain. It would send an O/R address at any other host to that host.
        """
        answer, gateway = self.resolve(mailbox), self._gateway
        if isinstance(answer, Failure):
            return answer if answer.temporary else ()
        if answer.form != "x400":
            return ()
        ours = domain == gateway.domain.lower() or self.mapper.domain_to_x400(domain) != gateway.or_address
        return (answer.peer,) if ours else ()

    def open_to(self, sender: str, result: RouteResult) -> RouteResult:
        """A result for mail from the mail system, with only the peers that this sender may write to."""
        return access.hops_open_to(sender, result, self.peers.get) if isinstance(result, tuple) else result

    def resolve(self, mailbox: str, sender: str = "") -> Reachable | Failure:
        """The answer to an engine that asks about a recipient."""
        form, hops = self.route_from_mail(mailbox, _NOTHING_KNOWN)
        if not isinstance(hops, Failure):
            hops = access.hops_open_to(sender, hops, self.peers.get)
        if isinstance(hops, Failure):
            return hops
        if form == "mule":
            return Reachable(hops[0], form)
        return Reachable(hops[0], form, self.peers.get(hops[0]).effective_profile)

    def route_from_mail(
        self, mailbox: str, query: RoutingQuery, notes: list[str] | None = None
    ) -> tuple[Form, Hops | Failure]:
        """For an address that the mail system hands us: the form that its mail takes, and the hops."""
        note = notes.append if notes is not None else lambda text: None
        try:
            domain = split_address(mailbox)[1].lower()
            if why := self.x400.why_local(mailbox):
                note(f"{mailbox} is routed by its mail domain")
                text = f"{why}, so mail for it would come straight back"
                return "x400", Failure("5.4.6", text, diagnostic=Diagnostic.LOOP_DETECTED)
            if nodes := self.mule.named(domain):
                note(f"{mailbox} is routed by its mail domain")
                return "mule", nodes
            address = self.mapper.to_x400(mailbox)
        except AddressError as error:
            return "x400", bad_recipient(str(error))
        except Unavailable as error:
            return "x400", try_later(str(error), "4.4.3")
        if notes is not None:
            notes += [*self.mapper.aftn_steps(mailbox), f"{mailbox} maps to {address}"]
        hops = self.final_hops(ORName(address), MAIL, query, notes)
        if isinstance(hops, Failure) and hops.status == "5.1.2" and (nodes := self.mule.default(domain)):
            note("no X.400 route, so the MULE route for all domains applies")
            return "mule", nodes
        return "x400", hops
