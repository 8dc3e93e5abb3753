"""`x400milter queue`"""

from pathlib import Path

import click

from x400milter.agent import records
from x400milter.agent.database import reading
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table
from x400milter.config.load import load


@click.group("queue")
def command() -> None:
    """Look at the queue."""


@command.command("list")
@config_option
@json_option
def list_(config_path: Path, as_json: bool) -> None:
    """List the messages in the queue.

    \b
    Example:
      x400milter queue list --json
    """
    with reading(load(config_path).gateway.state_dir) as db:
        messages = list(records.queued(db))
    if as_json:
        print_json(messages)
    elif not messages:
        click.echo("The queue is empty.")
    else:
        rows = (
            (m.id, m.size, r.state, r.peer, r.address, r.last_error) for m in messages for r in m.recipients
        )
        print_table(("ID", "Size", "State", "Peer", "Recipient", "Last error"), rows)
