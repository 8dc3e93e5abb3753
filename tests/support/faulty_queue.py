"""Makes a queue behave as one across a network does: slow, and at times away."""

import asyncio
from collections import Counter

from x400milter.base.errors import Unavailable


class Faults:
    """Every coroutine named takes `delay` seconds, and raises Unavailable while its name is in `failing`."""

    def __init__(self, target, names, failing=(), delay=0.0):
        self.failing, self.failed, self._delay = set(failing), Counter(), delay
        for name in names:
            setattr(target, name, self._wrapped(name, getattr(target, name)))

    def _wrapped(self, name, method):
        async def call(*arguments, **options):
            await asyncio.sleep(self._delay)
            if name in self.failing:
                self.failed[name] += 1
                raise Unavailable("the database is away")
            return await method(*arguments, **options)

        return call

    async def end_soon(self):
        """Once the fault has been met, let it last a moment more. Gives how often it was met."""
        async with asyncio.timeout(60):
            while not self.failed:
                await asyncio.sleep(0.005)
        await asyncio.sleep(0.25)
        self.failing.clear()
        return self.failed.total()
