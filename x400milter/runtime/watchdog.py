"""Finds processes that are frozen, by the protocol of systemd's watchdog (sd_notify(3)).

A process feeds the watchdog of whoever started it: a worker that of the engine's first process, the engine
and the agent that of `serve`, and `serve` that of systemd. Silence is measured in the watcher's own looks,
and not by the clock, so a host that was suspended, or that starves both processes, causes no kill.
"""

import asyncio
import contextlib
import os
import re
import secrets
import socket
import time

from x400milter.runtime.offload import conversion_is_stuck

FROZEN_SECONDS = 300.0  # far longer than the largest message keeps an event loop from its turn
LOOK_SECONDS = 2.0
_START_FACTOR = 12  # a start may have to check or migrate a large queue


def notify(state: str, flags: int = 0) -> None:
    """Tell whoever started us of our state, such as "READY=1"."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), flags, re.sub("^@", "\0", address))


def feed() -> None:
    if "WATCHDOG_USEC" in os.environ:
        notify("WATCHDOG=1", socket.MSG_DONTWAIT)  # a frozen watcher must not freeze us too


async def feed_from_loop() -> None:
    while True:
        if not conversion_is_stuck():
            feed()
        await asyncio.sleep(LOOK_SECONDS)


def feed_from_thread() -> None:
    while True:
        feed()
        time.sleep(LOOK_SECONDS)


class Watchdog:
    """Watches the one process that is given its `environment`."""

    def __init__(self, ready: bool = False) -> None:
        name = f"x400milter-{secrets.token_hex(16)}"
        self.notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.notices.bind(f"\0{name}")
        self.environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": str(int(FROZEN_SECONDS * 1e6))}
        self.ready = ready
        self._silent_looks = 0

    def read_notices(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                self.ready |= self.notices.recv(256) == b"READY=1"
                self._silent_looks = 0

    def finds_frozen(self) -> bool:
        """Call it every LOOK_SECONDS."""
        self._silent_looks += 1
        self.read_notices()
        return self._silent_looks * LOOK_SECONDS >= FROZEN_SECONDS * (1 if self.ready else _START_FACTOR)

    def close(self) -> None:
        self.notices.close()
