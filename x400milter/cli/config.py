"""`x400milter config`"""

from pathlib import Path

import click

from x400milter.cli.options import config_option
from x400milter.config.load import load_leniently
from x400milter.directory.mappings import open_mapper
from x400milter.errors import ConfigError
from x400milter.link.keys import read_key


@click.group("config")
def command() -> None:
    """Check the configuration."""


@command.command()
@config_option
def check(config_path: Path) -> None:
    """List every problem in the configuration and the files that it names.

    The exit code is 78 if there is one.

    \b
    Example:
      x400milter config check -c x400milter.toml
    """
    config, problems = load_leniently(config_path)
    if config:
        for open_files in (open_mapper, lambda c: c.link.key_file and read_key(c.link.key_file)):
            try:
                open_files(config)
            except ConfigError as error:
                problems += error.problems
    if problems:
        raise ConfigError(*problems)
    click.echo(f"{config_path}: no problems")
