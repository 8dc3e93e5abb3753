"""Lets an event loop try a look-up at once, and use a thread only if the network is needed.

So mail whose answers are local or cached never queues behind a slow server.
"""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from contextvars import ContextVar
from functools import partial

from x400milter.runtime.loop import WAITING_THREADS

_MOST_STARTS = 16  # then answers are too many, or too short-lived, to be fetched one by one

_cached_only = ContextVar("cached only", default=False)


class CacheMiss(BaseException):
    """It is no failure, so it must pass every handler of failures."""

    def __init__(self, fetch: Callable[[], object]) -> None:
        self.fetch = fetch  # gets the missing answer into the cache


def before_lookup(fetch: Callable[[], object]) -> None:
    if _cached_only.get():
        raise CacheMiss(fetch)


def cached_only[T](work: Callable[[], T]) -> T:
    """Raises CacheMiss where the work would use the network. It must be safe to start again."""
    token = _cached_only.set(True)
    try:
        return work()
    finally:
        _cached_only.reset(token)


async def _run[T](threads: Executor, work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(threads, work)


async def run_with_lookups[T](work: Callable[[], T], scarce: Executor | None = None) -> T:
    """Do work that may need look-ups. Heavy work runs in `scarce`, but does its waiting elsewhere."""
    if scarce is None:
        with contextlib.suppress(CacheMiss):
            return cached_only(work)
        return await _run(WAITING_THREADS, work)
    for _ in range(_MOST_STARTS):
        try:
            return await _run(scarce, partial(cached_only, work))
        except CacheMiss as missing:
            fetch = missing.fetch
        await _run(WAITING_THREADS, fetch)
    return await _run(scarce, work)
