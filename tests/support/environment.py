"""What tests need from outside the repository. Without it they skip, which fails in CI."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
COMMAND = str(Path(sys.executable).parent / "x400milter")
# Servers that `make test` unpacks, so as not to install them on the machine.
UNPACKED = ROOT / ".cache" / "servers"

_handed_out = set()


def shared(relative):
    """One of other people's samples; see CONTRIBUTING.md. Call it inside the test, so that no other skips."""
    path = SHARED / relative
    if not path.exists():
        folder = "/".join(relative.split("/")[:2])
        pytest.skip(f"../shared/{relative if (SHARED / folder).exists() else folder} is absent")
    return path


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not found:
        pytest.skip(f"{name} is not installed", allow_module_level=True)
    return found


def copy_checkout(to):
    """The files that this repository would commit."""
    listed = subprocess.check_output(
        [program("git"), "ls-files", "-z", "-co", "--exclude-standard"], cwd=ROOT, text=True
    )
    for name in listed.split("\0")[:-1]:
        if (ROOT / name).exists():
            (to / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, to / name, follow_symlinks=False)


def need_root():
    if os.geteuid() != 0:
        pytest.skip("needs root", allow_module_level=True)


def free_port():
    """A port below the ephemeral range, so that no outgoing connection takes it meanwhile.

    Each of pytest's workers has ports of its own: a free one may be that of a server that restarts.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 2750 * 8 + worker % 8
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _handed_out:
            _handed_out.add(port)
            return port


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def has_ended(pid):
    """A process is a zombie once its first thread ends, while the others may still hold its sockets."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        return "\nState:\tZ" in status and "\nThreads:\t1\n" in status
    except FileNotFoundError, ProcessLookupError:
        return True


def wait_for(condition, what, seconds=60):
    """The first true result of `condition()`."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        assert waited < seconds, f"gave up waiting for {what}"
        time.sleep(min(0.02 + waited / 20, 0.2))  # asking often takes the CPU from what is awaited
    return result


async def until(condition):
    """As `wait_for`, on an event loop."""
    async with asyncio.timeout(60):
        while not (result := condition()):
            await asyncio.sleep(0.005)
    return result
