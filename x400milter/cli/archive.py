"""`x400milter archive`"""

from pathlib import Path

import click

from x400milter.agent.admin import archive
from x400milter.cli.message_files import as_mail_option, out_dir_option, write_contents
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
@as_mail_option
@ids_argument(required=True)
def export(config_path: Path, out_dir: Path | None, as_mail: bool, messages: tuple[str, ...]) -> None:
    """Copy messages out of the archive, as they were queued.

    Without --out-dir, one message goes to standard output.

    \b
    Examples:
      x400milter archive export 1K30VJPG1HW --as-mail >invoice.eml
      x400milter archive export 1K30VJPG1HW --out-dir saved
    """
    with archive.export(load(config_path), messages, as_mail) as contents:
        write_contents(contents, out_dir)


@command.command()
@config_option
@json_option
@click.option("--to", metavar="ADDR", multiple=True, help="Only to this one of its recipients; may repeat.")
@ids_argument(required=True)
def resend(config_path: Path, as_json: bool, to: tuple[str, ...], messages: tuple[str, ...]) -> None:
    """Send messages again, so that no MTA drops them as repeats.

    Each is routed anew, and gets a new queue ID.

    \b
    Example:
      x400milter archive resend 1K30VJPG1HW --to Joe.Bloggs@x88.example
    """
    config, copies = load(config_path), {}
    recipients = {typed: matcher for typed in to if (matcher := matcher_for(config, typed, "--to"))}
    try:
        for name, copy in archive.resend(config, messages, recipients):
            copies[name] = copy
            if not as_json:
                click.echo(f"{name} is queued again as {copy}.")
    finally:  # a script must learn what was sent before a failure
        if as_json:
            print_json({"resent": copies})
