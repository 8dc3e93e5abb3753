"""`x400milter ping`"""

import asyncio
import time
from pathlib import Path

import click

from x400milter.agent.admin.status import overview
from x400milter.agent.channels.p1 import authentication, tls
from x400milter.agent.channels.p1.connect import Connector
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.database import reading
from x400milter.base import human
from x400milter.base.errors import Unavailable
from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.config.p1 import P1Peer
from x400milter.config.reader import suggestion
from x400milter.config.root import Config
from x400milter.link.control import agent_state
from x400milter.osi.errors import LayerError
from x400milter.osi.events import Released
from x400milter.osi.rtse_apdu import Terms


async def _bind_and_release(config: Config, name: str, peer: P1Peer) -> Terms:
    connection = await Connector(config, tls.context(config.p1, server=False), name, peer).dial()
    try:
        connection.association.release()
        deadline = asyncio.get_running_loop().time() + config.p1.bind_timeout
        while not isinstance(await connection.event(deadline), Released):
            pass  # it may ask for the turn; its mail stays with it
    finally:
        connection.cut()
    return connection.association.terms


def _what_is_known(config: Config, name: str) -> str:
    """Of a P_Mul peer whose last word was an Ack. Raises Unavailable for any other."""
    state = agent_state(config)
    with reading(config.gateway.state_dir) as db:
        status = overview(db, config, state)
    peer = next(peer for peer in status.peers if peer.peer == name)
    start = f"{name}: P_Mul has no bind, so nothing was sent;"
    if peer.state == "silent":
        raise Unavailable(f"{start} {'this node' if status.silent else 'it'} is silent (x400milter emcon)")
    if not status.running:
        raise Unavailable(f"{start} the agent, which hears its Acks, is not running")
    if peer.state == "down":
        raise Unavailable(f"{start} {peer.last_error}")
    if not peer.last_contact:
        raise Unavailable(f"{start} no Ack has come since the agent started, so send it a mail")
    return f"{start} its last Ack came {human.age(peer.last_contact)} ago"


@click.command("ping")
@config_option
@click.argument("name", metavar="PEER")
def command(config_path: Path, name: str) -> None:
    """Bind to a peer and release, without sending mail.

    A failure names the layer and the likely cause, and exits 75. The agent need not be running.
    P_Mul has no bind, so for such a peer this only says what the agent last heard.

    \b
    Example:
      x400milter ping -c gateway.toml partner
    """
    config = load(config_path)
    if name in config.peer and config.peer[name].over_pmul:
        click.echo(_what_is_known(config, name))
        return
    known = authentication.configured(config)
    if name not in known and config.ldap.servers:
        known |= Router(config).directory_peers()
    if name not in known:
        raise click.BadParameter(
            f"there is no P1 peer {name!r}{suggestion(name, list(config.peer | known))}", param_hint="PEER"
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
