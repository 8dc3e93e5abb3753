"""The processes that the engine's first process forks, and replaces when they end or freeze."""

import logging
import os
import signal
import time
from collections.abc import Callable
from typing import NamedTuple

from x400milter.runtime import service
from x400milter.runtime.watchdog import Watchdog

log = logging.getLogger(__name__)

# The first process blocks these, and waits for them.
SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD, signal.SIGALRM}
_SHORTEST_LIFE_SECONDS = 1.0  # a child that dies at once is not replaced faster than this


class _Child(NamedTuple):
    started_at: float
    watchdog: Watchdog


class Children:
    """Processes that do one job. Forked, so that they share the tables and the compiled ASN.1."""

    def __init__(self, name: str, job: Callable[[], None], count: int) -> None:
        self._name = name
        self.job = job
        self._wanted = count
        self._running: dict[int, _Child] = {}

    def fill(self) -> None:
        while len(self._running) < self._wanted:
            watchdog = Watchdog(ready=True)
            self._running[self._fork(watchdog)] = _Child(time.monotonic(), watchdog)

    def _fork(self, watchdog: Watchdog) -> int:
        parent = os.getpid()
        if pid := os.fork():
            return pid
        try:
            service.die_with_parent()
            os.environ.update(watchdog.environment)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
            if os.getppid() == parent:
                self.job()
            os._exit(0)
        except BaseException:
            log.exception("the %s failed", self._name)
        finally:
            os._exit(1)

    def kill_frozen(self) -> None:
        for pid, child in self._running.items():
            if child.watchdog.finds_frozen():
                log.error("the %s %d is frozen, and is killed", self._name, pid)
                os.kill(pid, signal.SIGKILL)

    def reap(self) -> None:
        for pid in list(self._running):
            ended, status = os.waitpid(pid, os.WNOHANG)
            if not ended:
                continue
            child = self._running.pop(pid)
            child.watchdog.close()
            if self._wanted:
                code = os.waitstatus_to_exitcode(status)
                log.error("the %s %d ended with status %d; starting another", self._name, pid, code)
                time.sleep(max(0.0, child.started_at + _SHORTEST_LIFE_SECONDS - time.monotonic()))

    def dismiss(self, how: signal.Signals) -> None:
        self._wanted = 0
        self.send(how)

    def send(self, number: signal.Signals) -> None:
        for pid in self._running:
            os.kill(pid, number)

    def wait(self, deadline: float) -> None:
        self.reap()
        while self._running and signal.sigtimedwait({signal.SIGCHLD}, max(0.0, deadline - time.monotonic())):
            self.reap()

    @property
    def gone(self) -> bool:
        return not (self._wanted or self._running)
