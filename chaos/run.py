"""One run: mail and faults spread over the same time, a quiet end, and the account."""

import contextlib
import itertools
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from chaos.faults import faults_of, lose_primary
from chaos.ledger import Ledger
from chaos.sites import SharedSite, Site
from chaos.traffic import send

_SENDERS = 12
_DRAIN_SECONDS = 180


def _do_harm(sites, ledger, count, seed, progress):
    """The faults keep step with the mail, so that each meets some however fast the machine is."""
    chance, done, under_way = random.Random(seed), Counter(), {}
    a, b = sites
    faults = [*faults_of(a, ledger), *itertools.islice(faults_of(b, ledger), 1 if a.shares_queue else None)]
    with ThreadPoolExecutor(len(faults)) as threads:
        for number in range(count):
            name, _, target, harm = chance.choices(faults, [fault[1] for fault in faults])[0]
            seconds = chance.uniform(0.05, 0.8)
            while progress() < number / count:
                time.sleep(0.01)
            if a.shares_queue and number == count // 2:
                lose_primary(a, ledger)
                done["kill of the primary, with promotion"] += 1
            if target in under_way:
                under_way[target].result()
            under_way[target] = threads.submit(harm, seconds)
            done[name] += 1
    for last in under_way.values():
        last.result()
    return done


def _check_processes(sites, ledger):
    for host in (host for site in sites for host in site.hosts):
        for role, process in host.processes.items():
            if process.poll() is not None:
                ledger.wrongs.append(f"the {role} of {host.name} ended by itself")
        ledger.wrongs += [
            f"{host.name} logged: {line[:600]}" for line in host.log().splitlines() if "Traceback" in line
        ]


def run(folder, seconds, messages, faults, seed, shared=False):
    """A summary, and all that went wrong.

    With `shared`, site a has three hosts. Its partner b is left in peace but for its connections, so that any
    repeat there is one that a has sent and b has not caught.
    """
    ledger = Ledger()
    with contextlib.ExitStack() as stack:
        a, b = sites = [(SharedSite if shared else Site)(folder, "a", stack), Site(folder, "b", stack)]
        a.start(b, stack)
        b.start(a, stack)
        started = time.monotonic()

        def send_in_time(number):
            time.sleep(max(started + seconds * number / messages - time.monotonic(), 0))
            send(number, seed, sites, ledger)

        with ThreadPoolExecutor(_SENDERS) as senders:
            sending = senders.map(send_in_time, range(messages))
            done = _do_harm(sites, ledger, faults, seed, lambda: len(ledger.sent) / messages)
            list(sending)
        deadline = time.monotonic() + _DRAIN_SECONDS
        # Three looks, since a report may move to the first queue while the second is read.
        while (
            left := [one for site in (a, b, a) for one in site.left_in_the_queue()]
        ) and time.monotonic() < deadline:
            time.sleep(0.5)
        ledger.wrongs += [f"still queued: {one}" for one in left]
        _check_processes(sites, ledger)
    harm = ", ".join(f"{count} {name}" for name, count in sorted(done.items()))
    elapsed = f"{messages} messages and {faults} faults in {time.monotonic() - started:.0f} s, seed {seed}"
    return f"{elapsed}: {harm}.\n{ledger.balance(sites)}.", ledger.wrongs
