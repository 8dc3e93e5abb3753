"""Which recipients of a transmission for several nodes are this node's."""

from collections.abc import Collection

from x400milter.agent.parcel import Origin, Parcel
from x400milter.agent.router import Router
from x400milter.errors import AddressError, Unavailable
from x400milter.failure import Failure
from x400milter.x400.address import ORAddress


def _is_here(address: str, parcel: Parcel, router: Router) -> bool:
    if parcel.summary.form == "mule":
        domain = address.rpartition("@")[2].lower()
        return router.mule.is_local(domain) or domain == router.config.gateway.domain.lower()
    try:
        return router.is_ours(ORAddress.from_text(address))
    except AddressError:
        return False


def our_share(parcel: Parcel, origin: str, heard: Collection[str], router: Router) -> list[int]:
    """Those at home here, and those that we may relay to a peer that has not `heard` the message too.

    Raises Unavailable if a look-up fails.
    """
    ours = []
    for position, address in parcel.recipients.items():
        hops = parcel.route(position, router, Origin(origin), 0)
        if isinstance(hops, Failure) and hops.temporary:
            raise Unavailable(hops.text)
        if set(hops).isdisjoint(heard) if isinstance(hops, tuple) else _is_here(address, parcel, router):
            ours.append(position)
    return ours
