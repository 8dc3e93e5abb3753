"""Keeps slow conversions off the event loop, so that small mail is not held up."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

LARGE = 256 * 1024  # bytes; anything smaller takes a few milliseconds

_Result = TypeVar("_Result")

# One at a time, because conversion needs a few times the message's size in memory.
_large_messages = ThreadPoolExecutor(1, "large")
_look_ups = ThreadPoolExecutor(16, "look-up")


async def offload(work: Callable[[], _Result], size: int, *, blocks: bool = False) -> _Result:
    """`work()`, in a thread if its input is large or it `blocks` on the network."""
    if size < LARGE and not blocks:
        return work()
    threads = _large_messages if size >= LARGE else _look_ups
    return await asyncio.get_running_loop().run_in_executor(threads, work)
