"""`x400milter config`"""

import os
from collections.abc import Callable
from pathlib import Path

import click
import tomlkit

from x400milter.agent.admin.config_check import (
    check_certificates,
    check_database_url,
    database_warnings,
    findings,
    partner_domains,
)
from x400milter.base.errors import ConfigError, Error
from x400milter.cli.options import apply_option, config_option, json_option, need_root
from x400milter.cli.output import print_json, say
from x400milter.cli.setup import processes
from x400milter.cli.setup.files import access_problems
from x400milter.cli.setup.mta import MTAS, mta_of, routing_problems
from x400milter.cli.setup.peers import check_routable, mail_domain
from x400milter.cli.setup.shell import PREAMBLE, run_script
from x400milter.config.load import load, load_with_reader
from x400milter.config.root import Config
from x400milter.config.show import shown
from x400milter.config.values import MAIL_DOMAIN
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
    check_database_url,
)


def _examine(config_path: Path) -> tuple[list[str], list[str]]:
    """What keeps the gateway from loading the file, and what it would run with but should not."""
    config, reader = load_with_reader(config_path)
    fatal, others = reader.problems, reader.findings
    if config:
        for open_files in _OPENERS:
            try:
                open_files(config)
            except ConfigError as error:
                fatal += error.problems
        others += access_problems(config, reader.files)
        others += findings(config)
    return list(dict.fromkeys(fatal)), others


def _routing_problems(config_path: Path) -> list[str]:
    config = load(config_path)
    return list(routing_problems(config, partner_domains(config)))


def reload_gateway(config_path: Path) -> None:
    fatal, others = _examine(config_path)
    if fatal:
        raise ConfigError(*fatal)
    say(*(f"Warning: {finding}" for finding in others))
    if processes.reload(config_path):
        say("The gateway is reloading.")
    else:
        say("The gateway is not running on this host. `systemctl enable --now x400milter` starts it.")


def print_or_run(script: str, apply: bool, if_it_fails: str) -> None:
    if not apply:
        click.echo(script, nl=False)
        say("Run the printed lines as root, or repeat this with --apply.")
    elif not run_script(script):
        raise Error(f"{if_it_fails}; mend the cause above, and run this again")


@click.group("config")
def command() -> None:
    """Check, show and reload the configuration."""


@command.command()
@config_option
@click.option("--warn-only", is_flag=True, help="Only warn of problems with which the gateway still runs.")
def check(config_path: Path, warn_only: bool) -> None:
    """List every problem in the configuration, the files that it names, and the MTA's routes.

    The exit code is 78 if there is one.

    \b
    Example:
      x400milter config check -c x400milter.toml
    """
    fatal, others = _examine(config_path)
    # systemd sets MAINPID for ExecReload. The first release's units lack the flag, and must still reload.
    if warn_only or "MAINPID" in os.environ:
        say(*(f"Warning: {finding}" for finding in others))
    else:
        say(*(f"Warning: {warning}" for warning in (() if fatal else database_warnings(load(config_path)))))
        fatal += others if fatal else others + _routing_problems(config_path)
    if fatal:
        raise ConfigError(*fatal)
    click.echo(f"{config_path}: {'it loads' if others else 'no problems'}")


@command.command()
@config_option
@json_option
@click.option("--all", "with_defaults", is_flag=True, help="Also show the settings that have their default.")
def show(config_path: Path, as_json: bool, with_defaults: bool) -> None:
    """Print the settings as the gateway reads them, with passwords hidden and without comments.

    \b
    Example:
      x400milter config show --all
    """
    settings = shown(load(config_path), with_defaults)
    if as_json:
        print_json(settings)
    else:
        click.echo(tomlkit.dumps(settings), nl=False)


@command.command()
@config_option
def reload(config_path: Path) -> None:
    """Check the configuration, and have the gateway on this host read it again, with or without systemd.

    \b
    Example:
      x400milter config reload
    """
    reload_gateway(config_path)


@command.command()
@config_option
@click.argument("domains", metavar="DOMAIN...", nargs=-1, required=True)
@apply_option
def route(config_path: Path, domains: tuple[str, ...], apply: bool) -> None:
    """Have the MTA route domains and their subdomains to the gateway, for tables that you wrote yourself.

    \b
    Example:
      x400milter config route acme.example --apply
    """
    config, domains = load(config_path), tuple(map(mail_domain, domains))
    for domain in domains:
        if not MAIL_DOMAIN.fullmatch(domain):
            raise click.BadParameter(f"{domain!r} is not a domain name", param_hint="DOMAIN")
        if domain != config.gateway.domain.lower():
            check_routable(config, domain)
    if (mta := mta_of(config)) is None:
        raise ConfigError(f"{config_path}: no MTA on this host is connected; run `x400milter init` first")
    if apply:
        need_root()
    print_or_run(PREAMBLE + MTAS[mta].route(domains, config.mail.domains), apply, "the MTA is not changed")
