"""Keeps room on the disk to finish the mail that is held.

Three things see to that. New mail is declined while less than `queue.min_free` would be left. In case
something else fills the disk, SQLite's log is allocated in advance, so that outcomes can still be committed.
And a reserve file is given up then, so that the log can be moved into the queue's file and used again.
"""

import contextlib
import os

from x400milter.agent.queue.sqlite.file import give_to_owner_of_folder, queue_file, reserve_file
from x400milter.agent.queue.sqlite.wal import log_of
from x400milter.base import human
from x400milter.base.limits import MEGABYTE
from x400milter.config.root import Config
from x400milter.runtime.paths import exists

_LARGEST_MARGIN = 8 * MEGABYTE
_LARGEST_IDLE_LOG = 32 * MEGABYTE


class Disk:
    def __init__(self, config: Config) -> None:
        self._folder = config.gateway.state_dir
        self._reserve = reserve_file(self._folder)
        self._log = log_of(queue_file(self._folder))
        sizes = os.statvfs(self._folder)
        self._total = sizes.f_blocks * sizes.f_frsize or 2**60  # some file systems do not say
        self.margin = min(self._total // 16, _LARGEST_MARGIN)  # the size of both the log and the reserve
        self.largest_idle_log = min(self._total // 16, _LARGEST_IDLE_LOG)
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        # A report may return the whole of its subject. Postfix has the same factor.
        usual = min(self._total // 8, config.limits.message_size * 3 // 2)
        self._min_free = max(config.queue.min_free or usual, 2 * self.margin)

    def free(self) -> int:
        sizes = os.statvfs(self._folder)
        return sizes.f_bavail * sizes.f_frsize if sizes.f_blocks else self._total

    def is_tight(self) -> bool:
        return self.free() < 2 * self._min_free

    def lacking(self, size: int) -> int:
        """The octets that are missing for so much new mail, which goes into the log and then the file."""
        return max(self._min_free + 2 * size - self.free(), 0)

    def shortage(self, size: int = 0) -> str:
        """Why there is no room for so many octets of new mail."""
        if not self.lacking(size):
            return ""
        kept = f"queue.min_free keeps {human.size(self._min_free)} to finish the mail that is held"
        return f"the queue's disk is full: {human.size(self.free())} is free, and {kept}"

    def allocate(self) -> None:
        """Take whatever is missing of the log's room and the reserve, if the disk can spare it."""
        for path in (self._log, self._reserve):
            with contextlib.suppress(OSError):
                if exists(path) and path.stat().st_size >= self.margin:
                    continue
                if path == self._reserve and self.free() >= 3 * self.margin:
                    path.touch(0o600)
                    give_to_owner_of_folder(path)
                elif path == self._reserve:
                    continue
                # SQLite locks its other two files, never this one, and ignores a tail of zeros.
                with path.open("r+b") as file:
                    os.posix_fallocate(file.fileno(), 0, self.margin)

    def give_up_reserve(self) -> bool:
        """False if it is gone already."""
        try:
            self._reserve.unlink()
        except OSError:
            return False
        return True
