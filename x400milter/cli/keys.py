"""`x400milter keys`"""

from pathlib import Path

import click

from x400milter.link.keys import make_key, read_key
from x400milter.runtime.paths import exists


@click.command("keys")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def command(file: Path) -> None:
    """Make this host's secret key for the link, and print its public key.

    A FILE that exists is kept, and its public key is printed again.

    \b
    Example:
      x400milter keys /etc/x400milter/host.key
    """
    if not exists(file):
        make_key(file)
        click.echo(f"Wrote {file}. Name it in link.key_file, and give the other hosts this key:", err=True)
    click.echo(read_key(file)[0].decode())
