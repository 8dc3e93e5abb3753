"""`route`: the agent's own router, asked about one address."""

import random

from x400milter.agent.mta import access
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL, Hops
from x400milter.base.errors import AddressError, Unavailable
from x400milter.base.failure import Failure
from x400milter.config.root import Config
from x400milter.routing.names import name_ber, parse_name
from x400milter.routing.query import RoutingQuery
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ContentType, ORName


def route(
    config: Config, text: str, *, is_name: bool, peer: str | None, originator: str | None, size: int
) -> tuple[Hops | Failure, list[str]]:
    """The hops, and the steps by which they were found."""
    router, notes = Router(config), list[str]()
    try:
        query = RoutingQuery(
            originator=_or_address(router, originator, notes) if originator else None,
            size=size,
            content_type=int(ContentType.IPM_1988) if size else None,
            relayed=peer is not None,
            seed=random.getrandbits(32),
        )
        if peer and originator:
            settings = router.peers.rights_of(peer)
            sender = originator if settings.protocol == "mule" else query.originator
            if refusal := access.check_originator(peer, settings, sender):
                return refusal, notes
        if is_name:
            name = ORName(ORAddress(), name_ber(parse_name(text)))
            return router.final_hops(name, peer or MAIL, query, notes), notes
        hops = _hops(router, text, peer, query, notes)
        if not peer and originator and "@" in originator and not isinstance(hops, Failure):
            hops = access.hops_open_to(originator, hops, router.peers.get)
        return hops, notes
    except AddressError as error:
        return Failure("5.1.3", str(error)), notes
    except Unavailable as error:
        return Failure("4.4.3", str(error)), notes


def _or_address(router: Router, text: str, notes: list[str]) -> ORAddress:
    """An O/R address has no @, and a mail address has one."""
    if "@" not in text:
        if "=" not in text:
            raise AddressError(f"{text!r} is neither a mail address nor an O/R address")
        return ORAddress.from_text(text)
    address = router.mapper.to_x400(text)
    notes += [*router.mapper.aftn_steps(text), f"{text} maps to {address}"]
    return address


def _hops(
    router: Router, text: str, peer: str | None, query: RoutingQuery, notes: list[str]
) -> Hops | Failure:
    if peer is None and "@" in text:
        return router.route_from_mail(text, query, notes)[1]
    if peer is not None and router.peers.get(peer).protocol == "mule":
        mailbox = text if "@" in text else router.mapper.to_mail(_or_address(router, text, notes))
        notes.append(f"{peer} speaks MULE, so {mailbox} is routed by its domain")
        return router.route_mule(mailbox, peer)
    address = _or_address(router, text, notes)
    hops = router.final_hops(ORName(address), peer or MAIL, query, notes)
    no_route = isinstance(hops, Failure) and hops.status == "5.1.2"
    if no_route and peer is None and (mailbox := router.x400.local_mailbox(address)):
        notes.append(f"it maps to {mailbox}, which is in mail.domains")
        return (MAIL,)
    return hops
