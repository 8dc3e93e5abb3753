"""Identifiers that are also times, so that they sort by age and never repeat after a restore."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"  # without the letters that look like digits
_LENGTH = 11
_MICROSECONDS = 1_000_000
_MOST_AHEAD = 10 * _MICROSECONDS


class Ids:
    """None in the queue is above `highest`. `is_taken` looks for one there, and may raise Unavailable.

    Agents that share a queue make only multiples of `step`, each with its own `offset` added.
    """

    def __init__(
        self, highest: int, is_taken: Callable[[int], bool], step: int = 1, offset: Callable[[], int] = int
    ) -> None:
        self._last = self._highest = highest
        self._is_taken, self._step, self._offset = is_taken, step, offset

    def next(self) -> int:
        offset = self._offset()  # first, since its error says why there is no queue yet
        now = time.time_ns() // 1000 // self._step * self._step
        # After the clock is set back they follow it, or every later message would seem to be from the future.
        self._last = now if self._last > now + _MOST_AHEAD else max(self._last + self._step, now)
        while self._last <= self._highest and self._is_taken(self._last):
            self._last += self._step
        self._highest = max(self._highest, self._last)
        return self._last + offset


def time_of(identifier: int) -> float:
    return identifier / _MICROSECONDS


def moment_of(identifier: int) -> datetime:
    """In whole seconds."""
    return datetime.fromtimestamp(int(time_of(identifier)), UTC)


def id_at(when: float) -> int:
    return int(when * _MICROSECONDS)


def message_of(text: str) -> int | None:
    """The number behind a queue ID, or None if the text is none."""
    digits = [_DIGITS.find(character) for character in text.upper()]
    if len(digits) != _LENGTH or -1 in digits:
        return None
    return sum(digit << 5 * place for place, digit in enumerate(reversed(digits)))


@lru_cache(maxsize=256)  # each line of the log names one
def queue_id(message: int) -> str:
    return "".join([_DIGITS[message >> shift & 31] for shift in range(5 * (_LENGTH - 1), -1, -5)])
