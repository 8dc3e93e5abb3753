"""Keeps the agent's large contents on disk while they are worked on.

A `Spool` collects a content in a file without a name, and ends as a read-only view of that file, mapped into
memory. A decoder reads such a view as it would bytes, and only the pages that it touches take memory.
Whatever passes over a whole content must use `in_pieces` or `read_part`, which give those pages back. The
file goes when its last view does, or with the process.

Nobody's custody rests on a spool, so it is never synced. A write may thus fail unseen, and each block has a
checksum for that. The file is written before it is mapped, so a full disk is an error and no SIGBUS. A spool
then moves to memory, as it does well before: it must not take the queue's room, nor keep mail from leaving.
"""

import contextlib
import io
import mmap
import os
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator

from x400milter.asn1.ber import Octets
from x400milter.base.buffer import Buffer
from x400milter.base.errors import Unavailable
from x400milter.base.limits import MEGABYTE
from x400milter.config.root import Config

_BLOCK = MEGABYTE
_LEAST_KEPT_FREE = 16 * MEGABYTE  # for SQLite's log and the queue's reserve
_DAMAGED = "a temporary file in state_dir does not hold what was written to it; check the disk"


class _Mapping(mmap.mmap):
    checksums: list[int]  # by block
    last_checked = -1

    def drop_pages(self) -> None:
        self.madvise(mmap.MADV_DONTNEED)

    def check(self, start: int, end: int) -> None:
        for block in range(start // _BLOCK, -(-min(end, len(self)) // _BLOCK)):
            if block != self.last_checked:
                self.drop_pages()
                if zlib.crc32(memoryview(self)[block * _BLOCK :][:_BLOCK]) != self.checksums[block]:
                    raise Unavailable(_DAMAGED)
                self.last_checked = block


class Spool(Buffer):
    """Whole blocks go to the file, and the rest is in memory. Raises Unavailable if the file is damaged."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config
        self._file: io.FileIO | None = None
        self._checksums: list[int] = []
        self._written = 0
        self._may_write = True

    def __len__(self) -> int:
        return self._written + self._memory.tell()

    def append(self, piece: Octets) -> None:
        for part in in_pieces(piece) if len(piece) > _BLOCK else (piece,):
            self._memory.write(part)
            if self._may_write and (size := self._memory.tell()) > _BLOCK:
                self._write(size - size % _BLOCK)

    def truncate(self, size: int) -> None:
        block, rest = divmod(size, _BLOCK)
        if block < len(self._checksums):
            self._memory = io.BytesIO(self._read(block)[:rest])
            self._memory.seek(rest)
            del self._checksums[block:]
            self._written = size - rest
            with contextlib.suppress(OSError):  # it only gives the room back
                os.ftruncate(self._open(), self._written)
        else:
            super().truncate(size - self._written)

    def finish(self) -> Octets:
        if self._written:
            self._write(self._memory.tell())
        if self._file and self._written:
            try:
                mapping = _Mapping(self._file.fileno(), self._written, access=mmap.ACCESS_READ)
            except OSError:
                self._move_to_memory()
            else:
                self._file.close()
                mapping.checksums = self._checksums
                return memoryview(mapping)
        return super().finish()

    def _write(self, size: int) -> None:
        """Move so many octets from memory to the file."""
        data = memoryview(self._memory.getvalue())
        with contextlib.suppress(OSError):
            if self._has_room(size) and os.pwrite(self._open(), data[:size], self._written) == size:
                self._written += size
                self._checksums += [zlib.crc32(data[n : n + _BLOCK]) for n in range(0, size, _BLOCK)]
                self._memory = io.BytesIO()
                self._memory.write(data[size:])
                return
        self._move_to_memory()

    def _has_room(self, size: int) -> bool:
        """Beside what the queue keeps free, there must be room for it to take the largest message."""
        config = self._config
        largest, disk = config.limits.message_size, os.statvfs(config.gateway.state_dir)
        kept = max(config.queue.min_free or 2 * largest, _LEAST_KEPT_FREE) + 2 * largest
        return not disk.f_blocks or disk.f_bavail * disk.f_frsize - size >= kept  # some do not say

    def _open(self) -> int:
        if not self._file:
            self._file = tempfile.TemporaryFile(dir=self._config.gateway.state_dir, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file.fileno()

    def _read(self, block: int) -> bytes:
        with contextlib.suppress(OSError):
            data = os.pread(self._open(), min(_BLOCK, self._written - block * _BLOCK), block * _BLOCK)
            if zlib.crc32(data) == self._checksums[block]:
                return data
        raise Unavailable(_DAMAGED)

    def _move_to_memory(self) -> None:
        whole = io.BytesIO()
        whole.writelines(map(self._read, range(len(self._checksums))))
        whole.write(self._memory.getvalue())
        self._memory, self._checksums, self._written, self._may_write = whole, [], 0, False
        if self._file:
            self._file.close()


def in_pieces(content: Octets, size: int = _BLOCK) -> Iterator[memoryview]:
    """Any content, or a part of one. It is not checked."""
    view = memoryview(content)
    for start in range(0, len(view), size):
        yield view[start : start + size]
        if isinstance(view.obj, _Mapping):
            view.obj.drop_pages()


def verify(content: Octets) -> None:
    """Raises Unavailable if the content lies in a spool that is damaged. Call it after reading."""
    if isinstance(content, memoryview) and isinstance(mapping := content.obj, _Mapping):
        mapping.last_checked = -1
        mapping.check(0, len(mapping))


def read_part(content: Octets, start: int, end: int) -> memoryview:
    """A checked part of what `finish` gave. Raises Unavailable."""
    view = memoryview(content)
    if isinstance(view.obj, _Mapping):
        assert len(view) == len(view.obj), "the offsets must be those of the file"
        view.obj.check(start, end)
    return view[start:end]


def spooled(parts: Iterable[Octets], config: Config) -> Octets:
    """The parts joined, on disk if that is large. Raises Unavailable."""
    spool = Spool(config)
    for part in parts:
        spool.append(part)
        verify(part)
    return spool.finish()


def in_memory(content: Octets) -> bytes:
    """For code that needs a content whole. Raises Unavailable."""
    if isinstance(content, bytes):
        return content
    whole = io.BytesIO()
    whole.writelines(in_pieces(content))
    verify(content)
    return whole.getvalue()
