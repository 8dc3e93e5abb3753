"""`x400milter track`"""

import sys
from pathlib import Path

import click

from x400milter.agent.admin.track import TrackResult, track
from x400milter.base import human
from x400milter.base.text import printable
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_text
from x400milter.config.load import load


@click.command("track")
@config_option
@json_option
@click.option(
    "--last", type=click.IntRange(1), default=10, show_default=True, help="How many messages at most."
)
@click.argument("what")
def command(config_path: Path, as_json: bool, last: int, what: str) -> None:
    """Say what became of a message, for each recipient.

    WHAT is a Message-ID, our queue ID or the MTA's, an MTS identifier, an address of either kind,
    or the control reference, sender or recipient of an EDI interchange.
    The exit code is 1 if nothing is found.

    \b
    Examples:
      x400milter track '<invoice-42@example.org>'
      x400milter track 4Xk2Lq1Zz9z7B
      x400milter track Joe.Bloggs@x88.example
    """
    config = load(config_path)
    results = track(config, what, last)
    hint = "mail that was refused at RCPT is only in the logs; `x400milter route ADDRESS` says why"
    print_results(
        results, as_json, f"no trace of {what} in the last {human.span(config.queue.history)} ({hint})"
    )


def _print_result(result: TrackResult) -> None:
    click.secho(printable(result.title()), bold=True)
    width = max([14, *(len(label) + 2 for label, _ in result.labels())])
    for label, value in result.labels():
        click.echo(printable(f"  {label + ':':{width}}{value}"))
    for recipient in result.recipients:
        click.echo(printable(f"  {recipient.address or '(no known recipient)'}"))
        steps = [(human.clock(step.time), f"{step.event} {step.detail}") for step in recipient.events]
        if recipient.queued:
            steps.append(("now", recipient.queued.in_words()))
        for when, what in steps:
            lead = f"    {when:20}  "
            print_text(lead + what.rstrip(), len(lead))
    click.echo()


def print_results(results: list[TrackResult], as_json: bool, if_none: str) -> None:
    if as_json:
        print_json(results)
    else:
        for result in results:
            _print_result(result)
    if not results:
        click.echo(f"x400milter: {printable(if_none)}", err=True)
        sys.exit(1)
