"""`x400milter config`"""

from collections.abc import Callable
from pathlib import Path

import click

from x400milter.agent.admin.config_check import check_certificates
from x400milter.base.errors import ConfigError
from x400milter.cli.options import config_option
from x400milter.config.load import load_leniently
from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper
from x400milter.directory.routes.open import open_ldap, open_local
from x400milter.engine.smtp.relay import tls_context
from x400milter.link.keys import read_key

# Each reads files, and none uses the network.
_OPENERS: tuple[Callable[[Config], object], ...] = (
    open_mapper,
    open_local,
    open_ldap,
    lambda config: config.link.key_file and read_key(config.link.key_file),
    check_certificates,
    lambda config: tls_context(config.mail),
)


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
        for open_files in _OPENERS:
            try:
                open_files(config)
            except ConfigError as error:
                problems += error.problems
    if problems:
        raise ConfigError(*dict.fromkeys(problems))
    click.echo(f"{config_path}: no problems")
