"""An event loop on which a call that hangs holds up only those who need its answer.

asyncio looks names up in a small pool of threads, which a silent resolver soon fills, and it waits for that
pool at exit. Here each call has a thread of its own, and the process ends without it.
"""

import asyncio
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from x400milter.runtime.tasks import result_of


class _ThreadForEach(Executor):
    def submit[**P, T](self, work: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        result: Future[T] = Future()
        result.set_running_or_notify_cancel()

        def run() -> None:
            try:
                result.set_result(work(*args, **kwargs))
            except BaseException as error:
                result.set_exception(error)

        threading.Thread(target=run, name="look-up", daemon=True).start()
        return result


# For work that mostly waits, and that may be cut short when the process ends.
WAITING_THREADS: Executor = _ThreadForEach()


class EventLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        super().__init__()
        self._lookups: dict[object, asyncio.Future[Any]] = {}

    def run_in_executor[T](self, executor: Any, func: Callable[..., T], *args: Any) -> asyncio.Future[T]:  # type: ignore[override]
        return super().run_in_executor(executor or WAITING_THREADS, func, *args)

    async def getaddrinfo(
        self, host: Any, port: Any, *, family: int = 0, type: int = 0, proto: int = 0, flags: int = 0
    ) -> list[Any]:
        """A question that is still open is not asked again, so retries do not pile up threads."""
        question = (host, port, family, type, proto, flags)

        def forget(lookup: asyncio.Future[Any]) -> None:
            del self._lookups[question]
            lookup.exception()  # or asyncio logs it, if all who asked have given up

        if question not in self._lookups:
            self._lookups[question] = self.run_in_executor(None, socket.getaddrinfo, *question)
            self._lookups[question].add_done_callback(forget)
        return list(await result_of(self._lookups[question]))
