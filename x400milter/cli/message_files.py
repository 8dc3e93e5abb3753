"""Writes out the messages of `queue export` and `archive export`."""

import os
import sys
from pathlib import Path

import click

from x400milter.agent.admin.export import Contents, NoMailForm
from x400milter.base.errors import Error

out_dir_option = click.option(
    "--out-dir", type=click.Path(file_okay=False, path_type=Path), help="Write ID.p1 or ID.mule files here."
)
as_mail_option = click.option("--as-mail", is_flag=True, help="Convert to mail, and name the files ID.eml.")


def write_contents(contents: Contents, out_dir: Path | None) -> None:
    if out_dir is None:
        if len(contents) > 1 or sys.stdout.isatty():
            raise click.UsageError("give --out-dir, or redirect the output of one message")
        sys.stdout.buffer.writelines(contents.popitem()[1])
        return
    os.umask(0o077)
    out_dir.mkdir(parents=True, exist_ok=True)
    damaged, unwritten = [], []
    for name, pieces in contents.items():
        try:
            with (out_dir / name).open("wb") as file:
                file.writelines(pieces)
        except NoMailForm as error:
            (out_dir / name).unlink()
            unwritten.append(str(error))
            continue
        except Error:
            damaged.append(name)
        click.echo(out_dir / name)
    if damaged:
        raise Error(f"these messages were written out, but are damaged: {' '.join(damaged)}")
    if unwritten:
        raise Error("; ".join(unwritten))
