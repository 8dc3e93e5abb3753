"""Reads SQLite's write-ahead log, to tell damage from a write that a power cut tore.

SQLite stops at the first frame with a wrong checksum, and silently drops the rest. That is right for the last
transaction, which may have reached the disk in any order: even a good commit frame after a bad frame proves
nothing. But each frame's checksum continues that of the frame before, and a transaction begins only when the
last one is on disk. So a frame that continues a commit frame proves that all before it was once whole.
Damage within the very last transaction cannot be told from a power cut.

The format is in https://www.sqlite.org/fileformat2.html, section 4.
"""

import contextlib
import os
import struct
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from msgspec import Struct

PAGE = 4096
_HEADER = struct.Struct(">I12x8s2I")  # magic, salt, checksum
_FRAME = struct.Struct(">2I8s2I")  # page, the file's pages if it commits, salt, checksum
_SECTOR = 512
_NO_SALT = bytes(8)


class _Frame(Struct, frozen=True):
    offset: int
    page: int
    file_pages: int  # 0 unless it ends a transaction
    good: bool  # its checksum continues that of the frame before

    @property
    def surely_commits(self) -> bool:
        """A header that lies in two sectors may be half that of an earlier frame."""
        return bool(self.file_pages) and (self.good or self.offset % _SECTOR + _FRAME.size <= _SECTOR)


def log_of(queue: Path) -> Path:
    return Path(f"{queue}-wal")


def _checksum(octets: bytes, start: tuple[int, int], big_endian: bool) -> tuple[int, int]:
    first, second = start
    for one, other in struct.iter_unpack(">2I" if big_endian else "<2I", octets):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second


def _frames(log: BinaryIO) -> Iterator[_Frame]:
    """Those with the present salt, since the others are left from before a checkpoint."""
    header = log.read(_HEADER.size).ljust(_HEADER.size, b"\0")
    magic, present, first, second = _HEADER.unpack(header)
    big_endian, before = bool(magic & 1), (first, second)
    if not magic or _checksum(header[:-8], (0, 0), big_endian) != before:
        present, big_endian, before = _NO_SALT, sys.byteorder == "big", (0, 0)
    while len(frame := log.read(_FRAME.size + PAGE)) == _FRAME.size + PAGE:
        page, file_pages, salt, first, second = _FRAME.unpack_from(frame)
        present = salt if present == _NO_SALT else present
        if salt == present != _NO_SALT:
            good = _checksum(frame[:8] + frame[_FRAME.size :], before, big_endian) == (first, second)
            yield _Frame(log.tell() - len(frame), page, file_pages, good)
        before = first, second


class Log:
    """What the log of a queue's file holds. There may be none."""

    def __init__(self, queue: Path) -> None:
        self._path = log_of(queue)
        try:
            with self._path.open("rb") as log:
                with contextlib.suppress(OSError):  # as on a disk that can only be read
                    os.fsync(log.fileno())  # a killed agent may have left its last commit in the cache
                frames = list(_frames(log))
        except FileNotFoundError:
            frames = []
        accepted = 0  # by SQLite
        for frame in frames:
            if not frame.good or frame.offset != _HEADER.size + accepted * (_FRAME.size + PAGE):
                break
            accepted += 1
        proven = [
            count
            for count, (one, following) in enumerate(pairwise(frames), 1)
            if one.surely_commits and following.good and following.offset - one.offset == _FRAME.size + PAGE
        ]
        end = max([accepted, *proven])
        self.damaged_at = accepted if end > accepted else None  # a frame's number
        while end < len(frames) and frames[end].good:
            end += 1
        while end and not frames[end - 1].file_pages:
            end -= 1
        self._committed = frames[:end]

    def replay(self, copy: BinaryIO) -> None:
        """Write all committed pages into a copy of the file. Of a damaged page, most rows are still good."""
        if not self._committed:
            return
        pages = max((frame.file_pages for frame in self._committed if frame.good), default=0)
        with self._path.open("rb") as log:
            for frame in self._committed:
                if 0 < frame.page <= pages:
                    log.seek(frame.offset + _FRAME.size)
                    copy.seek((frame.page - 1) * PAGE)
                    copy.write(log.read(PAGE))
