"""`x400milter status`"""

import os
import sys
from pathlib import Path

import click

from x400milter.agent.admin import wording
from x400milter.agent.admin.status import AGENT_COLUMNS, COLUMNS
from x400milter.agent.admin.status import status as read_status
from x400milter.base import human
from x400milter.base.text import printable
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json, print_table, print_text
from x400milter.config.load import load


@click.command("status")
@config_option
@json_option
@click.option("--check", is_flag=True, help="Exit with 1 if anything needs attention.")
def command(config_path: Path, as_json: bool, check: bool) -> None:
    """Show each peer's state, backlog, last error and next attempt.

    The exit code is 69 if the agent is not running, or does not answer. With --check it is 1 then,
    and also if a peer is down, mail is set aside or long deferred, a report is overdue,
    the disk is short, or a certificate expires within 14 days.

    \b
    Examples:
      x400milter status
      x400milter status --check >/dev/null || echo "the gateway needs attention"
    """
    status = read_status(load(config_path))
    if as_json:
        print_json(status)
    else:
        for problem in status.problems:
            click.secho(f"Problem: {printable(problem)}.", fg="red")
        if not status.problems:
            count = sum(agent.state == "running" for agent in status.agents)
            running = f"{count} agents are" if count > 1 else "The agent is"
            click.echo(f"{running} running, with {human.count(status.engines, 'engine worker')}.")
        for warning in status.warnings:
            click.secho(f"Warning: {printable(warning)}.", fg="yellow")
        if status.silent:
            click.secho("This node is silent on P_Mul, until `x400milter emcon off`.", fg="yellow")
        if status.agents:
            click.echo()
            print_table(AGENT_COLUMNS, (agent.cells() for agent in status.agents))
        click.echo()
        print_table(COLUMNS, (peer.cells() for peer in status.peers))
        # Errors are sentences, and would squeeze the table.
        for peer in status.peers:
            for sentence in filter(None, (peer.last_error, peer.advice)):
                click.echo()
                print_text(f"{wording.label(peer.peer)}: {sentence}", 2)
    if check and (status.problems or status.warnings or not status.running):
        sys.exit(1)
    if not status.running:
        sys.exit(os.EX_UNAVAILABLE)
