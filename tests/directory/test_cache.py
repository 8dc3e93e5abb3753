import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from x400milter.base.errors import Unavailable
from x400milter.directory.cache import Cache
from x400milter.runtime.lookups import CacheMiss, cached_only, run_with_lookups


def test_answers_are_bounded_in_time_and_number():
    now = [0.0]
    cache = Cache(longest=100, most=3, now=lambda: now[0])
    for key, seconds in (("old", 50), ("short", 10), ("long", 5000)):
        cache.get(key, lambda seconds=seconds: ("answer", seconds))
    assert cache.peek("old")
    cache.put("new", "answer", 50)
    assert [key for key in ("old", "short", "long", "new") if cache.peek(key)] == ["old", "long", "new"]
    now[0] = 99
    assert [key for key in ("old", "long") if cache.peek(key)] == ["long"]
    now[0] = 100
    assert not cache.peek("long")


def test_a_failure_is_remembered_only_briefly():
    now = [0.0]
    cache = Cache(longest=100, now=lambda: now[0])

    def fail():
        raise Unavailable("down")

    for ask in (fail, lambda: ("answer", 1)):
        with pytest.raises(Unavailable, match="down"):
            cache.get("key", ask)
    now[0] = 3
    assert cache.get("key", lambda: ("answer", 1)) == "answer"


@pytest.mark.parametrize("heavy", [False, True])
async def test_only_a_missing_answer_uses_a_waiting_thread(heavy):
    cache, threads = Cache(longest=100), []

    def ask():
        threads.append(threading.current_thread().name)
        return "answer", 100

    def work():
        return cache.get("key", ask)

    with pytest.raises(CacheMiss):
        cached_only(work)
    with ThreadPoolExecutor(1, "scarce") as scarce:
        assert await run_with_lookups(work, scarce if heavy else None) == "answer"
    assert cached_only(work) == "answer"
    assert [name.partition("_")[0] for name in threads] == ["look-up"]
