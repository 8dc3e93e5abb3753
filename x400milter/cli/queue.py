"""`x400milter queue`"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from x400milter.agent.admin import archive, queue_actions, queue_list, track, wording
from x400milter.agent.admin.queue_list import EVERYTHING, Filter, QueuedMessage, Selection
from x400milter.agent.admin.queue_migrate import migrate_queue
from x400milter.agent.admin.queue_salvage import salvage_queue
from x400milter.base import human
from x400milter.base.errors import Error
from x400milter.cli import completion
from x400milter.cli.message_files import as_mail_option, out_dir_option, write_contents
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table, print_text
from x400milter.cli.selection import age, hop_named, ids_argument, matcher_for, selecting
from x400milter.cli.track import print_results
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.link.messages import Action

_COLUMNS = ("ID", "Age", "Size", "Pri", "State", "Peer", "Recipient", "Last error")
_NOTHING = "nothing in the queue matches"

_all_option = click.option("--all", "everything", is_flag=True, help="The whole queue.")


@click.group("queue")
def command() -> None:
    """Look at the queue, or change it.

    Each command takes queue IDs, or filters that must all hold.

    \b
    Examples:
      x400milter queue list --peer partner --older-than 2h
      x400milter queue retry --peer partner
    """


def _rows(messages: list[QueuedMessage]) -> Iterator[tuple[object, ...]]:
    for message in messages:
        about = (message.id, human.age(message.received), human.size(message.size), message.priority)
        for one in message.recipients:
            yield (*about, one.state, wording.label(one.peer), one.address, one.last_error)


def _print_list(messages: list[QueuedMessage]) -> None:
    if not sys.stdout.isatty():
        print_table(_COLUMNS, _rows(messages))
        return
    # Errors are sentences, and would squeeze the table. Many messages share one.
    print_table(_COLUMNS[:-1], (row[:-1] for row in _rows(messages)))
    errors: dict[tuple[str, str], dict[str, None]] = {}
    for message in messages:
        for one in message.recipients:
            if one.last_error:
                errors.setdefault((one.peer, one.last_error), {})[message.id] = None
    for (peer, error), (first, *others) in errors.items():
        click.echo()
        print_text(
            f"{first}{f' and {len(others)} more' if others else ''}, for {wording.place(peer)}: {error}", 2
        )


@command.command("list")
@selecting
@json_option
def list_(config: Config, wanted: Filter, as_json: bool) -> None:
    """List messages, with a line for each recipient.

    \b
    Examples:
      x400milter queue list
      x400milter queue list --address Joe.Bloggs@x88.example --json
    """
    messages = queue_list.list_queue(config, wanted)
    if as_json:
        print_json(messages)
    elif messages:
        _print_list(messages)
    else:
        click.echo("The queue is empty." if wanted == EVERYTHING else f"{_NOTHING.capitalize()}.")


@command.command()
@selecting
@json_option
def show(config: Config, wanted: Filter, as_json: bool) -> None:
    """Show all that is known of queued messages.

    \b
    Example:
      x400milter queue show 1K30VJPG1HW
    """
    results = track.show(config, wanted)
    print_results(results, as_json, f"{_NOTHING}; `x400milter track` also finds what has left it")


@command.command()
@selecting
@out_dir_option
@as_mail_option
def export(config: Config, wanted: Filter, out_dir: Path | None, as_mail: bool) -> None:
    """Copy messages out of the queue, as they arrived.

    Without --out-dir, one message goes to standard output.

    \b
    Examples:
      x400milter queue export 1K30VJPG1HW --as-mail | less
      x400milter queue export --state aside --out-dir saved
    """
    with queue_list.export(config, wanted, as_mail) as contents:
        if not contents:
            raise Error(_NOTHING)
        write_contents(contents, out_dir)


@command.command()
@config_option
@json_option
@click.option("--peer", metavar="NAME", shell_complete=completion.peers, help="Only what this peer owes.")
@click.option("--address", metavar="ADDR", help="Only mail from or to this address or O/R prefix.")
@click.option("--older-than", metavar="AGE", callback=age, help="Only mail older than this, such as 3d.")
@click.option("--all", "everything", is_flag=True, help="All that is overdue.")
@ids_argument()
def dismiss(
    config_path: Path, as_json: bool, peer: str | None, address: str | None, everything: bool, **parts: Any
) -> None:
    """Stop waiting for the reports and acknowledgements of messages that are overdue.

    This holds for all recipients of such a message.

    \b
    Examples:
      x400milter queue dismiss 1K30VJPG1HW
      x400milter queue dismiss --peer partner --older-than 3d
    """
    config = load(config_path)
    peer = hop_named(config, peer) if peer is not None else None
    wanted = Filter(peer=peer, address=matcher_for(config, address, "--address"), **parts)
    if wanted == EVERYTHING and not everything:
        raise click.UsageError("name queue IDs, a filter, or --all")
    done = archive.dismiss(config, wanted)
    if as_json:
        print_json({"done": done})
    else:
        click.echo(f"No longer waiting for an answer to {human.count(len(done), 'message')}.")


@command.command()
@config_option
def migrate(config_path: Path) -> None:
    """Move the SQLite queue to `queue.database`, while this host's agent is stopped.

    The mail, its history and P_Mul's state all move. If it is interrupted, run it again.

    \b
    Example:
      x400milter queue migrate
    """
    print_text(migrate_queue(load(config_path)), 2)


@command.command()
@config_option
def salvage(config_path: Path) -> None:
    """Save what can be read of a damaged queue, while the agent is stopped.

    It makes a new queue, and keeps the damaged file beside it.

    \b
    Example:
      x400milter queue salvage
    """
    for sentence in salvage_queue(load(config_path)):
        print_text(sentence, 2)


def _names(transfers: Selection) -> list[str]:
    return list(dict.fromkeys(transfer.queue_id for transfer in transfers))


def _how_many(transfers: Selection) -> str:
    recipients = sum(len(transfer.recipients) for transfer in transfers)
    return f"{human.count(len(_names(transfers)), 'message')} ({human.count(recipients, 'recipient')})"


def _add_action(action: Action, past: str, summary: str, example: str) -> click.Command:
    @selecting
    @_all_option
    @json_option
    def run(
        config: Config, wanted: Filter, everything: bool, as_json: bool, yes: bool = True, reason: str = ""
    ) -> None:
        if wanted == EVERYTHING and not everything:
            raise click.UsageError("name queue IDs, a filter, or --all")
        matches = queue_list.select(config, wanted)
        transfers = [transfer for transfer in matches if transfer.state in queue_actions.APPLIES_TO[action]]
        if not transfers:
            states = " or ".join(sorted({transfer.state for transfer in matches}))
            raise Error(f"cannot {action} what is {states}" if matches else _NOTHING)
        if not (yes or wanted.messages) and sys.stdin.isatty():
            click.confirm(f"{action.capitalize()} {_how_many(transfers)}?", abort=True, err=True)
        done, busy = queue_actions.request(
            config, action, transfers, reason.encode(errors="replace").decode()
        )
        if as_json:
            print_json({"done": _names(done), "busy": _names(busy)})
        else:
            click.echo(f"{past} {_how_many(done)}.")
        if busy and action != "retry":
            click.echo(
                f"x400milter: not changed, because they are being sent: {' '.join(_names(busy))}", err=True
            )
            sys.exit(os.EX_TEMPFAIL)

    return command.command(action, help=f"{summary}\n\n\b\nExample:\n  x400milter queue {action} {example}")(
        run
    )


_yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask on a terminal.")
_reason_option = click.option("--reason", default="", metavar="TEXT", help="A sentence for the report.")

_add_action(
    "retry", "Retrying", "Route messages anew and try them now, also those set aside.", "--peer partner"
)
_add_action("hold", "Held", "Keep messages from being sent or expiring.", "--address spammer@example.org")
_add_action("release", "Released", "Let held messages go.", "--all")
_reason_option(
    _yes_option(_add_action("bounce", "Bounced", "Return messages with a report.", "--older-than 2d"))
)
_yes_option(_add_action("delete", "Deleted", "Remove messages and tell nobody.", "1K30VJPG1HW"))
