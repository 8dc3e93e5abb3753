"""The P_Mul peers of a configuration, by name and by node ID."""

from collections.abc import Collection, Mapping

from x400milter.agent.channels.base import Share
from x400milter.agent.queue.pmul_store import THIS_NODE
from x400milter.base.errors import Refused
from x400milter.base.failure import Failure
from x400milter.config.peer import ANY_DOMAIN, Peer
from x400milter.config.pmul import IPv4, PmulSection
from x400milter.config.reader import suggestion
from x400milter.config.root import Config
from x400milter.pmul import wrapper
from x400milter.pmul.link_parameters import LinkParameters

CONTENT_TYPES = {"mule": wrapper.MULE, "p1-pmul": wrapper.P1}


def link_of(settings: PmulSection) -> LinkParameters:
    return LinkParameters(**{name: getattr(settings, name) for name in LinkParameters.__struct_fields__})


def _can_share(peer: Peer) -> bool:
    """Whether it could tell its own recipients from the others' in a shared transmission.

    A default route could not, if it goes by its routes. Downgrading to 1984 may move a recipient from the
    position by which we name its node.
    """
    default_route = any(scope.domain == ANY_DOMAIN for scope in peer.routes) or any(
        not prefix.levels for prefix in peer.route_prefixes
    )
    return not default_route and peer.mode != "1984"


def share_of(node: int, chosen: Mapping[int, int]) -> Share:
    """What is this node's, when the sender has chosen a node for each position."""
    return Share(
        [position for position, each in chosen.items() if each == node],
        {position: f"the sender chose {IPv4(each)}" for position, each in chosen.items() if each != node},
    )


class Nodes:
    def __init__(self, config: Config) -> None:
        self.peers: dict[str, Peer] = {}
        self.ids: dict[str, int] = {}  # by the peer's name
        self.names: dict[int, list[str]] = {}  # a node is one peer for each protocol
        self.hosts: dict[int, str] = {}
        self.unicast: set[int] = set()
        self._sharing = config.pmul.shared_transmissions
        for name, peer in config.peer.items():
            if not (peer.over_pmul and peer.node_id):
                continue
            node = peer.node_id.number
            self.peers[name], self.ids[name] = peer, node
            self.names.setdefault(node, []).append(name)
            if peer.address or node not in self.hosts:
                self.hosts[node] = peer.address.host if peer.address else str(peer.node_id)
            if peer.unicast or not config.pmul.group:
                self.unicast.add(node)

    def sharing_with(self, hop: str) -> list[str]:
        """The other peers that one transmission can serve beside this one."""
        peer = self.peers[hop]
        if not (self._sharing and _can_share(peer)):
            return []
        return [
            name
            for name, other in self.peers.items()
            if name != hop
            and (peer.protocol, peer.mode) == (other.protocol, other.mode)
            and _can_share(other)
        ]

    def speaking(self, node: int, content_type: int) -> str | None:
        names = self.names.get(node, ())
        return next((n for n in names if CONTENT_TYPES[self.peers[n].protocol] == content_type), None)


def nodes_named(config: Config, names: Collection[str]) -> set[int]:
    """No name stands for this node. Raises Refused."""
    ids = Nodes(config).ids
    if not config.pmul.node_id:
        raise Refused(Failure("5.3.5", f"P_Mul is off, since {config.path} has no pmul.node_id"))
    for name in names:
        if name not in ids:
            raise Refused(Failure("5.3.5", f"there is no P_Mul peer {name}{suggestion(name, list(ids))}"))
    return {ids[name] for name in names} or {THIS_NODE}
