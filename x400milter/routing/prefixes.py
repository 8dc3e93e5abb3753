"""Routes by longest O/R prefix."""

from collections.abc import Iterable
from typing import Generic, TypeVar

from x400milter.x400.address import Levels, ORAddress

T = TypeVar("T")


class PrefixTable(Generic[T]):
    def __init__(self, routes: Iterable[tuple[ORAddress, T]]) -> None:
        self._routes: dict[Levels, list[T]] = {}
        for prefix, target in routes:
            self._routes.setdefault(prefix.levels, []).append(target)

    def longest(self, address: ORAddress) -> tuple[Levels, list[T]]:
        """The longest prefix that the address lies under, and its targets; none if there is no match."""
        levels = address.levels
        for length in range(len(levels), -1, -1):
            if targets := self._routes.get(levels[:length]):
                return levels[:length], targets
        return (), []
