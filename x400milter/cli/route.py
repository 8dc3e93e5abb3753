"""`x400milter route`"""

from pathlib import Path

import click

from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.errors import Refused
from x400milter.failure import Failure


@click.command("route")
@config_option
@click.argument("address")
def command(config_path: Path, address: str) -> None:
    """Print the peer that mail for ADDRESS goes to.

    \b
    Example:
      x400milter route Joe.Bloggs@x88.example
    """
    from x400milter.agent.router import Router

    answer = Router(load(config_path)).resolve(address)
    if isinstance(answer, Failure):
        raise Refused(answer)
    click.echo(answer.peer)
