"""SQLite's write-ahead log. The input says how a real one is damaged, since one frame is a whole page."""

import contextlib
import io
import sqlite3
import struct
import tempfile
from functools import cache
from pathlib import Path

from x400milter.agent.queue.sqlite.wal import PAGE, Log, log_of

_HEADER, _FRAME = 32, 24 + PAGE
_CHANGE = struct.Struct("3B")  # a frame, a place in it, and the new octet
_PLACES = 32  # its header and the start of its page
_CUT = 255  # as a place: the log ends here


@cache
def _sound_log():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "queue")
        with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as database:
            database.executescript(
                f"PRAGMA page_size={PAGE}; PRAGMA synchronous=OFF; PRAGMA journal_mode=WAL;"
                "CREATE TABLE t (x); INSERT INTO t VALUES (1); INSERT INTO t VALUES (zeroblob(5000));"
            )
            return log_of(file).read_bytes()


def seeds():
    return [b"", b"\0\x11x", b"\1\3\7", b"\2\x08x\3\x1fx", b"\3\xff\x20", b"\2\7\0\4\4\x7f"]


def check(data):
    log = bytearray(_sound_log())
    starts = [0, *range(_HEADER, len(log), _FRAME)]
    end = len(log)
    for frame, place, octet in _CHANGE.iter_unpack(data[: len(data) - len(data) % _CHANGE.size]):
        start = starts[frame % len(starts)]
        if place == _CUT:
            end = start + octet
        else:
            log[start + place % _PLACES] = octet
    with tempfile.TemporaryDirectory() as folder:
        file, copy = Path(folder, "queue"), io.BytesIO()
        log_of(file).write_bytes(log[:end])
        read = Log(file)
        read.replay(copy)
    assert read.damaged_at is None or log != _sound_log(), "a log that only ends early is taken for damaged"
    assert len(copy.getvalue()) <= len(log)
