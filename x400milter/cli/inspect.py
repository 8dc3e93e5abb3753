"""`x400milter inspect`"""

import os
import sys
from typing import BinaryIO

import click

from x400milter.base.text import printable
from x400milter.cli.options import json_option
from x400milter.cli.output import print_json

_IN_ASCII = str.maketrans({"├": "|", "│": "|", "└": "`", "─": "-", "…": "..."})


@click.command("inspect")
@json_option
@click.argument("file", type=click.File("rb"))
def command(as_json: bool, file: BinaryIO) -> None:
    """Show a P1 or MULE file as a tree, and say where a damaged one breaks.

    It needs no configuration. The exit code is 65 for a damaged file.

    \b
    Examples:
      x400milter inspect order.p1
      x400milter queue export 1K30VJPG1HW | x400milter inspect -
    """
    from x400milter.inspection.files import Inspection

    inspection = Inspection()
    tree = inspection.file(file.read())
    if as_json:
        print_json({"tree": tree, "faults": inspection.faults})
    else:
        can_draw = (sys.stdout.encoding or "").lower().startswith("utf")
        for line in tree.lines():
            click.echo(printable(line if can_draw else line.translate(_IN_ASCII)))
    for fault in inspection.faults:
        click.echo(printable(f"x400milter: {getattr(file, 'name', '-')}: {fault}"), err=True)
    if inspection.faults:
        sys.exit(os.EX_DATAERR)
