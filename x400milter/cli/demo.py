"""`x400milter demo`"""

import asyncio
import tempfile
from pathlib import Path

import click


@click.command("demo")
def command() -> None:
    """Watch two gateways carry a mail, a reply and a bounce.

    It runs on loopback in a temporary folder, and needs no root, MTA or configuration.

    \b
    Example:
      x400milter demo
    """
    from x400milter.demo.p1 import show

    with tempfile.TemporaryDirectory(prefix="x400milter-") as folder:
        asyncio.run(show(Path(folder)))
