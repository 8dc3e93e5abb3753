"""`x400milter emcon`"""

import asyncio
from pathlib import Path

import click

from x400milter.agent.admin import emcon
from x400milter.agent.channels.pmul.nodes import Nodes
from x400milter.agent.queue.database import Database, reading
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.link.control import AgentNotRunning, ask
from x400milter.link.messages import Done, Emcon
from x400milter.runtime import service


async def _store_for_next_start(config: Config, nodes: set[int], silent: bool) -> None:
    database = Database(service.state_dir(config))
    try:
        await emcon.store(database, nodes, silent)
    finally:
        await database.close()


@click.command("emcon")
@config_option
@json_option
@click.argument("switch", type=click.Choice(["on", "off", "status"], case_sensitive=False), default="status")
@click.argument("peers", nargs=-1)
def command(config_path: Path, as_json: bool, switch: str, peers: tuple[str, ...]) -> None:
    """Begin, end or show radio silence on P_Mul: this node's, or that of PEERS.

    A silent node sends nothing, delivers what it hears, and acknowledges afterwards. Mail for a silent
    peer is repeated a few times, and then waits for its Ack. The setting outlasts a restart, and can be
    made while the agent is stopped.

    \b
    Examples:
      x400milter emcon on           this node falls silent
      x400milter emcon on ship      the peer "ship" is silent
      x400milter emcon off
      x400milter emcon
    """
    config = load(config_path)
    nodes = emcon.nodes_named(config, peers)
    if switch != "status":
        try:
            ask(config, Emcon(switch == "on", peers), Done)
        except AgentNotRunning:
            asyncio.run(_store_for_next_start(config, nodes, switch == "on"))
    with reading(config.gateway.state_dir) as db:
        silent = emcon.silent_nodes(db)
    others = {name: node in silent for name, node in Nodes(config).nodes.items()}
    if as_json:
        print_json({"silent": emcon.THIS_NODE in silent, "peers": others})
    else:
        states = {"(this node)": emcon.THIS_NODE in silent, **others}
        print_table(("Node", "EMCON"), ((name, "on" if on else "off") for name, on in states.items()))
