"""Runs the agent and the engine as child processes, and starts again one that ends or freezes."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
from functools import partial
from pathlib import Path

from x400milter.config.root import Config
from x400milter.runtime import service, watchdog

log = logging.getLogger(__name__)

_RESTART_SECONDS = 1.0
_STOP_SECONDS = 45.0


class Child:
    """One x400milter command that says when it is ready."""

    def __init__(self, command: str, config_path: Path) -> None:
        self.name = command
        self._arguments = [sys.executable, "-P", "-m", "x400milter", command, "-c", str(config_path)]
        self._process: asyncio.subprocess.Process | None = None
        self._watching: asyncio.Task[None] | None = None

    async def start(self, stderr: int | None = None) -> bool:
        """Whether it got as far as being ready."""
        dog = watchdog.Watchdog()
        self._process = await asyncio.create_subprocess_exec(
            *self._arguments,
            stdin=asyncio.subprocess.DEVNULL,
            stderr=stderr,
            env=os.environ | dog.environment,
            process_group=0,  # a Ctrl-C reaches only us, and we stop the children in order
            preexec_fn=partial(service.die_with_parent, signal.SIGTERM),
        )
        started = asyncio.Event()
        self._watching = asyncio.create_task(self._watch(dog, started))
        await started.wait()
        return dog.ready

    async def _watch(self, dog: watchdog.Watchdog, started: asyncio.Event) -> None:
        """Until the process ends. `started` is set then, or once it is ready."""

        def read_notices() -> None:
            dog.read_notices()
            if dog.ready:
                started.set()

        loop = asyncio.get_running_loop()
        loop.add_reader(dog.notices, read_notices)
        ended = asyncio.create_task(self.wait())
        try:
            while not (await asyncio.wait([ended], timeout=watchdog.LOOK_SECONDS))[0]:
                if dog.finds_frozen():
                    log.error("the %s is frozen, and is killed", self.name)
                    self.signal(signal.SIGKILL)
                read_notices()
        finally:
            loop.remove_reader(dog.notices)
            dog.close()
            started.set()

    async def wait(self) -> int:
        return await self._process.wait() if self._process else 0

    def signal(self, number: signal.Signals) -> None:
        if self._process and self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process.pid, number)

    async def stop(self) -> None:
        self.signal(signal.SIGTERM)
        self.signal(signal.SIGCONT)  # a stopped process would not see it
        try:
            await asyncio.wait_for(self.wait(), _STOP_SECONDS)
        except TimeoutError:
            log.error("the %s does not stop, and is killed", self.name)
            self.signal(signal.SIGKILL)
            await self.wait()


async def _keep_running(child: Child) -> None:
    while True:
        code = await child.wait()
        how = f"was ended by signal {-code}" if code < 0 else f"exited with {code}"
        log.error("the %s %s, and is started again", child.name, how)
        await asyncio.sleep(_RESTART_SECONDS)
        await child.start()


async def _supervise(children: list[Child]) -> int:
    """Returns only if a child fails at the start, with its exit code."""
    started = await asyncio.gather(*(child.start() for child in children))
    for child, ready in zip(children, started, strict=True):
        if not ready:
            log.error("the %s could not start", child.name)
            return max(await child.wait(), 1)

    def reload() -> None:
        for child in children:
            child.signal(signal.SIGHUP)

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
    service.notify("READY=1")
    await asyncio.gather(*map(_keep_running, children))
    return 1


def run(config: Config) -> int:
    """The exit code."""
    # The engine stops first, so that the agent can still commit its last outcomes.
    children = [Child("engine", config.path), Child("agent", config.path)]
    code = 0

    async def main(stop: asyncio.Event) -> None:
        nonlocal code
        supervising = asyncio.create_task(_supervise(children))
        supervising.add_done_callback(lambda _: stop.set())
        await stop.wait()
        try:
            if not supervising.cancel():
                code = supervising.result()
        finally:
            for child in children:
                await child.stop()

    service.run("serve", config, main)
    return code
