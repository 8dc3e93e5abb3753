"""Answers from the network, kept within bounds of number and time."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import partial

from x400milter.base.errors import Unavailable
from x400milter.runtime.lookups import before_lookup

_MOST_ANSWERS = 20_000
_FAILURE_SECONDS = 2.0  # so that the recipients of one message do not each wait for the same dead server


class Cache[T]:
    """Keeps answers for their lifetime, and drops the least recently used when it is full.

    It is safe for threads. Those that miss the same key at the same time share one look-up.
    """

    def __init__(
        self, longest: float, most: int = _MOST_ANSWERS, now: Callable[[], float] = time.monotonic
    ) -> None:
        self._longest, self._most, self._now = longest, most, now
        self._answers: OrderedDict[Hashable, tuple[float, T | Unavailable]] = OrderedDict()
        self._asking: dict[Hashable, Future[T | Unavailable]] = {}
        self._lock = threading.Lock()

    def peek(self, key: Hashable) -> T | Unavailable | None:
        with self._lock:
            expires, answer = self._answers.get(key, (0.0, None))
            if answer is None or expires <= self._now():
                return None
            self._answers.move_to_end(key)
            return answer

    def put(self, key: Hashable, answer: T | Unavailable, seconds: float) -> None:
        with self._lock:
            self._answers[key] = (self._now() + min(seconds, self._longest), answer)
            self._answers.move_to_end(key)
            if len(self._answers) > self._most:
                self._answers.popitem(last=False)

    def get(self, key: Hashable, ask: Callable[[], tuple[T, float]]) -> T:
        """`ask` gives the answer and its lifetime, or raises Unavailable."""
        if (answer := self.peek(key)) is None:
            before_lookup(partial(self._ask, key, ask))
            answer = self._ask(key, ask)
        if isinstance(answer, Unavailable):
            raise Unavailable(str(answer))
        return answer

    def _ask(self, key: Hashable, ask: Callable[[], tuple[T, float]]) -> T | Unavailable:
        ours: Future[T | Unavailable] = Future()
        if (first := self._asking.setdefault(key, ours)) is not ours:
            return first.result()
        answer: T | Unavailable = Unavailable("the look-up failed unexpectedly")
        seconds = _FAILURE_SECONDS
        try:
            answer, seconds = ask()
        except Unavailable as error:
            answer = Unavailable(str(error))  # without its traceback, which holds the whole message
        finally:
            self.put(key, answer, seconds)
            del self._asking[key]
            ours.set_result(answer)
        return answer
