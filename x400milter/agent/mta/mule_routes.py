"""Where a recipient of a MULE payload goes next, and whether its sender may reach it."""

from x400milter.agent.mta.domain_routes import scopes_of
from x400milter.agent.mta.router import MAIL, SENDER_ROUTING, Hops, Router, denied, no_route
from x400milter.base.errors import AddressError, Unavailable
from x400milter.base.failure import Failure, bad_recipient, try_later
from x400milter.config.peer import ANY_DOMAIN, Peer
from x400milter.mail.address import split_address


def _x400_peer(router: Router, mailbox: str, domain: str) -> str | Failure | None:
    """The peer that gets it once the mail system has handed it back for conversion.

    The mail system goes by the domain. It would send an O/R address at any other host to that host.
    """
    answer = router.resolve(mailbox)
    if isinstance(answer, Failure):
        return answer if answer.temporary else None
    if answer.form != "x400":
        return None
    gateway = router.config.gateway
    try:
        ours = domain == gateway.domain.lower() or router.mapper.domain_to_x400(domain) != gateway.or_address
    except Unavailable as error:
        return try_later(str(error), "4.4.3")
    return answer.peer if ours else None


def route(router: Router, mailbox: str, origin: str) -> Hops | Failure:
    try:
        local_part, domain = split_address(mailbox)
    except AddressError as error:
        return bad_recipient(str(error))
    routes, domain = router.mule, domain.lower()
    peers = routes.named(domain)
    if origin == MAIL:
        return peers or routes.default(domain) or no_route(mailbox)
    rights = routes.rights(origin)
    plain = rights.relay_to_internet or not SENDER_ROUTING.search(local_part)
    if not peers:
        if isinstance(partner := _x400_peer(router, mailbox, domain), Failure):
            return partner
        if partner:
            return (MAIL,) if plain and rights.may_reach(partner) else denied(origin, f"the peer {partner}")
        if routes.is_local(domain):
            return (MAIL,) if plain else denied(origin, mailbox)
        peers = routes.default(domain)
    if peers:
        return tuple(filter(rights.may_reach, peers)) or denied(origin, f"the peer {peers[0]}")
    return (MAIL,) if rights.relay_to_internet else denied(origin, mailbox)


def route_back(router: Router, sender: str, came_from: str) -> Hops | Failure:
    """For a DSN. A sender can be forged, so it goes only where the mail could have, or back the same way."""
    if came_from == MAIL:
        return (MAIL,)
    hops = route(router, sender, came_from)
    if isinstance(hops, Failure) and not hops.temporary and router.mule.rights(came_from).protocol == "mule":
        return (came_from,)
    return hops


def may_send_as(peer: Peer, sender: str) -> bool:
    allowed = {scope.domain for scope in peer.originators}
    domain = sender.rpartition("@")[2].lower()
    return not (sender and allowed) or not allowed.isdisjoint((*scopes_of(domain), ANY_DOMAIN))
