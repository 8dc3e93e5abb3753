"""Two gateways lose nothing, whatever is killed or full."""

import collections
import contextlib
import itertools
import random
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.environment import need_root, program, wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter, number_of
from tests.support.smtp_sink import SmtpSink

MESSAGES, KILLS = 1000, 24


def accepted_by(gateway):
    with contextlib.closing(sqlite3.connect(gateway.folder / "state/queue.sqlite")) as db:
        return db.execute("SELECT count(*) FROM messages").fetchone()[0]


@pytest.mark.timeout(480)
def test_random_kills_lose_nothing(tmp_path, capsys):
    chance = random.Random(2156)
    permits = threading.Semaphore(0)

    def send(number):
        permits.acquire()
        content = letter(number, filler=200_000 if number % 50 == 0 else 2000)
        while not over.is_set() and (code := hand_over(a, content)[0]) != 250:
            assert code < 500
            time.sleep(0.05)

    over = threading.Event()
    with SmtpSink() as sink, Gateway(tmp_path, "a") as a, Gateway(tmp_path, "b", sink.port) as b:
        link(a, b)
        victims = [(gateway, process) for gateway in (a, b) for process in ("agent", "engine")] * (KILLS // 4)
        chance.shuffle(victims)
        a.start()
        b.start()
        last_engine_kills = []
        with ThreadPoolExecutor(6) as senders:
            try:
                sending = senders.map(send, range(MESSAGES))
                for round_, (gateway, process) in enumerate(victims):
                    # Each kill comes while that round's share of the mail is on its way.
                    share = MESSAGES // KILLS
                    permits.release(share)
                    target = round_ * share + chance.randrange(1, share // 4)
                    wait_for(lambda target=target: len(sink.received) >= target, "mail to flow", 120)
                    gateway.stop(process, how=signal.SIGKILL)
                    if (gateway, process) == (b, "engine"):
                        time.sleep(0.2)  # for the sink to read what the engine had written
                        last_engine_kills.append(len(sink.received))
                    gateway.start(process)
                permits.release(MESSAGES)
                list(sending)
            finally:
                over.set()
                permits.release(MESSAGES)
        wait_for(lambda: not a.queue() and not b.queue(), "the queues to drain", 120)

    places = collections.defaultdict(list)
    for place, received in enumerate(sink.received):
        places[number_of(received)].append(place)
    assert sorted(places) == list(range(MESSAGES))
    assert (accepted_by(a), accepted_by(b)) == (MESSAGES, MESSAGES)
    repeats = [pair for seen in places.values() for pair in itertools.pairwise(seen)]
    # Only the engine that had the relay's 250 knew of it, so only its death may cause a repeat.
    assert all(any(first < kill <= second for kill in last_engine_kills) for first, second in repeats)
    with capsys.disabled():
        print(f"\n{KILLS} kills, {MESSAGES} messages, none lost, {len(repeats)} delivered twice")


def test_a_full_disk_gives_temporary_failures_and_a_clean_recovery(tmp_path):
    need_root()
    with SmtpSink() as sink, Gateway(tmp_path, "a") as a, Gateway(tmp_path, "b", sink.port) as b:
        link(a, b)
        fillers = {}
        for gateway in (a, b):
            state = gateway.folder / "state"
            state.mkdir()
            mount = f'mount -t tmpfs -o size=8m none {state} && exec "$@"'
            gateway.start("serve", prefix=[program("unshare"), "-m", "sh", "-c", mount, "sh"])
            fillers[gateway] = Path(f"/proc/{gateway.processes['serve'].pid}/root{state}/filler")

        def fill(gateway):
            with pytest.raises(OSError, match="No space"):
                fillers[gateway].write_bytes(bytes(9_000_000))

        fill(b)
        assert hand_over(a, letter(1, filler=300_000))[0] == 250
        wait_for(lambda: "disk is full" in b.log(), "the peer to turn it down")
        fill(a)
        code, text = hand_over(a, letter(2, filler=300_000))
        assert (code // 100, "disk is full" in text) == (4, True)
        assert not sink.received

        fillers[b].unlink()
        sink.wait_for("Order number 1.")  # a cannot note that it has gone, and must not send it again
        fillers[a].unlink()
        assert hand_over(a, letter(2, filler=300_000))[0] == 250
        sink.wait_for("Order number 2.")
        wait_for(lambda: a.log().count("transferred to b") == 2, "both transfers to be committed")
        assert a.stop() == b.stop() == [0]
    assert [number_of(received) for received in sink.received] == [1, 2]
