"""`x400milter route`"""

import random
from pathlib import Path

import click

from x400milter.agent.mta.router import MAIL, Hops, Router
from x400milter.base.errors import AddressError, Refused, Unavailable
from x400milter.base.failure import Failure
from x400milter.base.text import printable
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json
from x400milter.config.load import load
from x400milter.routing.names import name_ber, parse_name
from x400milter.routing.query import RoutingQuery
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ContentType, ORName


def _or_address(router: Router, text: str, notes: list[str]) -> ORAddress:
    """An O/R address has no @, and a mail address has one."""
    if "@" not in text:
        if "=" not in text:
            raise AddressError(f"{text!r} is neither a mail address nor an O/R address")
        return ORAddress.from_text(text)
    address = router.mapper.to_x400(text)
    notes.append(f"{text} maps to {address}")
    return address


def _hops(
    router: Router, text: str, is_name: bool, peer: str | None, query: RoutingQuery, notes: list[str]
) -> Hops | Failure:
    if is_name:
        return router.final_hops(ORName(ORAddress(), name_ber(parse_name(text))), peer or MAIL, query, notes)
    from_mail = "@" in text and peer is None
    if from_mail and (answer := router.by_domain(text)):
        notes.append(f"the domain of {text} settles it")
        return answer if isinstance(answer, Failure) else (answer.peer,)
    address = _or_address(router, text, notes)
    hops = router.final_hops(ORName(address), peer or MAIL, query, notes)
    if not isinstance(hops, Failure) or hops.status != "5.1.2" or peer:
        return hops
    if from_mail and (nodes := router.mule.default(text.rpartition("@")[2].lower())):
        notes.append("no X.400 route, so the MULE route for all domains applies")
        return nodes
    if not from_mail and (mailbox := router.local_mailbox(address)):
        notes.append(f"it maps to {mailbox}, which is in mail.domains")
        return (MAIL,)
    return hops


@click.command("route")
@config_option
@json_option
@click.option("--peer", metavar="PEER", help="Route as if this peer had sent it, with that peer's rights.")
@click.option("--from", "originator", metavar="ADDRESS", help="The originator, for mTAWillRoute.")
@click.option("--size", type=click.IntRange(0), default=0, metavar="OCTETS", help="The size of the content.")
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
    """Print the peer that mail for ADDRESS goes to, and then how it was found.

    ADDRESS is a mail address or an O/R address. The peer "(mail)" is the local mail system. The exit code
    is 65 if there is no route, and 75 if a look-up failed. The agent need not be running.

    \b
    Examples:
      x400milter route Joe.Bloggs@x88.example
      x400milter route --peer partner --size 5000000 '/S=Bloggs/PRMD=x88/ADMD= /C=GB/'
    """
    router = Router(load(config_path))
    notes: list[str] = []
    try:
        query = RoutingQuery(
            originator=_or_address(router, originator, notes) if originator else None,
            size=size,
            content_type=int(ContentType.IPM_1988) if size else None,
            relayed=peer is not None,
            seed=random.getrandbits(32),
        )
        answer = _hops(router, address, is_name, peer, query, notes)
    except AddressError as error:
        answer = Failure("5.1.3", str(error))
    except Unavailable as error:
        answer = Failure("4.4.3", str(error))
    failure, hops = (answer, ()) if isinstance(answer, Failure) else (None, answer)
    if as_json:
        why = failure and {"status": failure.status, "text": failure.text}
        print_json({"peer": hops[0] if hops else None, "backups": hops[1:], "failure": why, "steps": notes})
    else:
        backups = [f"if it cannot be reached: {', '.join(hops[1:])}"] if hops[1:] else []
        # Without a route, standard output stays empty, so that no script takes a step for a peer.
        for line in (*hops[:1], *notes, *backups):
            click.echo(printable(line), err=failure is not None)
    if failure:
        raise Unavailable(str(failure)) if failure.temporary else Refused(failure)
