"""Which nodes keep radio silence. It is stored, so that a restart breaks nobody's silence."""

from collections.abc import Collection
from sqlite3 import Connection

from x400milter.agent.channels.pmul.nodes import Nodes
from x400milter.agent.queue.database import Database
from x400milter.base.errors import Refused
from x400milter.base.failure import Failure
from x400milter.config.reader import suggestion
from x400milter.config.root import Config

THIS_NODE = -1  # in place of our ID, which the configuration may change


def silent_nodes(db: Connection) -> set[int]:
    return {node for (node,) in db.execute("SELECT node FROM pmul_silent")}


def silent_links(db: Connection, config: Config) -> set[str]:
    """The peers from which no Ack can be expected, because they keep silence or we do."""
    silent = silent_nodes(db)
    return {name for name, node in Nodes(config).nodes.items() if {node, THIS_NODE} & silent}


def keeps_silence(db: Connection, config: Config) -> bool:
    return bool(config.pmul.node_id) and THIS_NODE in silent_nodes(db)


def nodes_named(config: Config, names: Collection[str]) -> set[int]:
    """No name stands for this node. Raises Refused."""
    nodes = Nodes(config).nodes
    if not config.pmul.node_id:
        raise Refused(Failure("5.3.5", f"P_Mul is off, since {config.path} has no pmul.node_id"))
    for name in names:
        if name not in nodes:
            raise Refused(Failure("5.3.5", f"there is no P_Mul peer {name}{suggestion(name, list(nodes))}"))
    return {nodes[name] for name in names} or {THIS_NODE}


async def store(database: Database, nodes: Collection[int], silent: bool) -> None:
    statement = "REPLACE INTO pmul_silent VALUES (?)" if silent else "DELETE FROM pmul_silent WHERE node = ?"
    await database.write(lambda db: db.executemany(statement, [(node,) for node in nodes]))
