"""`x400milter ping`"""

import asyncio
import time
from pathlib import Path

import click

from x400milter.agent.admin.ping import bind_and_release, last_ack, p1_peers, tell_agent
from x400milter.base.errors import Unavailable
from x400milter.cli import completion
from x400milter.cli.options import config_option
from x400milter.cli.output import say
from x400milter.config.load import load, load_with_reader
from x400milter.config.reader import suggestion
from x400milter.osi.errors import LayerError
from x400milter.runtime.loop import EventLoop


@click.command("ping")
@config_option
@click.argument("name", metavar="PEER", shell_complete=completion.peers)
def command(config_path: Path, name: str) -> None:
    """Log in to a peer and hang up, without sending mail.

    A failure names the layer and the likely cause, and exits 75. The agent need not be running.
    P_Mul has no login, so for such a peer this only says what the agent last heard.

    \b
    Example:
      x400milter ping -c gateway.toml partner
    """
    config = load(config_path)
    if name in config.peer and config.peer[name].over_pmul:
        click.echo(last_ack(config, name))
        return
    known = p1_peers(config, name)
    if name not in known:
        raise click.BadParameter(
            f"there is no P1 peer {name!r}{suggestion(name, list(config.peer | known))}", param_hint="PEER"
        )
    peer, started = known[name], time.monotonic()
    try:
        with asyncio.Runner(loop_factory=EventLoop) as runner:  # which does not wait for a hung look-up
            terms = runner.run(bind_and_release(config, name, peer))
    except LayerError as error:
        say(*(f"Warning: {finding}" for finding in load_with_reader(config_path)[1].findings))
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
    tell_agent(config, name)
