"""A message's structure, from `x400milter inspect` in a process of its own.

Decoding takes several times a message's size. The agent only passes the pieces on, so it neither grows nor
waits.
"""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from pathlib import Path

from msgspec import Struct

from x400milter.base.errors import Unavailable

_COMMAND = (sys.executable, "-P", "-m", "x400milter", "inspect", "-")
_FAULT = "x400milter: <stdin>: "
_MOST_OCTETS = 512 * 1024
_SECONDS = 60
_one_at_a_time = threading.Lock()


class Structure(Struct, frozen=True):
    lines: list[str]
    faults: list[str]
    whole: bool  # or else only the first lines


def _give_way(pid: int) -> None:
    """Mail comes first, when processors or memory are short."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, 19)
    with contextlib.suppress(OSError):
        Path(f"/proc/{pid}/oom_score_adj").write_text("1000")


def _inspect(pieces: Iterable[bytes]) -> bytes:
    pipe, environment = subprocess.PIPE, os.environ | {"PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(
        _COMMAND, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=environment
    ) as child:
        assert child.stdin and child.stdout
        _give_way(child.pid)
        timer = threading.Timer(_SECONDS, child.kill)
        timer.start()
        try:
            with contextlib.suppress(BrokenPipeError), child.stdin:
                child.stdin.writelines(pieces)
            output = child.stdout.read(_MOST_OCTETS)
            if len(output) < _MOST_OCTETS and child.wait() not in (os.EX_OK, os.EX_DATAERR):
                raise Unavailable(f"inspect ended with the code {child.returncode}, before it was done")
            return output
        finally:
            timer.cancel()
            child.kill()


def structure_of(pieces: Iterable[bytes]) -> Structure:
    if not _one_at_a_time.acquire(timeout=10):
        raise Unavailable("another message is being inspected; try again")
    try:
        output = _inspect(pieces)
    except OSError as error:
        raise Unavailable(f"cannot run inspect: {error.strerror}") from None
    finally:
        _one_at_a_time.release()
    lines = output.decode(errors="replace").split("\n")[:-1]
    faults = [line.removeprefix(_FAULT) for line in lines if line.startswith(_FAULT)]
    return Structure(lines[: len(lines) - len(faults)], faults, len(output) < _MOST_OCTETS)
