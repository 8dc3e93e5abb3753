"""The regular expressions of RFC 1801 Appendix E.

They run as an automaton that never backtracks, so a match costs at most its size times the text's length.
"""

import re
from functools import lru_cache

from msgspec import Struct

from x400milter.base.errors import DecodeError

_MOST_STATES = 2000
_DEEPEST = 40
_LARGEST_COUNT = 255
_LONGEST_TEXT = 256  # twice what X.411 allows in any attribute
_COUNTS = re.compile(r"\{([0-9]{1,9})(,([0-9]{1,9})?)?\}")
_CLOSURES = {"*": (0, None), "+": (1, None), "?": (0, 1)}
_ENDS_OF_BRANCH = ("", "|", "\n", ")")
_ACCEPT = 0


class _Characters(Struct, frozen=True):
    ranges: tuple[tuple[str, str], ...]
    negated: bool = False

    def holds(self, character: str) -> bool:
        cases = (character.lower(), character.upper())
        return any(low <= case <= high for low, high in self.ranges for case in cases) != self.negated


class _Anchor(Struct, frozen=True):
    at_end: bool


class _Repeat(Struct, frozen=True):
    term: _Term
    least: int
    most: int | None


class _Choice(Struct, frozen=True):
    branches: tuple[tuple[_Term, ...], ...]


_Term = _Characters | _Anchor | _Repeat | _Choice


def _bad(pattern: str, why: str) -> DecodeError:
    return DecodeError(f"the expression {pattern[:80]!r} {why}")


class _Parser:
    def __init__(self, pattern: str) -> None:
        self._pattern, self._at = pattern, 0

    def parse(self) -> _Choice:
        whole = self._choice(0)
        if self._peek():
            raise _bad(self._pattern, "has a ) without its (")
        return whole

    def _peek(self, ahead: int = 0) -> str:
        return self._pattern[self._at + ahead : self._at + ahead + 1]

    def _take(self, lacking: str = "") -> str:
        if not (character := self._peek()):
            raise _bad(self._pattern, f"lacks {lacking}")
        self._at += 1
        return character

    def _choice(self, depth: int) -> _Choice:
        branches = [self._branch(depth)]
        while self._peek() in ("|", "\n"):
            self._take()
            branches.append(self._branch(depth))
        return _Choice(tuple(branches))

    def _branch(self, depth: int) -> tuple[_Term, ...]:
        terms: list[_Term] = []
        if self._peek() == "^":
            self._take()
            terms.append(_Anchor(at_end=False))
        while self._peek() not in _ENDS_OF_BRANCH:
            terms.append(self._closures(self._atom(depth)))
        return tuple(terms)

    def _atom(self, depth: int) -> _Term:
        character = self._take()
        if character == "(":
            if depth == _DEEPEST:
                raise _bad(self._pattern, "is nested too deeply")
            inner = self._choice(depth + 1)
            self._take("a )")
            return inner
        if character == "[":
            return self._bracket()
        if character == ".":
            return _Characters((), negated=True)
        if character == "$" and self._peek() in _ENDS_OF_BRANCH:
            return _Anchor(at_end=True)
        if character in _CLOSURES:
            raise _bad(self._pattern, f"has nothing before its {character}")
        if character == "\\":
            character = self._take("a character after the backslash")
        return _Characters(((character, character),))

    def _bracket(self) -> _Characters:
        if negated := self._peek() == "^":
            self._take()
        ranges: list[tuple[str, str]] = []
        while (low := self._take("a ]")) != "]" or not ranges:
            high = low
            if self._peek() == "-" and self._peek(1) not in ("]", ""):
                self._take()
                high = self._take()
            if high < low:
                raise _bad(self._pattern, f"has the range {low}-{high} backwards")
            ranges.append((low, high))
        return _Characters(tuple(ranges), negated)

    def _closures(self, term: _Term) -> _Term:
        while True:
            if self._peek() in _CLOSURES:
                term = _Repeat(term, *_CLOSURES[self._take()])
            elif counts := _COUNTS.match(self._pattern, self._at):
                self._at = counts.end()
                least = int(counts[1])
                most = int(counts[3]) if counts[3] else None if counts[2] else least
                if not least <= (least if most is None else most) <= _LARGEST_COUNT:
                    raise _bad(self._pattern, f"has counts out of order or above {_LARGEST_COUNT}")
                term = _Repeat(term, least, most)
            else:
                return term


class Expression:
    """Raises DecodeError for a pattern that is malformed or too large."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        if len(pattern) > _MOST_STATES:
            raise _bad(pattern, "is too long")
        # A state is a test, or None, and the states that follow it.
        self._states: list[tuple[_Characters | _Anchor | None, list[int]]] = [(None, [])]
        self._start = self._compile(_Parser(pattern).parse(), _ACCEPT, 0)

    def _add(self, test: _Characters | _Anchor | None, following: list[int]) -> int:
        if len(self._states) == _MOST_STATES:
            raise _bad(self._pattern, "is too large once its counts are multiplied out")
        self._states.append((test, following))
        return len(self._states) - 1

    def _compile(self, term: _Term, then: int, depth: int) -> int:
        """The state that matches the term and goes on to `then`. Every call adds at least one."""
        if depth > 2 * _DEEPEST:
            raise _bad(self._pattern, "is nested too deeply")
        if isinstance(term, _Choice):
            starts = []
            for branch in term.branches:
                state = then
                for member in reversed(branch):
                    state = self._compile(member, state, depth + 1)
                starts.append(state)
            return self._add(None, list(set(starts)))
        if not isinstance(term, _Repeat):
            return self._add(term, [then])
        state = self._add(None, [then])
        if term.most is None:
            self._states[state][1].append(self._compile(term.term, state, depth + 1))
        else:
            for _ in range(term.most - term.least):
                state = self._add(None, [self._compile(term.term, state, depth + 1), then])
        for _ in range(term.least):
            state = self._compile(term.term, state, depth + 1)
        return state

    def search(self, text: str) -> bool:
        """Whether it matches anywhere in the text, in either case."""
        if len(text) > _LONGEST_TEXT:
            return False
        waiting: list[int] = []
        for at in range(len(text) + 1):
            pending, waiting = [*waiting, self._start], []
            seen: set[int] = set()
            verdicts: dict[int, bool] = {}  # the copies that a count makes share one test
            while pending:
                if (state := pending.pop()) == _ACCEPT:
                    return True
                if state in seen:
                    continue
                seen.add(state)
                test, following = self._states[state]
                if isinstance(test, _Characters):
                    if id(test) not in verdicts:
                        verdicts[id(test)] = at < len(text) and test.holds(text[at])
                    if verdicts[id(test)]:
                        waiting += following
                elif test is None or at == (len(text) if test.at_end else 0):
                    pending += following
        return False


expression = lru_cache(maxsize=1024)(Expression)
