"""`x400milter agent`"""

from pathlib import Path

import click

from x400milter.cli.options import config_option
from x400milter.config.load import load


@click.command("agent")
@config_option
def command(config_path: Path) -> None:
    """Run the X.400 MTA, which owns the queue.

    \b
    Example:
      x400milter agent -c x400milter.toml
    """
    from x400milter.agent.main import run

    run(load(config_path))
