"""`x400milter demo`"""

import asyncio
import tempfile
from pathlib import Path

import click


@click.command("demo")
@click.option("--multicast", is_flag=True, help="Watch one mail reach three radio nodes under loss instead.")
@click.option("--edi", is_flag=True, help="Watch an EDI order and its delivery report instead.")
@click.option("--console", is_flag=True, help="Make some traffic, and keep the web console open instead.")
def command(multicast: bool, edi: bool, console: bool) -> None:
    """Watch two gateways carry a mail, a reply and a bounce.

    It runs on loopback in a temporary folder, and needs no root, MTA or configuration.

    \b
    Examples:
      x400milter demo
      x400milter demo --edi
      x400milter demo --multicast
      x400milter demo --console
    """
    if multicast + edi + console > 1:
        raise click.UsageError("give only one of --edi, --multicast and --console")
    from x400milter.demo import console as web
    from x400milter.demo import edi as trade
    from x400milter.demo import multicast as radio
    from x400milter.demo import p1

    show = radio.show if multicast else trade.show if edi else web.show if console else p1.show
    with tempfile.TemporaryDirectory(prefix="x400milter-") as folder:
        asyncio.run(show(Path(folder)))
