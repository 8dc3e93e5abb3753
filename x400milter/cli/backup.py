"""`x400milter backup`"""

import contextlib
import errno
import os
import sqlite3
import tempfile
from pathlib import Path

import click

from x400milter.agent.queue.database import queue_file, reading
from x400milter.base import human
from x400milter.base.errors import Error, Unavailable
from x400milter.cli.options import config_option
from x400milter.config.load import load


@click.command("backup")
@config_option
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def command(config_path: Path, file: Path) -> None:
    """Copy the queue and its history to FILE, while the agent runs.

    FILE is replaced only by a complete copy.

    \b
    Example:
      x400milter backup /var/backups/x400milter.sqlite
    """
    state_dir = load(config_path).gateway.state_dir
    if not queue_file(state_dir).exists():
        raise Error(f"there is no queue in {state_dir}")
    if file.resolve().parent == state_dir.resolve():
        raise Error(f"{file} is in the state folder; name a file elsewhere")
    if not os.access(file.parent, os.W_OK | os.X_OK):
        cause = errno.EACCES if os.path.exists(file.parent) else errno.ENOENT
        raise OSError(cause, os.strerror(cause), str(file.parent))
    with (
        tempfile.TemporaryDirectory(dir=file.parent, prefix=f".{file.name}.") as folder,
        reading(state_dir) as db,
    ):
        draft = Path(folder, "queue")
        draft.touch(0o600)
        try:
            with contextlib.closing(sqlite3.connect(draft)) as copy:
                db.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, that can be read where it lies
                (count,) = copy.execute("SELECT count(*) FROM contents").fetchone()
        except sqlite3.Error as error:
            raise Unavailable(f"cannot write {file}: {error}") from None
        os.replace(draft, file)
    click.echo(f"Wrote {file}, with {human.count(count, 'queued message')}.")
