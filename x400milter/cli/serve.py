"""`x400milter serve`"""

import sys
from pathlib import Path

import click

from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.runtime import supervisor


@click.command("serve")
@config_option
def command(config_path: Path) -> None:
    """Run the agent and the engine, and restart either if it dies or freezes.

    \b
    Example:
      x400milter serve -c x400milter.toml
    """
    sys.exit(supervisor.run(load(config_path)))
