"""The gateway without an MTA: the pipe's start-up, the delay when idle, and a long queue."""

import asyncio
import itertools
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.figures import in_turns, seconds_for, table, verdict
from benchmarks.load import Lmtp, P1End, memory, send_all, smtp_end, with_defaults
from benchmarks.mails import RECIPIENT, SENDER, text_mail
from tests.support.environment import COMMAND
from tests.support.gateway import Gateway as Files
from x400milter import Gateway

BACKLOG, MESSAGES, ROUNDS, IDLE_MESSAGES = 100_000, 2000, 5, 300

_numbers = itertools.count()


def _pipe(gateway):
    call = [COMMAND, "pipe", "-c", gateway.config_path, "-f", SENDER, "--", RECIPIENT]

    def pipe():
        subprocess.run(call, input=text_mail(next(_numbers)), stdout=subprocess.DEVNULL, check=True)

    def zmq():
        subprocess.run([sys.executable, "-c", "import zmq"], check=True)

    times = in_turns(30, pipe=lambda: seconds_for(pipe), zmq=lambda: seconds_for(zmq))
    cells = (f"{times['pipe'] * 1000:.0f} ms", f"{times['zmq'] * 1000:.0f} ms")
    return ("`x400milter pipe`, one small mail", *cells, *verdict(times["pipe"] / times["zmq"], most=2))


async def _delays(send, arrivals):
    delays = []
    for number in itertools.islice(_numbers, IDLE_MESSAGES):
        go = send(number)
        await asyncio.sleep(0.03)
        count, start = len(arrivals.times), time.perf_counter()
        await go()
        await arrivals.reach(count + 1)
        delays.append((arrivals.times[number] - start) * 1000)
    return f"{statistics.median(delays):.1f} ms", f"{statistics.quantiles(delays, n=100)[98]:.1f} ms"


async def _idle_rows(gateway, peer, mailed):
    far = Gateway(Files(gateway.folder, "b").write())

    def by_p1(number):
        mail = text_mail(number, sender=RECIPIENT, recipient=SENDER)
        (apdu,) = far.mail_to_x400(mail, sender=RECIPIENT, recipients=[SENDER])

        async def go():
            peer.send(apdu)

        return go

    async with Lmtp(gateway) as lmtp:
        outward = await _delays(lambda number: lambda: lmtp.send(text_mail(number)), peer.arrivals)
    return [("LMTP to a P1 sink", *outward), ("P1 source to an SMTP sink", *await _delays(by_p1, mailed))]


def _mails(count, recipient=RECIPIENT):
    return ((text_mail(number), recipient) for number in itertools.islice(_numbers, count))


async def _rate(gateway, peer):
    count, start = len(peer.arrivals.times), time.perf_counter()
    await send_all(gateway, _mails(MESSAGES))
    await peer.arrivals.reach(count + MESSAGES)
    return MESSAGES / (time.perf_counter() - start)


async def _backlog_rows(*sites):
    """Two gateways take turns. The second has the backlog."""
    backlogged = sites[1][0]
    await send_all(backlogged, _mails(BACKLOG // 10, "cat@c.example"))
    small = memory(backlogged.processes["agent"])  # its caches are full by now
    await send_all(backlogged, _mails(BACKLOG - BACKLOG // 10, "cat@c.example"))
    large = memory(backlogged.processes["agent"])
    rounds = [[await _rate(*site) for site in sites] for _ in range(ROUNDS)]
    empty, full = map(statistics.median, zip(*rounds, strict=True))
    what = f"with {BACKLOG:,} queued for a dead peer"
    return [
        (f"LMTP to a P1 sink, {what}", f"{full:.0f}/s", f"{empty:.0f}/s", *verdict(full / empty, least=0.8)),
        (
            f"The agent's memory then, beside that at {BACKLOG // 10:,}",
            f"{large:.0f} MB",
            f"{small:.0f} MB",
            *verdict(large / small, most=1.1),
        ),
    ]


async def measure(folder):
    with with_defaults(f"{folder}/1", "a") as empty, with_defaults(f"{folder}/2", "a") as full:
        async with P1End(empty) as peer, P1End(full) as other_peer, smtp_end(empty) as mailed:
            full.add_peer("c")
            empty.start()
            full.start()
            delays = await _idle_rows(empty, peer, mailed)
            rows = [await asyncio.to_thread(_pipe, empty)]
            rows += await _backlog_rows((empty, peer), (full, other_peer))
    table(("Gateway alone", "Ours", "Baseline", "Ratio", "Aim", ""), rows)
    table(("Delay of 4 KB through an idle gateway", "Median", "99th percentile"), delays)


def main():
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(folder))


if __name__ == "__main__":
    main()
