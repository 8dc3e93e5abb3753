"""Writes out the messages of `queue export` and `archive export`."""

import os
import sys
from pathlib import Path

import click

from x400milter.agent.admin.queue_list import Contents
from x400milter.base.errors import Error

out_dir_option = click.option(
    "--out-dir", type=click.Path(file_okay=False, path_type=Path), help="Write ID.p1 or ID.mule files here."
)


def write_contents(contents: Contents, out_dir: Path | None) -> None:
    if out_dir is None:
        if len(contents) > 1 or sys.stdout.isatty():
            raise click.UsageError("give --out-dir, or redirect the output of one message")
        sys.stdout.buffer.writelines(contents.popitem()[1])
        return
    os.umask(0o077)
    out_dir.mkdir(parents=True, exist_ok=True)
    damaged = []
    for name, pieces in contents.items():
        with (out_dir / name).open("wb") as file:
            try:
                file.writelines(pieces)
            except Error:
                damaged.append(name)
        click.echo(out_dir / name)
    if damaged:
        raise Error(f"these messages were written out, but are damaged: {' '.join(damaged)}")
