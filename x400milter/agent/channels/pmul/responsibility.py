"""Which recipients of a transmission for several nodes are this node's."""

import re
from collections.abc import Collection, Sequence

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.formats.base import Origin, StoredMessage
from x400milter.agent.mta.router import MAIL, Router
from x400milter.base.errors import AddressError, Unavailable
from x400milter.base.failure import Failure
from x400milter.config.pmul import IPv4
from x400milter.mail.mule import Payload
from x400milter.x400.address.model import ORAddress

UNKNOWN_OWNER = "no route here names a node for it"

# MULE has no place for whose a recipient is, and a comment in our own Received field misleads nobody.
_NODES = re.compile(rb"\r\n \(x400milter nodes:((?>\r\n [0-9.]{7,15})++)\)\Z")
_FIELD_END = re.compile(rb"\r\n(?![ \t])|\Z")


class Share(Struct, frozen=True):
    ours: list[int]
    others: dict[int, str]  # whose, in words


def with_nodes(payload: bytes, nodes: Sequence[int]) -> bytes:
    """Name each recipient's node, in order, at the end of the mail's first field."""
    end = _FIELD_END.search(payload, payload.index(b"\r\n\r\n") + 4)
    assert end
    comment = "\r\n (x400milter nodes:" + "".join(f"\r\n {IPv4(node)}" for node in nodes) + ")"
    view = memoryview(payload)
    return b"".join((view[: end.start()], comment.encode(), view[end.start() :]))


def without_nodes(payload: Payload, node: int) -> tuple[Payload, Share | None]:
    """Undo `with_nodes`, and give the share that it meant for this node."""
    content = payload.mail.content
    end = _FIELD_END.search(content)
    if not (found := end and _NODES.search(content, 0, end.start())):
        return payload, None
    nodes, us = found[1].decode().split(), str(IPv4(node))
    if us not in nodes or len(nodes) != len(payload.mail.envelope.recipients):
        return payload, None
    share = Share(
        [position for position, each in enumerate(nodes) if each == us],
        {position: f"the sender chose {each}" for position, each in enumerate(nodes) if each != us},
    )
    mail = replace(payload.mail, content=content[: found.start()] + content[found.end() :])
    return replace(payload, mail=mail), share


def _is_here(address: str, parcel: StoredMessage, router: Router) -> bool:
    if parcel.summary.form == "mule":
        domain = address.rpartition("@")[2].lower()
        return router.mule.is_local(domain) or domain == router.config.gateway.domain.lower()
    try:
        return router.is_ours(ORAddress.from_text(address))
    except AddressError:
        return False


def _owner(position: int, parcel: StoredMessage, origin: str, router: Router) -> str:
    hops = parcel.route(position, router, Origin(MAIL), 0)
    if isinstance(hops, tuple) and hops[0] != origin and router.peer(hops[0]).over_pmul:
        return f"our routes name {hops[0]}"
    return UNKNOWN_OWNER


def share_by_routes(parcel: StoredMessage, origin: str, heard: Collection[str], router: Router) -> Share:
    """Ours are those at home here, and those that we may relay to a peer that has not `heard` it too.

    Raises Unavailable if a look-up fails.
    """
    share = Share([], {})
    for position, address in parcel.recipients.items():
        hops = parcel.route(position, router, Origin(origin), 0)
        if isinstance(hops, Failure) and hops.temporary:
            raise Unavailable(hops.text)
        if set(hops).isdisjoint(heard) if isinstance(hops, tuple) else _is_here(address, parcel, router):
            share.ours.append(position)
        else:
            share.others[position] = _owner(position, parcel, origin, router)
    return share
