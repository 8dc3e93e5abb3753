"""`x400milter route`"""

from pathlib import Path

import click

from x400milter.agent.admin.route import route
from x400milter.base.errors import Refused, Unavailable
from x400milter.base.failure import Failure
from x400milter.base.text import printable
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, say
from x400milter.config.load import load


@click.command("route")
@config_option
@json_option
@click.option("--peer", metavar="PEER", help="Route as if this peer had sent it, with that peer's rights.")
@click.option(
    "--from", "originator", metavar="ADDRESS", help="The sender, for routes that depend on it (will_route)."
)
@click.option(
    "--size",
    type=click.IntRange(0),
    default=0,
    metavar="OCTETS",
    help="The message's size, for routes that have a limit.",
)
@click.option("--directory-name", "is_name", is_flag=True, help="ADDRESS is a distinguished name.")
@click.argument("address")
def command(
    config_path: Path,
    as_json: bool,
    peer: str | None,
    originator: str | None,
    size: int,
    is_name: bool,
    address: str,
) -> None:
    """Print the peer that mail for ADDRESS goes to, and why.

    ADDRESS is a mail address or an O/R address. The peer "(mail)" is the local mail system. The exit code
    is 65 if there is no route, and 75 if a look-up failed. The agent need not be running.

    \b
    Examples:
      x400milter route Joe.Bloggs@x88.example
      x400milter route --peer partner --size 5000000 '/S=Bloggs/PRMD=x88/ADMD= /C=GB/'
    """
    config = load(config_path)
    answer, notes = route(config, address, is_name=is_name, peer=peer, originator=originator, size=size)
    failure, hops = (answer, ()) if isinstance(answer, Failure) else (None, answer)
    if as_json:
        why = failure and {"status": failure.status, "text": failure.text}
        print_json({"peer": hops[0] if hops else None, "backups": hops[1:], "failure": why, "steps": notes})
    else:
        backups = [f"if it cannot be reached: {', '.join(hops[1:])}"] if hops[1:] else []
        # Without a route, standard output stays empty, so that no script takes a step for a peer.
        for line in (*hops[:1], *notes, *backups):
            click.echo(printable(line), err=failure is not None)
        if (
            failure
            and failure.text.startswith("no route")
            and not (config.routing.file or config.ldap.servers)
        ):
            say("`x400milter peer list` shows the routes that there are, and the mail domains for them.")
    if failure:
        raise Unavailable(str(failure)) if failure.temporary else Refused(failure)
