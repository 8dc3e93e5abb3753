"""Keeps work on large messages off the event loop, so that small mail is not held up."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.runtime.lookups import run_with_lookups

_content_threads = ThreadPoolExecutor(6, "content")
# One at a time, because conversion needs a few times the message's size in memory.
_conversion_thread = ThreadPoolExecutor(1, "conversion")
_converting_since: float | None = None
_STUCK_SECONDS = 1800  # the largest message takes seconds


async def offload[T](work: Callable[[], T], size: int) -> T:
    """`work()`, in a thread if its input is large."""
    if size < THREAD_THRESHOLD:
        return work()
    return await asyncio.get_running_loop().run_in_executor(_content_threads, work)


async def offload_conversion[T](work: Callable[[], T], size: int) -> T:
    """The same for the engine's work, which may also have to wait for a look-up."""
    if size < THREAD_THRESHOLD:
        return await run_with_lookups(work)

    def timed() -> T:
        global _converting_since
        _converting_since = time.monotonic()
        try:
            return work()
        finally:
            _converting_since = None

    return await run_with_lookups(timed, _conversion_thread)


def conversion_is_stuck() -> bool:
    """Then no large message gets through this process, and only its end can free the thread."""
    since = _converting_since
    return since is not None and time.monotonic() - since > _STUCK_SECONDS
