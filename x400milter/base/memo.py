"""A small cache for pure functions, since the same few addresses and names come up in message after
message.
"""

from collections.abc import Callable, Hashable

_MOST_ENTRIES = 1024
_LARGEST_ENTRY = 1024


class Memo[K: Hashable, V](dict[K, V]):
    """A function's results by argument: `memo[argument]` calls the function only the first time.

    Unlike lru_cache it keeps no large entry, so a message cannot fill memory through it. `size` estimates
    the bytes of an argument and its result.
    """

    def __init__(self, function: Callable[[K], V], size: Callable[[K, V], int]) -> None:
        self._function, self._size = function, size

    def __missing__(self, key: K) -> V:
        value = self._function(key)
        if self._size(key, value) <= _LARGEST_ENTRY:
            if len(self) >= _MOST_ENTRIES:
                self.clear()
            self[key] = value
        return value
