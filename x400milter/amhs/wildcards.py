"""A table whose keys may have a wildcard in place of any letter (Doc 9880 4.3.2.2.1.1, 4.3.2.3.2.1)."""

from collections.abc import Callable, Hashable, Iterator
from itertools import combinations

from msgspec import Struct

from x400milter.base.errors import Unavailable

WILDCARD = "*"
_Mask = tuple[bool, ...]  # true where a key has a letter


class Row[V: Hashable](Struct, frozen=True):
    place: str  # FILE:LINE
    key: str  # as the file has it
    value: V


def _masked(text: str, mask: _Mask) -> str:
    return "".join(letter if kept else WILDCARD for letter, kept in zip(text, mask, strict=True))


def _ambiguity[V: Hashable](first: Row[V], second: Row[V]) -> str:
    return f"{second.place}: {second.key} is ambiguous: {first.place} says otherwise for {first.key}"


class WildcardTable[V: Hashable]:
    """Of the keys that match, that of the highest `rank` wins: by default the one with the most letters.

    Values are the same if `identity` gives the same for them.
    """

    def __init__(
        self,
        identity: Callable[[V], Hashable],
        rank: Callable[[_Mask], tuple[int, ...]] = lambda m: (sum(m),),
    ) -> None:
        self._identity, self._rank = identity, rank
        self._rows: dict[_Mask, dict[str, list[Row[V]]]] = {}

    def add(self, pattern: str, row: Row[V]) -> None:
        """All patterns of a table have one length."""
        mask = tuple(letter != WILDCARD for letter in pattern)
        self._rows.setdefault(mask, {}).setdefault(pattern, []).append(row)

    def find(self, text: str) -> Row[V] | None:
        """Raises Unavailable if rows of one rank differ: that is for the operator to mend (4.4.2.1.4.1 c)."""
        matches = [
            (self._rank(mask), row)
            for mask, rows in self._rows.items()
            for row in rows.get(_masked(text, mask), ())
        ]
        if not matches:
            return None
        best, first = max(matches, key=lambda match: match[0])
        for rank, row in matches:
            if rank == best and self._differ(first, row):
                raise Unavailable(_ambiguity(first, row))
        return first

    def ambiguities(self) -> Iterator[str]:
        for rows in self._rows.values():
            for first, *others in rows.values():
                yield from (_ambiguity(first, row) for row in others if self._differ(first, row))
        for one, other in combinations(self._rows, 2):
            if self._rank(one) == self._rank(other):
                yield from self._overlaps(one, other)

    def _overlaps(self, one: _Mask, other: _Mask) -> Iterator[str]:
        """Two keys match some text together if they agree wherever both have a letter."""
        earlier: dict[str, list[Row[V]]] = {}
        for pattern, rows in self._rows[one].items():
            earlier.setdefault(_masked(pattern, other), []).append(rows[0])
        for pattern, (row, *_) in self._rows[other].items():
            rivals = earlier.get(_masked(pattern, one), ())
            if rival := next((rival for rival in rivals if self._differ(rival, row)), None):
                yield _ambiguity(rival, row)

    def _differ(self, one: Row[V], other: Row[V]) -> bool:
        return self._identity(one.value) != self._identity(other.value)
