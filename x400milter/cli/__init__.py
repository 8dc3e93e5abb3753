"""The `x400milter` command, with a module named after each subcommand.

These modules hold options, help and printing. What a command does to the agent or its queue is under the same
name in `agent.admin`. Start with `root.py`, which finds the subcommands and turns errors into exit codes.
"""

import io
import os
import sys

from x400milter.cli.exit_codes import INTERRUPTED


def _prepare_output() -> None:
    """Neither a closed standard output nor a character that the locale lacks may stop a command."""
    if sys.stdout is None:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _drop_unwritten_output() -> None:
    """The command has said why. Python would try again at exit, and put 120 in place of our exit code."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main() -> None:
    # The MTA starts `pipe` once for each mail, so it must not pay for importing click.
    if sys.argv[1:2] == ["pipe"]:
        from x400milter.cli.pipe import run

        sys.exit(run(sys.argv[2:]))
    _prepare_output()
    try:
        from x400milter.cli.root import root

        root(prog_name="x400milter")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        _drop_unwritten_output()
