"""Collects octets in memory. Code that does no I/O may be given a `runtime.spool.Spool` in its place."""

import io


class Buffer:
    def __init__(self) -> None:
        self._memory = io.BytesIO()  # unlike a bytearray, it gives up its octets without a copy

    def __len__(self) -> int:
        return self._memory.tell()

    def append(self, piece: bytes | memoryview) -> None:
        self._memory.write(piece)

    def truncate(self, size: int) -> None:
        """Keep so many octets at most."""
        self._memory.truncate(self._memory.seek(min(size, self._memory.tell())))

    def finish(self) -> bytes | memoryview:
        """All that was appended. This is the buffer's last use."""
        return self._memory.getvalue()
