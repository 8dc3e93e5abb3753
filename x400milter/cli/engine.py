"""`x400milter engine`."""

from pathlib import Path

import click

from x400milter.cli.options import config_option
from x400milter.config.load import load


@click.command()
@config_option
def command(config_path: Path) -> None:
    """Run the engine: LMTP, the milter, conversion and SMTP submission.

    It keeps nothing, so each mail host can run one. SIGHUP reads the configuration and the tables again;
    SIGTERM stops it once it has finished the mail that it is handling.

    \b
      x400milter engine -c /etc/x400milter/x400milter.toml
    """
    from x400milter.engine.main import run

    run(load(config_path))
