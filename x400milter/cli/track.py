"""`x400milter track`"""

import contextlib
import sys
import time
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from x400milter.agent.admin.track import OUTCOMES, Query, TrackResult, track
from x400milter.base import human
from x400milter.base.human import SECONDS_IN
from x400milter.base.text import printable
from x400milter.cli import completion
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table, print_text, say
from x400milter.cli.selection import age, hop_named
from x400milter.config.load import load

_COLUMNS = ("ID", "Received", "Outcome", "From", "To", "Subject")
_MOST_IN_FULL = 3
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _day(text: str) -> date | None:
    """In UTC. The name of a weekday means the latest such day, which may be today."""
    today, word = datetime.now(UTC).date(), text.strip().lower()
    for days, relative in enumerate(("today", "yesterday", *[None] * 5)):
        weekday = _WEEKDAYS[(day := today - timedelta(days)).weekday()]
        if word in (relative, weekday, weekday[:3]):
            return day
    with contextlib.suppress(ValueError):
        return date.fromisoformat(word) if "-" in word else None
    return None


def _since(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    """As an age."""
    if text is None:
        return None
    try:
        if (day := _day(text)) or "-" in text:
            when = datetime.fromisoformat(str(day or text.strip()))
            now: float = context.meta.setdefault("now", time.time())  # the same for both options
            return now - when.replace(tzinfo=when.tzinfo or UTC).timestamp()
        return age(context, option, text)
    except ValueError, click.BadParameter:
        raise click.BadParameter(
            f"{text!r} is not a time such as 2026-01-13, '2026-01-13 09:30', tuesday or yesterday,"
            " nor an age such as 15m, 2h or 3d"
        ) from None


def _until(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    seconds = _since(context, option, text)
    return seconds - SECONDS_IN["d"] if seconds is not None and _day(text or "") else seconds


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
    shell_complete=completion.peers_and_mail,
    help="From or to this peer; 'mail' is the local mail system.",
)
@click.option("--outcome", type=click.Choice(OUTCOMES), help="With this outcome.")
@click.option(
    "--since",
    metavar="WHEN",
    callback=_since,
    help="An age such as 2h or 3d, a day such as tuesday, or a date and time. Days and times are in UTC.",
)
@click.option("--until", metavar="WHEN", callback=_until, help="The same. A day counts to its end.")
@click.option(
    "--brief/--full",
    default=None,
    help=f"One line for each message, or its whole history.  [default: full for up to {_MOST_IN_FULL}]",
)
@click.argument("what", required=False, shell_complete=completion.queue_ids)
def command(
    config_path: Path,
    as_json: bool,
    last: int,
    brief: bool | None,
    what: str | None,
    peer: str | None,
    **parts: Any,
) -> None:
    """Find messages, and say what became of each recipient.

    WHAT is a Message-ID, our queue ID or the MTA's, an MTS identifier, an EDI control reference, an
    address of either kind, or a part of an address or a subject. Without it, all messages match.
    The exit code is 1 if nothing is found.

    \b
    Examples:
      x400milter track '<invoice-42@example.org>'
      x400milter track kunde.example --subject invoice --since tuesday --until tuesday
      x400milter track --peer partner --outcome failed --since 2d
    """
    config = load(config_path)
    query = Query(what=what or "", peer=hop_named(config, peer) if peer else "", **parts)
    if query.since is not None and query.until is not None and query.until > query.since:
        raise click.UsageError("--until is earlier than --since")
    # An empty variable in a script must not find everything.
    results = track(config, query, last) if what is None or what.strip() else []
    listed = _worth_a_line(results)
    if results and not as_json and (len(listed) > _MOST_IN_FULL if brief is None else brief):
        print_table(_COLUMNS, map(_row, listed))
        more = f" These are the newest; `--last {10 * last}` gives more." if len(results) >= last else ""
        say(f"`x400milter track ID` shows a message's history.{more}")
        return
    hint = "mail that was refused at RCPT is only in the logs; `x400milter route ADDRESS` says why"
    wanted = query.what if query == Query(what=query.what) and query.what.strip() else "such a message"
    print_results(
        results, as_json, f"no trace of {wanted} in the last {human.span(config.queue.history)} ({hint})"
    )


def _worth_a_line(results: list[TrackResult]) -> list[TrackResult]:
    """What a report or a receipt says belongs to its message, unless it is stuck itself."""
    subjects = {result.mts_id.lower() for result in results if result.kind != "report"}
    answers = {each.id for result in results for each in result.notifications}
    answers |= {each.id for each in results if each.kind == "report" and each.mts_id.lower() in subjects}
    return [each for each in results if each.id not in answers or any(one.queued for one in each.recipients)]


def _row(result: TrackResult) -> tuple[str, ...]:
    first, *others = [each.mail_address or each.address for each in result.own_recipients()] or [""]
    to = first + (f" and {len(others)} more" if others else "")
    sender = result.sender or result.originator or f"({result.kind})"
    return result.id, human.clock(result.received), result.outcome, sender, to, result.subject


def _print_steps(steps: list[tuple[str, str]]) -> None:
    for when, what in steps:
        lead = f"    {when:20}  "
        print_text(lead + what.rstrip(), len(lead))


def _print_result(result: TrackResult) -> None:
    click.secho(printable(result.title()), bold=True)
    width = max([14, *(len(label) + 2 for label, _ in result.labels())])
    for label, value in result.labels():
        click.echo(printable(f"  {label + ':':{width}}{value}"))
    for recipient in result.recipients:
        address = recipient.address or "(no known recipient)"
        click.echo(
            printable(f"  {recipient.mail_address}, {address}" if recipient.mail_address else f"  {address}")
        )
        steps = [(human.clock(step.time), step.in_words()) for step in recipient.events]
        if recipient.queued:
            steps.append(("now", recipient.queued.in_words()))
        steps += [("now", late.in_words()) for late in recipient.overdue]
        _print_steps(steps)
    if result.notifications:
        click.echo("  Answers")
        _print_steps([(human.clock(each.time), each.in_words()) for each in result.notifications])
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
