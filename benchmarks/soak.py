"""Mixed mail through two gateways: `make soak`. None may be lost, and nothing may keep growing."""

import asyncio
import itertools
import os
import sys
import tempfile

from benchmarks.figures import table
from benchmarks.load import memory, pids, send_all, smtp_end, with_defaults
from benchmarks.mails import RECIPIENT, attachment_mail, text_mail
from tests.support.gateway import link

MESSAGES, STEPS = 50_000, 10
_MOST_GROWTH = 1.15  # of the highest figure in the last third over that in the middle third


def _mail(number):
    """Mostly small. One in fifty bounces, and so arrives at its sender as a DSN."""
    if number % 1000 == 1:
        content = attachment_mail(number, 5_000_000)
    elif number % 10 == 2:
        content = attachment_mail(number, 1000 * (number % 197))
    else:
        content = text_mail(number, 1000 + number % 9000, utf8=number % 3 == 0)
    return content, "nobody@b.example" if number % 50 == 0 else RECIPIENT


def _usage(gateways):
    processes = {role: [gateway.processes[role] for gateway in gateways] for role in ("agent", "engine")}
    everyone = [pid for group in processes.values() for process in group for pid in pids(process)]
    files = [file for gateway in gateways for file in gateway.folder.glob("state/queue.sqlite*")]
    return (
        *(round(sum(map(memory, group))) for group in processes.values()),
        sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in everyone),
        round(sum(file.stat().st_size for file in files) / 2**20),
    )


async def soak(folder):
    with with_defaults(folder, "a") as a, with_defaults(folder, "b") as b:
        link(a, b)
        async with smtp_end(a) as bounced, smtp_end(b) as delivered:
            for gateway in (a, b):
                # History is meant to grow until its retention ends, so that end has to fall within the run.
                gateway.settings["queue"] = {"history": 20, "repeats": 20}
                gateway.start()
            numbers, rows = itertools.count(), []
            for sent in range(MESSAGES // STEPS, MESSAGES + 1, MESSAGES // STEPS):
                await send_all(a, map(_mail, itertools.islice(numbers, MESSAGES // STEPS)))
                await bounced.reach(sent // 50)
                await delivered.reach(sent - sent // 50)
                rows.append((sent, *_usage((a, b))))
    table(("Messages", "Agents, MB", "Engines, MB", "File descriptors", "Queue files, MB"), rows)
    lost = MESSAGES - len(delivered.times.keys() | bounced.times.keys())
    repeats = delivered.repeats + bounced.repeats
    print(f"{len(delivered.times)} delivered, {len(bounced.times)} bounced, {lost} lost, {repeats} twice")
    _, *columns = zip(*rows, strict=True)
    third = STEPS // 3
    level = all(max(column[-third:]) <= _MOST_GROWTH * max(column[third:-third]) for column in columns)
    print("Every figure levels off." if level else "A figure is still growing.")
    return level and not lost and not repeats


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not asyncio.run(soak(scratch)))
