"""Frozen processes are replaced, and no others."""

import asyncio
import os
import signal
import sys
import threading

import pytest

from tests.engine.test_engine import children, is_running
from tests.support.environment import free_port, until, wait_for
from tests.support.gateway import Gateway
from tests.support.letters import hand_over, letter
from x400milter.runtime import offload, watchdog

IMPATIENT = (
    sys.executable,
    "-c",
    "import runpy, sys; from x400milter.runtime import watchdog; watchdog.FROZEN_SECONDS = 6;"
    "del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')",
)
LOOKS = int(watchdog.FROZEN_SECONDS / watchdog.LOOK_SECONDS)


@pytest.fixture
def dog(monkeypatch):
    dog = watchdog.Watchdog()
    for name, value in dog.environment.items():
        monkeypatch.setenv(name, value)
    yield dog
    dog.close()


def test_only_unbroken_silence_counts_and_a_start_may_take_longer(dog):
    assert not any(dog.finds_frozen() for _ in range(2 * LOOKS))
    watchdog.notify("READY=1")
    assert not any(dog.finds_frozen() for _ in range(LOOKS))
    for _ in range(2000):  # more than the socket holds
        watchdog.feed()
    assert not any(dog.finds_frozen() for _ in range(LOOKS))
    assert dog.finds_frozen()


async def test_a_conversion_that_never_ends_stops_the_feeding(dog, monkeypatch):
    async def is_fed():
        feeding = asyncio.create_task(watchdog.feed_from_loop())
        await asyncio.sleep(0)
        feeding.cancel()
        return not dog.finds_frozen()

    dog.ready, end = True, threading.Event()
    monkeypatch.setattr(watchdog, "FROZEN_SECONDS", watchdog.LOOK_SECONDS)
    converting = asyncio.create_task(offload.offload_conversion(lambda: end.wait(60), 10**8))
    await until(lambda: offload._converting_since)
    assert await is_fed()
    monkeypatch.setattr(offload, "_STUCK_SECONDS", 0)
    assert not await is_fed()
    end.set()
    await converting
    assert await is_fed()


def test_frozen_processes_are_replaced_and_the_others_left_alone(tmp_path):
    """One gateway under `serve`, and one whose engine has two workers and a milter, side by side."""
    with Gateway(tmp_path, "a") as a, Gateway(tmp_path, "c") as c:
        c.settings["mail"].update(workers=2, milter=f"127.0.0.1:{free_port()}")
        a.add_peer("b")
        serve = a.start("serve", prefix=IMPATIENT).processes["serve"].pid
        engine = c.start("engine", prefix=IMPATIENT).processes["engine"].pid
        milter, worker, healthy = children(engine)
        frozen = [*children(serve), milter, worker]
        for pid in frozen:
            os.kill(pid, signal.SIGSTOP)
        wait_for(lambda: not any(map(is_running, frozen)), "the frozen processes to be killed")
        wait_for(lambda: hand_over(a, letter(1))[0] == 250, "a new agent and engine")
        wait_for(lambda: len(set(children(engine)) - set(frozen)) == 3, "a new worker and milter")
        assert is_running(healthy)
        assert a.log().count("is frozen") == c.log().count("is frozen") == 2


@pytest.mark.parametrize("command", ["serve", "agent", "engine"])
def test_each_command_feeds_the_watchdog_of_systemd(tmp_path, dog, command):
    with Gateway(tmp_path, "a") as a:
        a.write()
        a.spawn(command)
        dog.notices.settimeout(60)
        heard = set()
        while not heard >= {b"READY=1", b"WATCHDOG=1"}:
            heard.add(dog.notices.recv(256))
        assert a.stop() == [0]
