"""The options that choose messages in the queue."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from x400milter.agent.admin.address_match import AddressMatcher, address_matcher
from x400milter.agent.admin.queue_list import LOCAL_MAIL, Filter, is_queue_id
from x400milter.base.errors import AddressError
from x400milter.base.human import SECONDS_IN
from x400milter.cli import completion
from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.config.reader import suggestion
from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper

# As ranges of MT-PRIORITY: the three of X.400 (RFC 6710 Appendix B), and the military ones (Appendix A).
_PRIORITIES = {
    "non-urgent": (-9, -1),
    "normal": (0, 3),
    "urgent": (4, 9),
    "deferred": (-9, -4),
    "routine": (-3, -2),
    "priority": (-1, 0),
    "immediate": (1, 2),
    "flash": (3, 4),
    "override": (5, 9),
}


def age(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?([smhd])", text.strip().lower())):
        raise click.BadParameter(f"{text!r} is not an age such as 90s, 15m, 2h or 3d")
    return float(found[1]) * SECONDS_IN[found[2]]


def _priority(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if re.fullmatch(r"-?[0-9]", text):
        return int(text), int(text)
    if text.lower() not in _PRIORITIES:
        raise click.BadParameter(
            f"{text!r} is neither a number from -9 to 9 nor one of {', '.join(_PRIORITIES)}"
        )
    return _PRIORITIES[text.lower()]


def _messages(_context: click.Context, _argument: click.Parameter, texts: tuple[str, ...]) -> tuple[str, ...]:
    for text in texts:
        if not is_queue_id(text):
            raise click.BadParameter(f"{text!r} is not a queue ID; `x400milter track` finds one")
    return texts


def ids_argument(*, required: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.argument(
        "messages",
        nargs=-1,
        required=required,
        metavar="ID..." if required else "[ID]...",
        callback=_messages,
        shell_complete=completion.queue_ids,
    )


def matcher_for(config: Config, address: str | None, option: str) -> AddressMatcher | None:
    try:
        return address_matcher(address, open_mapper(config)) if address is not None else None
    except AddressError as error:
        raise click.BadParameter(str(error), param_hint=option) from None


_OPTIONS = (
    config_option,
    click.option(
        "--peer",
        metavar="NAME",
        shell_complete=completion.peers_and_mail,
        help="Only mail that waits for this peer; 'mail' is the local mail system.",
    ),
    click.option(
        "--address", metavar="ADDR", help="Only mail from or to this mail address, O/R address or O/R prefix."
    ),
    click.option(
        "--older-than",
        metavar="AGE",
        callback=age,
        help="Only mail older than this, such as 90s, 15m, 2h or 3d.",
    ),
    click.option("--newer-than", metavar="AGE", callback=age, help="Only mail newer than this."),
    click.option(
        "--priority",
        "priorities",
        metavar="LEVEL",
        callback=_priority,
        help="Only mail of this priority: urgent, normal, non-urgent, a precedence such as flash, or -9 to"
        " 9.",
    ),
    click.option(
        "--state", type=click.Choice(("ready", "waiting", "held", "aside")), help="Only mail in this state."
    ),
    ids_argument(),
)


def hop_named(config: Config, name: str) -> str:
    """The queue may also know a peer from the directory, or one that has left the configuration."""
    if name.lower() in (peer.lower() for peer in config.peer):
        return name
    if name.lower() in ("mail", LOCAL_MAIL):
        return LOCAL_MAIL
    if hint := suggestion(name, [*config.peer, "mail"]):
        click.echo(f"x400milter: {config.path} has no peer {name!r}{hint}", err=True)
    return name


def selecting(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command `config` and `wanted` in place of these options."""

    @functools.wraps(command)
    def with_filter(config_path: Path, peer: str | None, address: str | None, **options: Any) -> None:
        config = load(config_path)
        forms = matcher_for(config, address, "--address")
        parts = {name: options.pop(name) for name in Filter.__struct_fields__ if name in options}
        peer = hop_named(config, peer) if peer is not None else None
        command(config=config, wanted=Filter(peer=peer, address=forms, **parts), **options)

    decorated: Callable[..., None] = with_filter
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
