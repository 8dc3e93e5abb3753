"""A small file system for a gateway's state folder, which a test can fill."""

import contextlib
import subprocess
from pathlib import Path

from tests.support.environment import need_root, program


@contextlib.contextmanager
def small_disk(folder, megabytes):
    """It is mounted in a namespace of its own, so nothing is left behind."""
    need_root()
    folder.mkdir(exist_ok=True)
    script = f'mount -t tmpfs -o size={megabytes}m none "$0" && echo up && read -r _'
    with subprocess.Popen(
        [program("unshare"), "-m", "sh", "-c", script, folder], stdin=-1, stdout=-1
    ) as holder:
        assert holder.stdout.readline() == b"up\n"
        yield SmallDisk(holder.pid, folder)


class SmallDisk:
    def __init__(self, pid, folder):
        self.prefix = [program("nsenter"), f"--target={pid}", "--mount"]
        self._filler = Path(f"/proc/{pid}/root{folder}/filler")

    def fill(self):
        with contextlib.suppress(OSError), self._filler.open("ab", buffering=0) as file:
            while file.write(bytes(1 << 20)):
                pass

    def empty(self):
        self._filler.unlink(missing_ok=True)
