"""One agent on PostgreSQL beside one on SQLite, and what a message costs the database."""

import asyncio
import contextlib
import itertools
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.figures import table, verdict
from benchmarks.history import MILLION, fill_history
from benchmarks.load import P1End, cpu_seconds, pids, send_all, with_defaults
from benchmarks.mails import RECIPIENT, text_mail
from tests.support.postgresql import Postgres

MESSAGES, ROUNDS = 2000, 5

_numbers = itertools.count()


async def _turn(gateway, peer, server):
    """Messages a second, and the server's milliseconds of CPU and kilobytes of log for each."""

    def used():
        [(log,)] = server.sql("SELECT pg_current_wal_lsn() - '0/0'")
        return cpu_seconds(*pids(server.process)) * 1000 / MESSAGES, float(log) / 1000 / MESSAGES

    before, count, start = used(), len(peer.arrivals.times), time.perf_counter()
    await send_all(gateway, ((text_mail(n), RECIPIENT) for n in itertools.islice(_numbers, MESSAGES)))
    await peer.arrivals.reach(count + MESSAGES)
    rate = MESSAGES / (time.perf_counter() - start)
    return rate, *(now - then for now, then in zip(used(), before, strict=True))


async def measure(folder):
    async with contextlib.AsyncExitStack() as stack:
        server, sites = stack.enter_context(Postgres(folder / "server")), []
        for name in ("sqlite", "empty", "full"):
            gateway = stack.enter_context(with_defaults(folder / name, "a"))
            if name != "sqlite":
                gateway.settings["queue"]["database"] = server.new_url()
            sites.append((gateway, await stack.enter_async_context(P1End(gateway))))
            if name == "full":
                await fill_history(gateway, MILLION)
                server.sql("CHECKPOINT")
            gateway.start()
        rounds = [[await _turn(*site, server) for site in sites] for _ in range(ROUNDS)]
    medians = ([*map(statistics.median, zip(*turns, strict=True))] for turns in zip(*rounds, strict=True))
    (sqlite, *_), (empty, *_), (full, cpu, log) = medians
    rows = [
        (what, f"{ours:.0f}/s", f"{baseline:.0f}/s", *verdict(ours / baseline, least=least))
        for what, ours, baseline, least in (
            ("On PostgreSQL, beside SQLite", empty, sqlite, 0.6),
            ("With a million messages in the history, beside none", full, empty, 0.95),
        )
    ]
    table(("LMTP to a P1 sink, 4 KB", "Ours", "Baseline", "Ratio", "Aim", ""), rows)
    print(f"With that history, a message costs the server {cpu:.2f} ms of CPU and {log:.0f} kB of log.\n")


def main():
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder)))


if __name__ == "__main__":
    main()
