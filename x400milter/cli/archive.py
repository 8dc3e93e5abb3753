"""`x400milter archive`"""

from pathlib import Path

import click

from x400milter.agent.admin import archive
from x400milter.cli.message_files import out_dir_option, write_contents
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json
from x400milter.cli.selection import ids_argument, matcher_for
from x400milter.config.load import load


@click.group("archive")
def command() -> None:
    """Write out a finished message, or send it again.

    Messages are kept for as long as `queue.archive` says. `x400milter track` finds their IDs.

    \b
    Example:
      x400milter archive resend 1K30VJPG1HW
    """


@command.command()
@config_option
@out_dir_option
@ids_argument(required=True)
def export(config_path: Path, out_dir: Path | None, messages: tuple[str, ...]) -> None:
    """Copy messages out of the archive, as they were queued.

    Without --out-dir, one message goes to standard output.

    \b
    Examples:
      x400milter archive export 1K30VJPG1HW | x400milter convert to-mail >invoice.eml
      x400milter archive export 1K30VJPG1HW --out-dir saved
    """
    with archive.export(load(config_path), messages) as contents:
        write_contents(contents, out_dir)


@command.command()
@config_option
@json_option
@click.option("--to", metavar="ADDR", help="Only to this one of its recipients.")
@ids_argument(required=True)
def resend(config_path: Path, as_json: bool, to: str | None, messages: tuple[str, ...]) -> None:
    """Send messages again, so that no MTA drops them as repeats.

    Each is routed anew, and gets a new queue ID.

    \b
    Example:
      x400milter archive resend 1K30VJPG1HW --to Joe.Bloggs@x88.example
    """
    config, copies = load(config_path), {}
    recipient = matcher_for(config, to, "--to")
    for name in dict.fromkeys(messages):
        copies[name] = archive.resend(config, name, recipient)
        if not as_json:
            click.echo(f"{name} is queued again as {copies[name]}.")
    if as_json:
        print_json({"resent": copies})
