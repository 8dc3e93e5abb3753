"""Notices when the time of day is set, by comparing it with a clock that only runs forward."""

import time

_SMALLEST_STEP = 2.0  # seconds; slewing stays below this


class Clock:
    def __init__(self) -> None:
        self._offset = self._read()

    @staticmethod
    def _read() -> float:
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)

    def step(self) -> float:
        """The seconds by which the time was set forward since the last call, or else 0."""
        offset = self._read()
        if abs(offset - self._offset) >= _SMALLEST_STEP:
            offset = self._read()  # the process may have been frozen between the two clocks
        step, self._offset = offset - self._offset, offset
        return step if abs(step) >= _SMALLEST_STEP else 0.0
