"""`x400milter track`"""

import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from x400milter.agent.admin.track import OUTCOMES, Query, TrackResult, track
from x400milter.base import human
from x400milter.base.human import SECONDS_IN
from x400milter.base.text import printable
from x400milter.cli import completion
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table, print_text
from x400milter.cli.selection import age, hop_named
from x400milter.config.load import load

_COLUMNS = ("ID", "Received", "Outcome", "From", "To", "Subject")


def _since(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    """As an age."""
    if not text or "-" not in text:
        return age(context, option, text)
    try:
        when = datetime.fromisoformat(text.strip())
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a time such as 2026-01-13 or '2026-01-13 09:30'") from None
    return time.time() - when.replace(tzinfo=when.tzinfo or UTC).timestamp()


def _until(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    seconds = _since(context, option, text)
    is_date = text and "-" in text and len(text.strip()) == len("2026-01-13")
    return seconds - SECONDS_IN["d"] if seconds and is_date else seconds


@click.command("track")
@config_option
@json_option
@click.option(
    "--last", type=click.IntRange(1), default=10, show_default=True, help="How many messages at most."
)
@click.option("--subject", default="", metavar="TEXT", help="Each of these words is in the subject.")
@click.option(
    "--peer",
    metavar="NAME",
    shell_complete=completion.peers,
    help="From or to this peer; 'mail' is the local mail system.",
)
@click.option("--outcome", type=click.Choice(OUTCOMES), help="With this outcome.")
@click.option(
    "--since", metavar="WHEN", callback=_since, help="An age such as 2h or 3d, or a date and time in UTC."
)
@click.option("--until", metavar="WHEN", callback=_until, help="The same. A date includes its whole day.")
@click.option("--brief", is_flag=True, help="One line for each message.")
@click.argument("what", default="", shell_complete=completion.queue_ids)
def command(config_path: Path, as_json: bool, last: int, brief: bool, peer: str | None, **parts: Any) -> None:
    """Find messages, and say what became of each recipient.

    WHAT is a Message-ID, our queue ID or the MTA's, an MTS identifier, an EDI control reference, an
    address of either kind, or a part of an address or a subject. Without it, all messages match.
    The exit code is 1 if nothing is found.

    \b
    Examples:
      x400milter track '<invoice-42@example.org>'
      x400milter track kunde.example --subject invoice --since 2026-01-13 --until 2026-01-13
      x400milter track --peer partner --outcome failed --since 2d --brief
    """
    config = load(config_path)
    query = Query(peer=hop_named(config, peer) if peer else "", **parts)
    results = track(config, query, last)
    if brief and results and not as_json:
        print_table(_COLUMNS, map(_row, results))
        return
    hint = "mail that was refused at RCPT is only in the logs; `x400milter route ADDRESS` says why"
    wanted = query.what if query == Query(what=query.what) else "such a message"
    nothing = f"no trace of {wanted or 'any message'} in the last {human.span(config.queue.history)} ({hint})"
    print_results(results, as_json, nothing)


def _row(result: TrackResult) -> tuple[str, ...]:
    first, *others = [each.address for each in result.recipients] or [""]
    to = first + (f" and {len(others)} more" if others else "")
    sender = result.sender or result.originator or f"({result.kind})"
    return result.id, human.clock(result.received), result.outcome, sender, to, result.subject


def _print_result(result: TrackResult) -> None:
    click.secho(printable(result.title()), bold=True)
    width = max([14, *(len(label) + 2 for label, _ in result.labels())])
    for label, value in result.labels():
        click.echo(printable(f"  {label + ':':{width}}{value}"))
    for recipient in result.recipients:
        click.echo(printable(f"  {recipient.address or '(no known recipient)'}"))
        steps = [(human.clock(step.time), step.in_words()) for step in recipient.events]
        if recipient.queued:
            steps.append(("now", recipient.queued.in_words()))
        steps += [("now", late.in_words()) for late in recipient.overdue]
        for when, what in steps:
            lead = f"    {when:20}  "
            print_text(lead + what.rstrip(), len(lead))
    if result.archived:
        click.echo(f"  It is in the archive: `x400milter archive export {result.id}`")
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
