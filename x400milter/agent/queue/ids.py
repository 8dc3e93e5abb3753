"""Identifiers that are also times, so that they sort by age and never repeat after a restore."""

import time
from datetime import UTC, datetime

_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"  # without the letters that look like digits
_LENGTH = 11
_MICROSECONDS = 1_000_000


class Ids:
    def __init__(self, last: int) -> None:
        self._last = last

    def next(self) -> int:
        self._last = max(self._last + 1, time.time_ns() // 1000)
        return self._last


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


def queue_id(message: int) -> str:
    return "".join([_DIGITS[message >> shift & 31] for shift in range(5 * (_LENGTH - 1), -1, -5)])
