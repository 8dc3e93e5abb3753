"""`emcon`: which nodes keep radio silence. It is stored, so that a restart breaks nobody's silence."""

import asyncio
from collections.abc import Collection

from msgspec import Struct

from x400milter.agent.channels.pmul.nodes import Nodes, nodes_named
from x400milter.agent.mta.router import Router
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.open import open_store, read_queue
from x400milter.agent.queue.pmul_store import THIS_NODE
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.config.root import Config
from x400milter.link.control import AgentNotRunning, ask, operator_name
from x400milter.link.messages import Done, Emcon
from x400milter.runtime import service


class Silence(Struct, frozen=True):
    """The fields are the command's JSON."""

    silent: bool  # this node
    peers: dict[str, bool]

    def cuts_off(self, peer: str) -> bool:
        """Whether no Ack can be expected from the peer, because it keeps silence or we do."""
        return peer in self.peers and (self.silent or self.peers[peer])


def silence_in(queue: Snapshot, config: Config) -> Silence:
    nodes = queue.silent_nodes()
    peers = {name: node in nodes for name, node in Nodes(config).ids.items()}
    return Silence(bool(config.pmul.node_id) and THIS_NODE in nodes, peers)


def emcon(config: Config, peers: tuple[str, ...], silent: bool | None) -> Silence:
    """Set the silence of these peers, or else of this node. None changes nothing. Raises Refused."""
    nodes = nodes_named(config, peers)
    if silent is not None:
        try:
            ask(config, Emcon(silent, peers, operator_name()), Done)
        except AgentNotRunning:
            asyncio.run(_store_for_next_start(config, nodes, silent))
    with read_queue(config) as queue:
        return silence_in(queue, config)


async def _store_for_next_start(config: Config, nodes: Collection[int], silent: bool) -> None:
    service.state_dir(config)
    manager = QueueManager(Router(config), open_store(config))
    try:
        await manager.start()
        await manager.store.pmul.set_silent(nodes, silent)
    finally:
        await manager.close(0)
