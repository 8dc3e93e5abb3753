"""Large messages in parallel, in real processes. The order of events is the evidence, and never a time."""

import re
import smtplib
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.limits.milter_client import MilterClient, listens
from tests.support.environment import children, free_port, wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter, number_of
from tests.support.smtp_sink import SmtpSink
from x400milter.base.limits import MEGABYTE

SMALL = 1000  # the number of a small letter


class HoldingSink(SmtpSink):
    """Withholds its answer to each large mail until it is told to go on."""

    def __init__(self):
        super().__init__(extensions=("8BITMIME", "SIZE"))
        self.held, self.go_on = 0, threading.Event()

    def reply_to(self, line):
        if (size := re.search(r"SIZE=(\d+)", line)) and int(size[1]) > MEGABYTE:
            self.held += 1
            self.go_on.wait(120)


def peak_memory(process):
    """Of the hungriest among a process and its children."""
    states = (Path(f"/proc/{pid}/status").read_text() for pid in (process.pid, *children(process.pid)))
    return max(int(re.search(r"VmHWM:\s*(\d+)", state)[1]) for state in states) * 1024


def test_a_small_mail_passes_large_ones_that_wait_at_each_stage_and_memory_is_bounded(tmp_path):
    count, size = 30, 5 * MEGABYTE
    with HoldingSink() as sink, Gateway(tmp_path, "a") as a, Gateway(tmp_path, "b", sink.port) as b:
        link(a, b)
        processes = [*a.start().processes.values(), *b.start().processes.values()]
        idle = list(map(peak_memory, processes))
        try:
            with ThreadPoolExecutor(count) as clients:
                replies = clients.map(lambda n: hand_over(a, letter(n, filler=size))[0], range(count))
                assert set(replies) == {250}
            wait_for(lambda: sink.held and len(b.queue()) == count, "the large mail to pile up", 180)
            assert hand_over(a, letter(SMALL))[0] == 250
            wait_for(lambda: sink.received, "the small mail")
            assert (list(map(number_of, sink.received)), sink.held) == ([SMALL], 2)
        finally:
            sink.go_on.set()
        wait_for(lambda: len(sink.received) == count + 1, "the large mail", 180)
        growth = [
            (peak_memory(process) - before) / size for process, before in zip(processes, idle, strict=True)
        ]
    assert max(growth) < count * 0.8, growth


def test_clients_that_stall_in_large_mail_do_not_hold_up_a_small_one(tmp_path):
    with Gateway(tmp_path, "a") as gateway:
        gateway.add_peer("b")
        gateway.start()
        stalled = [smtplib.LMTP("127.0.0.1", gateway.lmtp_port, "mta.example") for _ in range(2)]
        for client in stalled:
            client.ehlo(), client.mail("ann@a.example"), client.rcpt("bob@b.example"), client.docmd("DATA")
            client.send(letter(1, filler=16 * MEGABYTE))
        assert hand_over(gateway, letter(SMALL))[0] == 250
        for client in stalled:
            client.close()
        assert hand_over(gateway, letter(2, filler=2 * MEGABYTE))[0] == 250


def test_the_milter_leaves_with_the_mta_what_it_has_no_room_for(tmp_path):
    port, large = free_port(), letter(1, filler=2 * MEGABYTE)
    with Gateway(tmp_path, "a") as gateway:
        gateway.add_peer("b")
        gateway.settings["mail"].update(milter=f"127.0.0.1:{port}", milter_mode="divert")
        gateway.settings["limits"] = {"message_size": 3 * MEGABYTE}
        gateway.start()
        wait_for(lambda: listens(port), "the milter")
        assert not MilterClient(port, large * 2).is_diverted()
        first, second, third = (MilterClient(port, large) for _ in range(3))
        assert MilterClient(port, letter(SMALL)).is_diverted()
        assert not third.is_diverted()
        second.hang_up()
        wait_for(lambda: MilterClient(port, large).is_diverted(), "the place of a session that broke off")
        assert first.is_diverted()
