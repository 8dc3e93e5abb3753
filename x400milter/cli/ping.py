"""`x400milter ping`"""

import asyncio
import time
from pathlib import Path

import click

from x400milter.agent.p1 import peers, tls
from x400milter.agent.p1.dial import Dialler
from x400milter.agent.router import Router
from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.config.p1 import P1Peer
from x400milter.config.reader import suggestion
from x400milter.config.root import Config
from x400milter.errors import Unavailable
from x400milter.osi.errors import LayerError
from x400milter.osi.events import Released
from x400milter.osi.rtse_apdu import Terms


async def _bind_and_release(config: Config, name: str, peer: P1Peer) -> Terms:
    connection = await Dialler(config, tls.context(config.p1, server=False), name, peer).dial()
    try:
        connection.association.release()
        deadline = asyncio.get_running_loop().time() + config.p1.bind_timeout
        while not isinstance(await connection.event(deadline), Released):
            pass  # it may ask for the turn; its mail stays with it
    finally:
        connection.cut()
    return connection.association.terms


@click.command("ping")
@config_option
@click.argument("name", metavar="PEER")
def command(config_path: Path, name: str) -> None:
    """Bind to a peer and release, without sending mail.

    A failure names the layer and the likely cause, and exits 75. The agent need not be running.

    \b
    Example:
      x400milter ping -c gateway.toml partner
    """
    config = load(config_path)
    known = peers.configured(config)
    if name not in known and config.ldap.servers:
        known |= Router(config).directory_peers()
    if name not in known:
        raise click.BadParameter(
            f"there is no P1 peer {name!r}{suggestion(name, list(known))}", param_hint="PEER"
        )
    peer, started = known[name], time.monotonic()
    try:
        terms = asyncio.run(_bind_and_release(config, name, peer))
    except LayerError as error:
        raise Unavailable(f"{name}: {error}") from None
    click.echo(
        f"{name}: bound and released at {peer.address} in {(time.monotonic() - started) * 1000:.0f} ms"
    )
    agreed = (
        f"mode {peer.mode}",
        "two-way" if terms.two_way else "monologue",
        f"checkpoints of {terms.checkpoint_size} KB" if terms.checkpoint_size else "no checkpoints",
        f"window {terms.window}",
        "TLS verified" if peer.tls else "no TLS",
    )
    click.echo(", ".join(agreed))
