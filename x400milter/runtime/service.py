"""What the long-running processes have in common."""

import asyncio
import ctypes
import gc
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

from x400milter.base.errors import ConfigError
from x400milter.config.root import Config
from x400milter.runtime import logs
from x400milter.runtime.loop import EventLoop
from x400milter.runtime.watchdog import feed_from_loop
from x400milter.runtime.watchdog import notify as notify

_PR_SET_PDEATHSIG = 1


def die_with_parent(how: signal.Signals = signal.SIGKILL) -> None:
    """Have the kernel end this process with its parent, so that a SIGKILL leaves no orphan on our ports."""
    if sys.platform == "linux":
        parent = os.getppid()
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(how))
        if os.getppid() != parent:
            os.kill(os.getpid(), how)


def state_dir(config: Config) -> Path:
    """The state folder, made if need be. The MTA's user may pass through it to a socket, but not list it."""
    folder = config.gateway.state_dir
    try:
        folder.mkdir(mode=0o711, parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(
            f"{config.path}: gateway.state_dir: cannot make {folder}: {error.strerror}"
        ) from None
    return folder


def run(name: str, config: Config, main: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    """Run `main` to its end. The event that it is given is set on SIGTERM or SIGINT."""
    logs.start(name, config.log)
    state_dir(config)

    async def with_signals() -> None:
        stop = asyncio.Event()
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until `main` says what it means
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        feeding = asyncio.create_task(feed_from_loop())
        try:
            await main(stop)
        finally:
            feeding.cancel()

    # Each message makes thousands of short-lived objects, and next to no cycles.
    gc.set_threshold(50_000)
    # asyncio reads each socket into a new buffer of 256 KiB. glibc maps and unmaps every one, until it has
    # once freed a larger block (mallopt(3), M_MMAP_THRESHOLD).
    bytearray(512 * 1024)
    with asyncio.Runner(loop_factory=EventLoop) as runner:
        runner.run(with_signals())
