"""`x400milter peer`"""

import sys
from pathlib import Path
from typing import get_args

import click

from x400milter.agent.admin.peer_sheet import peer_infos, sheet
from x400milter.agent.admin.queue_list import Filter, list_queue
from x400milter.base.errors import ConfigError
from x400milter.base.profile import Profile
from x400milter.base.text import decode_saved, printable
from x400milter.cli import completion
from x400milter.cli.config import print_or_run, reload_gateway
from x400milter.cli.options import apply_option, config_option, json_option, need_root
from x400milter.cli.output import print_json, print_table, say
from x400milter.cli.setup import files, peers
from x400milter.cli.setup.mta import mta_of
from x400milter.cli.setup.script import put_into_force
from x400milter.config.load import load
from x400milter.config.peer import Peer
from x400milter.config.reader import bare, read_saved, settings_of, suggestion
from x400milter.config.root import Config
from x400milter.config.values import unseen_in

_AUDIENCES = get_args(bare(settings_of(Profile)["audience"].type))
_EDI_BODIES = get_args(bare(settings_of(Profile)["edi_body"].type))
_MODES = get_args(bare(settings_of(Peer)["mode"].type))
_LISTED = 20


@click.group("peer")
def command() -> None:
    """Add, list and remove partners."""


def _known(config: Config, name: str) -> None:
    if name not in config.peer:
        hint = suggestion(name, list(config.peer))
        raise click.BadParameter(f"there is no peer {name!r}{hint}", param_hint="NAME")


def _password(file: str | None) -> str:
    if file is None:
        return ""
    text = decode_saved(sys.stdin.buffer.read(), "standard input") if file == "-" else read_saved(Path(file))
    if len(text.strip().splitlines()) != 1:
        raise ConfigError(f"{file} must hold the password, on one line")
    if text.strip() != text.strip("\n"):
        say(f"The spaces around the password in {file} are left out.")
    if unseen := unseen_in(text.strip()):
        say(f"Warning: the password in {file} {unseen}, which counts.")
    return text.strip()


def _has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def _ask(question: str, default: str = "", *, hidden: bool = False) -> str:
    answer: str = click.prompt(question, default, hide_input=hidden, show_default=bool(default), err=True)
    return answer.strip()


def _ask_or_none(question: str) -> str:
    answer = _ask(question)
    return "" if answer.lower() == "none" else answer


@command.command()
@config_option
@click.argument("name")
@click.option(
    "--address", metavar="HOST:PORT", help="The partner's host. Leave it out if the partner only calls you."
)
@click.option("--mta-name", help="The partner's MTA name, from its sheet.  [default: NAME]")
@click.option(
    "--route",
    "routes",
    multiple=True,
    metavar="PREFIX",
    help="An O/R prefix whose mail goes to the partner. May be repeated.",
)
@click.option(
    "--password-file", metavar="FILE", help="A file with the partner's password, or - for standard input."
)
@click.option(
    "--our-password-file",
    metavar="FILE",
    help="A file with your own password, if the partner chose it. Otherwise one is made.",
)
@click.option(
    "--domain",
    "domains",
    multiple=True,
    help="The mail domain by which your users write to the partner. Give one for each --route, in the same"
    " order.",
)
@click.option(
    "--audience",
    type=click.Choice(_AUDIENCES, False),
    help="Who reads the mail at the partner, which decides its form.  [default: people]",
)
@click.option(
    "--edi-body",
    type=click.Choice(_EDI_BODIES, False),
    help="The body part that carries an EDI file; implies --audience edi.  [default: bp14]",
)
@click.option(
    "--mode",
    type=click.Choice(_MODES, False),
    help="The form of P1 that the partner speaks.  [default: 1988]",
)
@click.option(
    "--source",
    "sources",
    multiple=True,
    metavar="IP",
    help="Take its calls only from this IP address or network. May be repeated.",
)
@click.option(
    "--sender",
    "senders",
    multiple=True,
    help="Let only this mail address or domain write to it. May be repeated.",
)
@click.option(
    "--listen",
    metavar="HOST:PORT",
    help='Where partners call us, or "none".  [default: port 102, for the first peer]',
)
@click.option(
    "--short-addresses/--no-short-addresses",
    default=None,
    help="Map your first mail domain to the gateway's O/R address.  [default: for the first peer]",
)
@apply_option
def add(
    config_path: Path,
    name: str,
    address: str | None,
    mta_name: str | None,
    routes: tuple[str, ...],
    password_file: str | None,
    our_password_file: str | None,
    domains: tuple[str, ...],
    audience: str | None,
    edi_body: str | None,
    mode: str | None,
    sources: tuple[str, ...],
    senders: tuple[str, ...],
    listen: str | None,
    short_addresses: bool | None,
    apply: bool,
) -> None:
    """Add a partner from the values of its sheet, and make our password for it.

    At a terminal it asks for what is missing. It writes the configuration and the mapping tables, and prints
    the rest as a script: the gateway reloads, the MTA routes the domain, and the partner is pinged.

    \b
    Example:
      x400milter peer add acme --address mta.acme.example:102 --route "C=GB;A=Net;P=Acme" \\
          --password-file acme.password --domain acme.x400.example.org --apply
    """
    config = load(config_path)
    password, is_new = _password(password_file), name not in config.peer
    audience = audience or ("edi" if edi_body else None)
    if is_new and _has_terminal():
        if not routes:
            address = address or _ask_or_none("Its host and port (none if it only calls you)")
            mta_name = mta_name or _ask("Its MTA name", name)
            routes = tuple(filter(None, [_ask("The O/R addresses that it serves, as in C=GB;A=Net;P=Acme")]))
            if not domains and (domain := _ask_or_none("A mail domain to stand for them (or none)")):
                domains = (domain,)
            audience = audience or _ask(f"Who reads there ({', '.join(_AUDIENCES)})", "people").lower()
            if audience == "edi":
                edi_body = edi_body or _ask(f"The form of an interchange ({', '.join(_EDI_BODIES)})", "bp14")
        password = password or _ask("The password that it presents", hidden=True)
    if is_new and not routes:
        raise click.UsageError("give --route, with the O/R addresses that the partner serves")
    if is_new and not (address or password or sources):
        raise click.UsageError("give --address or --password-file, or neither side could call the other")
    domains, mta = tuple(map(peers.mail_domain, domains)), mta_of(config)
    if apply and domains and mta:
        need_root()
    given = {
        "address": address,
        "mta_name": mta_name,
        "password": password,
        "our_password": _password(our_password_file),
        "routes": list(routes),
        "mode": mode,
        "sources": list(sources),
        "senders": list(senders),
    }
    new = peers.NewPeer(
        name=name,
        settings={key: value for key, value in given.items() if value},
        profile={key: value for key, value in (("audience", audience), ("edi_body", edi_body)) if value},
        domains=domains,
        listen="" if listen == "none" else listen,
        short_addresses=short_addresses,
    )
    with files.locked(config_path):
        config, done = peers.add(load(config_path), new)
    say(*done)
    if config_path.stat().st_mode & 0o004:
        say(f"Warning: every user can read {config_path}, with its passwords.")
    if not config.p1.listen:
        say("The partner cannot call you until --listen, or p1.listen, says where.")
    if domains and not mta:
        say(f"No MTA on this host is connected. Route {', '.join(domains)}, with subdomains, to the gateway.")
    print_or_run(put_into_force(config, mta, domains, name), apply, f"{name} is not yet in force")
    say(f"`x400milter peer sheet {name}` prints what the partner needs from you.")


@command.command("sheet")
@config_option
@json_option
@click.argument("name", shell_complete=completion.peers)
@click.option(
    "--user", metavar="ADDRESS", help="The mail user whose O/R address is shown.  [default: postmaster]"
)
def print_sheet(config_path: Path, as_json: bool, name: str, user: str | None) -> None:
    """Print what a partner needs from us. It holds our password, so send it by a safe way.

    \b
    Example:
      x400milter peer sheet acme --user anna@example.org
    """
    config = load(config_path)
    _known(config, name)
    values, warnings = sheet(config, name, user)
    if as_json:
        print_json(values)
    else:
        for label, value in values.labels():
            click.echo(printable(f"{label + ':':<24}{value}"))
    say(*(f"Warning: {warning}" for warning in warnings))


@command.command("list")
@config_option
@json_option
def list_peers(config_path: Path, as_json: bool) -> None:
    """List the peers in the configuration. `status` says how they are doing.

    \b
    Example:
      x400milter peer list
    """
    infos = peer_infos(load(config_path))
    if as_json:
        print_json(infos)
        return
    print_table(
        ("Peer", "Protocol", "Address", "Audience", "Routes", "Domains"),
        (
            (
                i.name,
                i.protocol,
                i.address or "-",
                i.audience,
                ", ".join(i.routes),
                ", ".join(i.domains) or "-",
            )
            for i in infos
        ),
    )


@command.command()
@config_option
@click.argument("name", shell_complete=completion.peers)
@click.option("--apply", is_flag=True, help="Also reload the gateway.")
def remove(config_path: Path, name: str, apply: bool) -> None:
    """Take a peer out of the configuration, and say what is still queued for it.

    Its domains stay mapped and routed, so that mail to them is refused and does not go to the Internet.

    \b
    Example:
      x400milter peer remove acme --apply
    """
    with files.locked(config_path):
        config = load(config_path)
        _known(config, name)
        waiting = list_queue(config, Filter(peer=name))
        backup = peers.remove(config, name)
    click.echo(f"Removed {name} from {config_path}. The old file is {backup}.")
    if not waiting:
        click.echo("Nothing is queued for it.")
    else:
        count = "1 message is" if len(waiting) == 1 else f"{len(waiting)} messages are"
        click.echo(f"{count} still queued for it. Mail that has no other route will return to its sender.")
        print_table(
            ("ID", "From", "To"),
            (
                (m.id, m.sender or m.originator, ", ".join(r.address for r in m.recipients))
                for m in waiting[:_LISTED]
            ),
        )
    if apply:
        reload_gateway(config_path)
    else:
        say("`x400milter config reload` puts this into force.")
