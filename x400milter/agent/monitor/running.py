"""The running agent, as a request's thread may use it."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from x400milter.agent.monitor import trend
from x400milter.agent.monitor.traffic import TrafficCounter
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base.errors import Unavailable
from x400milter.config.root import Config
from x400milter.link.messages import State

_ANSWER_SECONDS = 10.0
_MOST_READERS = 2  # they share the interpreter with mail


class RunningAgent:
    def __init__(self, manager: QueueManager, state: Callable[[], State]) -> None:
        self.manager, self._state = manager, state
        self.samples = trend.new_trend()
        self.traffic = TrafficCounter()
        self._loop = asyncio.get_running_loop()
        self._readers = threading.Semaphore(_MOST_READERS)

    @property
    def config(self) -> Config:
        return self.manager.config

    def run[T](self, work: Coroutine[Any, Any, T], seconds: float = _ANSWER_SECONDS) -> T:
        """On the agent's event loop."""
        try:
            return asyncio.run_coroutine_threadsafe(work, self._loop).result(seconds)
        except TimeoutError:
            raise Unavailable("the agent does not answer") from None

    def look[T](self, question: Callable[[], T]) -> T:
        """At what only the event loop may touch."""

        async def answer() -> T:
            return question()

        return self.run(answer())

    def state(self) -> State:
        return self.look(self._state)

    @contextlib.contextmanager
    def queue(self) -> Iterator[Snapshot]:
        """For a page. A few readers have their turn at a time."""
        if not self._readers.acquire(timeout=_ANSWER_SECONDS):
            raise Unavailable("the console is busy; try again")
        try:
            with read_queue(self.config) as queue:
                yield queue
        finally:
            self._readers.release()
