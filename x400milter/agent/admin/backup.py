"""`backup`: a copy of the queue, made while the agent runs."""

import errno
import os
import tempfile
from pathlib import Path

from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.sqlite.file import QueueDamaged, queue_file
from x400milter.agent.queue.sqlite.snapshot import read_file
from x400milter.base.errors import Error, Unavailable
from x400milter.config.root import Config
from x400milter.runtime.paths import exists


def backup(config: Config, file: Path) -> int:
    """Gives the number of queued messages. The file is replaced only by a complete copy of a sound queue."""
    if config.queue.database:
        raise Error("the queue is on PostgreSQL; copy it with `pg_dump --schema=x400milter DATABASE`")
    if not exists(queue_file(config.gateway.state_dir)):
        raise Error(f"there is no queue in {config.gateway.state_dir}")
    with read_file(config.gateway.state_dir) as queue:
        if file.resolve().parent == config.gateway.state_dir.resolve():
            raise Error(f"{file} is in the state folder; name a file elsewhere")
        if not os.access(file.parent, os.W_OK | os.X_OK):
            cause = errno.EACCES if os.path.exists(file.parent) else errno.ENOENT
            raise OSError(cause, os.strerror(cause), str(file.parent))
        with tempfile.TemporaryDirectory(dir=file.parent, prefix=f".{file.name}.") as folder:
            draft = Path(folder, "queue")
            draft.touch(0o600)
            if damaged := queue.damaged_messages():
                names = " ".join(map(queue_id, damaged))
                raise Error(
                    f"no backup was made: these messages are damaged, so export and delete them: {names}"
                )
            try:
                count = queue.copy_to(draft)
            except QueueDamaged:
                raise
            except Unavailable as error:
                raise Unavailable(f"cannot write {file}: {error}") from None
            os.replace(draft, file)
    return count
