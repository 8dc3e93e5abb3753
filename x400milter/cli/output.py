"""Tables for people and JSON for scripts."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence

import click
import msgspec

from x400milter.base.text import printable


def print_json(value: object) -> None:
    # ASCII only, so that no control character of a message reaches a terminal.
    click.echo(json.dumps(msgspec.to_builtins(value), indent=2))


def say(*lines: str) -> None:
    """On standard error, where they stay out of a script or a table."""
    for line in lines:
        click.echo(printable(line), err=True)


def print_text(line: str, indent: int = 0) -> None:
    """On a terminal it is broken between words, and goes on at `indent`."""
    line = printable(line)
    if sys.stdout.isatty():
        width = max(shutil.get_terminal_size().columns, indent + 20)
        line = textwrap.fill(
            line, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
        )
    click.echo(line)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns that wrap on a terminal, and are whole lines for grep."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
    if sys.stdout.isatty() and len(cells) <= 1000:  # rich takes seconds for more
        _print_wrapped(headings, cells, widths)
        return
    for row in (headings, *cells):
        click.echo("  ".join(map(str.ljust, row, widths, strict=True)).rstrip())


def _print_wrapped(headings: Sequence[str], cells: list[list[str]], widths: list[int]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for heading, width in zip(headings, widths, strict=True):
        table.add_column(heading, overflow="fold", no_wrap=width <= 20)
    for row in cells:
        table.add_row(*map(Text, row))
    Console().print(table)
