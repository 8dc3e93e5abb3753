"""Runs each target in a process of its own, and prints a table."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from fuzz import TARGETS

ROOT = Path(__file__).resolve().parents[1]


def run(target, seconds, folder):
    """The target's row, and whether all was well."""
    folder.mkdir(parents=True, exist_ok=True)
    tally = folder / "tally.json"
    tally.unlink(missing_ok=True)
    with (folder / "log").open("wb") as log:
        command = [sys.executable, "-m", "fuzz.campaign", target, str(seconds), str(folder)]
        status = subprocess.run(command, cwd=ROOT, stdout=log, stderr=log).returncode
    if status or not tally.exists():
        return f"| {target} | | | | stopped early: see {folder / 'log'} |", False
    figures = json.loads(tally.read_text())
    return "| {} | {} | {} | {} | {} |".format(target, *figures), not figures[-1]


@click.command()
@click.argument("targets", nargs=-1, type=click.Choice(TARGETS))
@click.option("--seconds", default=300, show_default=True, help="Of CPU, for each target.")
@click.option("--jobs", default=2, show_default=True, help="Targets at a time.")
@click.option("--into", type=Path, default=ROOT / ".cache" / "fuzz", help="For corpora, logs and findings.")
def main(targets, seconds, jobs, into):
    """Fuzz TARGETS, or all. A finding is kept as INTO/TARGET/findings/*.input, beside its traceback."""
    click.echo("| Target | Seconds | CPU seconds | Executions | Findings |\n|---|---|---|---|---|")
    clean = True
    with ThreadPoolExecutor(jobs) as pool:
        for row, well in pool.map(
            lambda name: run(name, seconds, into.absolute() / name), targets or TARGETS
        ):
            click.echo(row)
            clean &= well
    sys.exit(not clean)


main()
