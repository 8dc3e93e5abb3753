"""Which recipients of a transmission for several nodes are this node's."""

from collections.abc import Collection

from x400milter.agent.parcel import Origin, Parcel
from x400milter.agent.router import Router
from x400milter.config.root import Config
from x400milter.errors import AddressError, Unavailable
from x400milter.failure import Failure
from x400milter.x400.address import ORAddress


def _is_here(address: str, parcel: Parcel, config: Config) -> bool:
    if parcel.summary.form == "mule":
        local = (*config.mail.domains, config.gateway.domain)
        return address.rpartition("@")[2].lower() in map(str.lower, local)
    try:
        return ORAddress.from_text(address).is_under(config.gateway.or_address)
    except AddressError:
        return False


def our_share(
    parcel: Parcel, origin: str, heard: Collection[str], router: Router, config: Config
) -> list[int]:
    """Those that we deliver, or may relay to a peer that is not among those who have `heard` it too.

    Raises Unavailable if a look-up fails.
    """
    ours = []
    for position, address in parcel.recipients.items():
        hops = parcel.route(position, router, Origin(origin), 0)
        if isinstance(hops, Failure) and hops.temporary:
            raise Unavailable(hops.text)
        if _is_here(address, parcel, config) if isinstance(hops, Failure) else set(hops).isdisjoint(heard):
            ours.append(position)
    return ours
