"""Which recipients of a multicast are this node's, when the sender has not said (RFC 8494 3, step 3)."""

from collections.abc import Collection

from x400milter.agent.channels.base import Share
from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.mta.router import Origin, Router
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import AddressError, Unavailable
from x400milter.base.failure import Failure
from x400milter.x400.address.model import ORAddress

UNKNOWN_OWNER = "no route here names a node for it"


def _is_here(address: str, stored: StoredMessage, router: Router) -> bool:
    if stored.summary.form == "mule":
        domain = address.rpartition("@")[2].lower()
        return domain in router.x400.local_domains or domain == router.peers.config.gateway.domain.lower()
    try:
        return router.x400.is_ours(ORAddress.from_text(address))
    except AddressError:
        return False


def _owner(position: int, stored: StoredMessage, origin: str, router: Router) -> str:
    hops = router.route_recipient(stored, position, Origin(MAIL), 0)
    if isinstance(hops, tuple) and hops[0] != origin and router.peers.get(hops[0]).over_pmul:
        return f"our routes name {hops[0]}"
    return UNKNOWN_OWNER


def share_by_routes(stored: StoredMessage, origin: str, heard: Collection[str], router: Router) -> Share:
    """Ours are those at home here, and those that we may relay to a peer that has not `heard` it too.

    Raises Unavailable if a look-up fails.
    """
    # The one destination of an X.400 report is routed by where its subject came from.
    if (stored.summary.kind, stored.summary.form) == ("report", "x400"):
        return Share(list(stored.recipients), {})
    share = Share([], {})
    for position, address in stored.recipients.items():
        hops = router.route_recipient(stored, position, Origin(origin), 0)
        if isinstance(hops, Failure) and hops.temporary:
            raise Unavailable(hops.text)
        if set(hops).isdisjoint(heard) if isinstance(hops, tuple) else _is_here(address, stored, router):
            share.ours.append(position)
        else:
            share.others[position] = _owner(position, stored, origin, router)
    return share
