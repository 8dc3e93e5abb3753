"""`x400milter export`"""

from collections.abc import Iterable
from pathlib import Path

import click

from x400milter.base.errors import AddressError
from x400milter.base.text import printable
from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.directory import export
from x400milter.routing.names import parse_name


def _warn(text: str) -> None:
    click.echo(f"x400milter: {printable(text)}", err=True)


def _print(lines: Iterable[str]) -> None:
    click.echo("".join(f"{line}\n" for line in lines), nl=False)


@click.group("export")
def command() -> None:
    """Write routes and mappings for an LDAP or DNS server."""


@command.command()
@config_option
@click.option(
    "--base", metavar="DN", help="The existing entry to put everything below.  [default: ldap.base]"
)
@click.option("--passwords", is_flag=True, help="Include the peers' passwords.")
@click.option("--copy-mtas", is_flag=True, help="Copy each MTA's attributes into its routes, to save a read.")
def ldif(config_path: Path, base: str | None, passwords: bool, copy_mtas: bool) -> None:
    """Write the routes, the peers and the mapping tables as LDIF.

    \b
    Example:
      x400milter export ldif --base o=Example,c=GB | ldapadd -x -D cn=admin,o=Example,c=GB -W
    """
    config = load(config_path)
    try:
        name = parse_name(base or str(config.ldap.base or ""))
    except AddressError as error:
        raise click.BadParameter(str(error), param_hint="--base") from None
    if not name:
        raise click.UsageError("give --base, or set ldap.base")
    _print(export.ldif(config, name, _warn, passwords=passwords, copy_mtas=copy_mtas))


@command.command()
@config_option
@click.option(
    "--origin", default=".", metavar="ZONE", help="Write only the records that belong in this zone."
)
def zone(config_path: Path, origin: str) -> None:
    """Write the mapping tables as PX records, for a zone file to include.

    \b
    Example:
      x400milter export zone --origin X42D.gb > px.zone
    """
    _print(export.zone(load(config_path), origin, _warn))


@command.command()
@click.option("--ldif", "as_ldif", is_flag=True, help="For cn=config, instead of slapd.conf.")
def schema(as_ldif: bool) -> None:
    """Write the LDAP schema.

    \b
    Example:
      x400milter export schema --ldif | ldapadd -Y EXTERNAL -H ldapi:///
    """
    _print(export.schema_ldif() if as_ldif else export.schema().splitlines())
