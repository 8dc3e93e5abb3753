"""Keeps slow conversions off the event loop, so that small mail is not held up."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.runtime.lookups import run_with_lookups

_Result = TypeVar("_Result")

# One at a time, because conversion needs a few times the message's size in memory.
_large_messages = ThreadPoolExecutor(1, "large")


async def offload(work: Callable[[], _Result], size: int) -> _Result:
    """`work()`, in a thread if its input is large or it must wait for a look-up."""
    return await run_with_lookups(work, _large_messages if size >= THREAD_THRESHOLD else None)
