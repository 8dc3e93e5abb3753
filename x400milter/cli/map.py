"""`x400milter map`: shows what one address becomes."""

from pathlib import Path

import click

from x400milter.base.errors import AddressError
from x400milter.cli.options import config_option
from x400milter.cli.output import say
from x400milter.config.load import load
from x400milter.directory.mapping.open import open_mapper
from x400milter.mail.address import parse_mailbox
from x400milter.mixer.address.mapper import Role
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import is_whole


@click.group()
def command() -> None:
    """Show what an address becomes on the other side.

    For an AFTN address, the rows of the tables that gave it follow on standard error.
    """


@command.command("to-x400")
@config_option
@click.option(
    "--role",
    type=click.Choice(["recipient", "sender", "heading"]),
    default="recipient",
    show_default=True,
    help="Where the address stands. A sender is never given another gateway's address.",
)
@click.option("--1984", "x400_1984", is_flag=True, help="Use only the attributes of X.400 (1984).")
@click.argument("address")
def to_x400(config_path: Path, role: Role, x400_1984: bool, address: str) -> None:
    """Print the O/R address for a mail address.

    \b
    Example:
      x400milter map to-x400 J.Doe@sales.example.org
    """
    mapper = open_mapper(load(config_path))
    address = address.strip()
    if address.endswith(">"):
        address = parse_mailbox(address).path
    click.echo(mapper.to_x400(address, role=role, x400_1984=x400_1984))
    say(*mapper.aftn_steps(address))


@command.command("to-mail")
@config_option
@click.argument("address")
def to_mail(config_path: Path, address: str) -> None:
    """Print the mail address for an O/R address.

    \b
    Examples:
      x400milter map to-mail '/G=John/S=Doe/O=Sales/PRMD=Acme/ADMD= /C=GB/'
      x400milter map to-mail 'C=GB; A= ; P=Acme; O=Sales; S=Doe; G=John'
    """
    mapper = open_mapper(load(config_path))
    parsed = ORAddress.from_text(address)
    if not is_whole(parsed):
        raise AddressError(
            f"{parsed} is only part of an O/R address: it needs C and something below the ADMD"
        )
    click.echo(mapper.to_mail(parsed))
    say(*mapper.aftn_steps(parsed))
