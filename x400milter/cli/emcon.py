"""`x400milter emcon`"""

from pathlib import Path

import click

from x400milter.agent.admin.emcon import emcon
from x400milter.cli import completion
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table
from x400milter.config.load import load


@click.command("emcon")
@config_option
@json_option
@click.argument("switch", type=click.Choice(["on", "off", "status"], case_sensitive=False), default="status")
@click.argument("peers", nargs=-1, shell_complete=completion.peers)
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
    silence = emcon(load(config_path), peers, None if switch == "status" else switch == "on")
    if as_json:
        print_json(silence)
    else:
        states = {"(this node)": silence.silent, **silence.peers}
        print_table(("Node", "EMCON"), ((name, "on" if on else "off") for name, on in states.items()))
