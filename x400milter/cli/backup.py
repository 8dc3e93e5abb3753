"""`x400milter backup`"""

from pathlib import Path

import click

from x400milter.agent.admin.backup import backup
from x400milter.base import human
from x400milter.cli.options import config_option
from x400milter.config.load import load


@click.command("backup")
@config_option
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def command(config_path: Path, file: Path) -> None:
    """Copy the queue and its history to FILE, while the agent runs.

    FILE is replaced only by a complete copy.

    \b
    Example:
      x400milter backup /var/backups/x400milter.sqlite
    """
    count = backup(load(config_path), file)
    click.echo(f"Wrote {file}, with {human.count(count, 'queued message')}.")
