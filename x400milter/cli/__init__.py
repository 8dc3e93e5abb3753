"""The `x400milter` command: one module for each subcommand."""

import sys


def main() -> None:
    # The MTA starts `pipe` once for each mail, so it must not pay for importing click.
    if sys.argv[1:2] == ["pipe"]:
        from x400milter.cli.pipe import run

        sys.exit(run(sys.argv[2:]))
    from x400milter.cli.root import root

    root(prog_name="x400milter")
