"""An event with a time limit, for the few waits that every message has."""

import asyncio


class Wakeup:
    """For one waiter at a time.

    `asyncio.timeout` makes and cancels a timer for each wait. Here one timer serves all the waits of a
    connection: it is left to run out, and is then set again for the wait that is under way.
    """

    def __init__(self) -> None:
        self._is_set = False
        self._waiter: asyncio.Future[bool] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = 0.0

    def set(self) -> None:
        self._is_set = True
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(True)

    def clear(self) -> None:
        self._is_set = False

    async def wait(self, seconds: float) -> bool:
        """Whether it was set in time. It is clear afterwards."""
        try:
            if self._is_set:
                return True
            loop = asyncio.get_running_loop()
            self._deadline = loop.time() + seconds
            if not self._timer or self._timer.when() > self._deadline:
                self._set_timer()
            self._waiter = loop.create_future()
            return await self._waiter or self._is_set
        finally:
            self._is_set, self._waiter = False, None

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_at(self._deadline, self._ran_out, self._deadline)

    def _ran_out(self, set_for: float) -> None:
        self._timer = None
        if self._waiter and not self._waiter.done():
            if self._deadline > set_for:
                self._set_timer()
            else:
                self._waiter.set_result(False)
