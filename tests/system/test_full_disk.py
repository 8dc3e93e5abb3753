"""A queue on a small disk drains, and nothing that left goes unrecorded."""

import json
import threading
import urllib.error
import urllib.request

import pytest

from tests.support.environment import free_port, wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter, number_of
from tests.support.small_disk import small_disk
from tests.support.smtp_sink import SmtpSink


@pytest.fixture
def pair(tmp_path):
    with SmtpSink() as sink, Gateway(tmp_path, "a") as a, Gateway(tmp_path, "b", sink.port) as b:
        link(a, b)
        for gateway in (a, b):
            gateway.settings["monitor"] = {"listen": f"127.0.0.1:{free_port()}"}
        yield a, b, sink


def health(gateway):
    try:
        return (
            urllib.request.urlopen(f"http://{gateway.settings['monitor']['listen']}/health").read().decode()
        )
    except urllib.error.HTTPError as error:
        return error.read().decode()


def queued(gateway):
    return json.loads(gateway.run("queue", "list", "--json").stdout)


def test_a_queue_that_fills_its_own_disk_drains(pair):
    a, b, sink = pair
    with small_disk(a.folder / "state", 20) as disk, a:
        a.prefix = disk.prefix
        a.start()
        taken = 0
        while (reply := hand_over(a, letter(taken, filler=120_000)))[0] == 250:
            taken += 1
        assert (reply[0] // 100, "queue.min_free" in reply[1], taken > 100) == (4, True, True)
        assert "disk is full" in health(a)
        assert a.run("queue", "delete", queued(a)[0]["id"], timeout=60).returncode == 0
        a.stop()
        a.start()
        b.start()
        wait_for(lambda: len(sink.received) == taken - 1, "the queue to drain")
        wait_for(lambda: health(a) == "ok\n", "the room to be noticed without new mail")
        wait_for(lambda: hand_over(a, letter(taken, filler=120_000))[0] == 250, "new mail to be taken")
    assert sorted(map(number_of, sink.received))[: taken - 1] == list(range(1, taken))


def test_what_another_program_fills_makes_no_delivery_go_twice(pair):
    a, b, sink = pair
    sink.replies["^MAIL"] = "451 4.3.0 not yet"
    with small_disk(b.folder / "state", 20) as disk, b:
        b.prefix = disk.prefix
        a.start()
        b.start()
        for number in range(100):
            assert hand_over(a, letter(number, filler=3000))[0] == 250
        wait_for(lambda: not a.queue(), "the peer to take them")
        over = threading.Event()

        def keep_filling():
            while not over.wait(0.001):
                disk.fill()

        disk.fill()
        (filler := threading.Thread(target=keep_filling)).start()
        try:
            sink.replies.clear()
            wait_for(lambda: len(sink.received) == 100 or "cannot be written" in health(b), "all that can go")
            b.stop()
        finally:
            over.set()
            filler.join()
        disk.empty()
        b.start()
        wait_for(lambda: not queued(b), "the rest")
    assert sorted(map(number_of, sink.received)) == list(range(100))
