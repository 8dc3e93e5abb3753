"""Background tasks that are kept alive, and finished when their owner stops."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from x400milter.base.errors import Error

log = logging.getLogger(__name__)


async def result_of[T](future: asyncio.Future[T]) -> T:
    """Cancelling the caller leaves the future running.

    Unlike `asyncio.shield` in Python 3.14, this does not log an error that the future has after that.
    """
    await asyncio.wait((future,))
    return future.result()


class Tasks:
    """A task that fails stops no other. Its error is logged as that of `what`, and given to `on_error`."""

    def __init__(self, what: str, on_error: Callable[[BaseException], None] | None = None) -> None:
        self._what, self._on_error = what, on_error
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self._add(work)
        task.add_done_callback(self._check)
        return task

    async def shielded[T](self, work: Coroutine[Any, Any, T]) -> T:
        """Await work that goes on to its end even if the caller is cancelled."""
        task = self._add(work)
        try:
            return await result_of(task)
        except asyncio.CancelledError:
            task.add_done_callback(self._check_abandoned)
            raise
        except Error as error:
            # Frames that hold a failed future form a cycle with its error, which would keep their messages.
            # They must not be cleared: one may be another task's, which would never wake again.
            error.__traceback__ = error.__context__ = None
            del task
            raise

    async def finish(self, seconds: float | None) -> None:
        """Give the tasks that long, then cancel them."""
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _add[T](self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        self._running.add(task := asyncio.create_task(work))
        task.add_done_callback(self._running.discard)
        return task

    def _check_abandoned(self, task: asyncio.Task[Any]) -> None:
        """A foreseen error was only its caller's business."""
        if not task.cancelled() and not isinstance(task.exception(), Error):
            self._check(task)

    def _check(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            log.error("%s failed unexpectedly", self._what, exc_info=error)
            if self._on_error:
                self._on_error(error)
