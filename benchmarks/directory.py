"""100,000 routes and mappings: `python -m benchmarks.directory`.

It measures a look-up among 100 and among 100,000, the loading of the files, and the delay of mail while a
gateway loads them again. slapd and nsd run on loopback, and nothing is cached. The exit code is 1 if a
look-up's ratio is above 2, or a mail is deferred.
"""

import asyncio
import contextlib
import gc
import signal
import statistics
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

from benchmarks import figures
from benchmarks.load import Lmtp, P1End, memory, with_defaults
from benchmarks.mails import text_mail
from tests.support.gateway import Gateway
from tests.support.nsd import Nsd
from tests.support.slapd import SUFFIX, Slapd
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL
from x400milter.directory import export
from x400milter.routing.names import parse_name
from x400milter.routing.query import RoutingQuery
from x400milter.x400.address.model import ORAddress, PersonalName
from x400milter.x400.common import ORName

SIZES = (100, 100_000)
LOOK_UPS = 500
TARGET = 2.0
TRAFFIC = RoutingQuery()
LINES = {
    "routes.toml": 'tree.main."/PRMD=p{0}/ADMD=Net/C=GB/".mtas.b = 5\n',
    "domain-to-or.txt": "p{0}.example#PRMD$p{0}.ADMD$Net.C$GB#\n",
    "or-to-domain.txt": "PRMD$p{0}.ADMD$Net.C$GB#p{0}.example#\n",
}
RELOADS = 3
SECONDS_BETWEEN_MAILS = 0.05


def address(number, surname):
    person = PersonalName(surname)
    return ORAddress(country="GB", admd="Net", prmd=f"p{number}", organization="Org", personal_name=person)


def route(router, number, surname):
    assert router.route(ORName(address(number, surname)), MAIL, TRAFFIC) == ("b",)


def to_x400(router, number, surname):
    assert router.mapper.to_x400(f"{surname}@org.p{number}.example").prmd == f"p{number}"


def to_mail(router, number, surname):
    assert router.mapper.to_mail(address(number, surname)) == f"{surname}@Org.p{number}.example"


def write_files(gateway, size):
    for name, line in LINES.items():
        (gateway.folder / name).write_text("".join(map(line.format, range(size))))
    gateway.settings["routing"] = {"file": "routes.toml"}


def routers(folder, size, stack):
    """One for each source, all with the same routes and mappings."""
    gateway = Gateway(folder, "a")
    gateway.add_peer("b", routes=[])
    write_files(gateway, size)
    config, slapd = gateway.config(), Slapd(folder / "slapd")
    ldif = "\n".join(export.ldif(config, parse_name(SUFFIX), print, passwords=True, copy_mtas=False))
    with ThreadPoolExecutor(1) as background:
        loading = background.submit(slapd.load, ldif)
        found = {"Files": Router(config)}
        nsd = stack.enter_context(Nsd(folder / "nsd", {".": "\n".join(export.zone(config, ".", print))}))
        loading.result()
    stack.callback(slapd.start(log_level="0").stop)
    gateway.settings.update(routing={}, mapping={"dns": nsd.address, "dns_cache": 0})
    found["DNS"] = Router(gateway.config())
    gateway.settings.update(mapping={}, ldap={"servers": slapd.url, "base": SUFFIX, "cache": 0})
    found["LDAP"] = Router(gateway.config())
    return found


def microseconds(look_up, by_size):
    """The median for each size. They take turns, so that other work on the machine slows both alike."""
    random, times = Random(1), {size: [] for size in by_size}
    for turn in range(LOOK_UPS):
        for size, router in random.sample(list(by_size.items()), len(by_size)):
            number, surname = random.randrange(size), f"Doe{turn}"  # new, since a mapper remembers addresses
            started = time.perf_counter()
            look_up(router, number, surname)
            times[size].append(time.perf_counter() - started)
    return [statistics.median(times[size]) * 1e6 for size in SIZES]


def cpu_seconds_for(work):
    gc.collect()
    started = time.thread_time()
    _kept = work()  # freeing it is no part of the work
    return time.thread_time() - started


def measure_load(folder):
    gateway = Gateway(folder, "a")
    gateway.add_peer("b", routes=[])
    write_files(gateway, SIZES[-1])
    config = gateway.config()

    def only_split():
        routes, *tables = ((gateway.folder / name).read_text() for name in LINES)
        return tomllib.loads(routes), [dict(line.split("#")[:2] for line in t.splitlines()) for t in tables]

    seconds = figures.in_turns(
        3, ours=lambda: cpu_seconds_for(lambda: Router(config)), split=lambda: cpu_seconds_for(only_split)
    )
    ours, split = seconds.values()
    figures.table(
        ("Routes, and mappings each way", "CPU time to load", "`tomllib` and `str.split`", "Ratio"),
        [(f"{SIZES[-1]:,}", f"{ours:.1f} s", f"{split:.1f} s", f"{ours / split:.2f}")],
    )


class Trickle:
    """Mail at a steady rate, each in a session of its own, so that a slow one holds back no other."""

    def __init__(self, gateway, arrivals):
        self._gateway, self._arrivals = gateway, arrivals
        self._random, self._sent = Random(1), 0
        self.deferred = 0

    async def _send(self, number):
        try:
            async with Lmtp(self._gateway) as lmtp:
                await lmtp.send(text_mail(number), f"bob@p{self._random.randrange(SIZES[-1])}.example")
        except AssertionError, OSError:
            self.deferred += 1

    async def delays(self, goes_on):
        """From the call by LMTP to the arrival by P1, in milliseconds."""
        started = {}
        async with asyncio.TaskGroup() as sessions:
            while goes_on():
                self._sent += 1
                started[self._sent] = time.perf_counter()
                sessions.create_task(self._send(self._sent))
                await asyncio.sleep(SECONDS_BETWEEN_MAILS)
        await self._arrivals.reach(self._sent - self.deferred)
        arrived = self._arrivals.times
        return [(arrived[number] - at) * 1000 for number, at in started.items() if number in arrived]

    async def delays_for(self, seconds):
        end = time.monotonic() + seconds
        return await self.delays(lambda: time.monotonic() < end)

    async def delays_of_reload(self):
        gateway = self._gateway
        done = gateway.log().count("reloaded") + len(gateway.processes)
        for process in gateway.processes.values():
            process.send_signal(signal.SIGHUP)
        # The old tables are freed, and the old workers end, after the log says so.
        return await self.delays(lambda: gateway.log().count("reloaded") < done) + await self.delays_for(1)


async def measure_reloads(folder):
    """Gives the number of mails that were deferred."""
    rows = []
    with with_defaults(folder, "a") as gateway:
        write_files(gateway, SIZES[-1])
        async with P1End(gateway) as peer:
            await asyncio.to_thread(gateway.start)
            trickle = Trickle(gateway, peer.arrivals)
            await trickle.delays_for(1)
            for number in range(RELOADS + 1):
                before = trickle.deferred
                delays = await (trickle.delays_of_reload() if number else trickle.delays_for(3))
                title = f"Reload {number}" if number else "No reload"
                times = (f"{kind(delays):,.0f} ms" for kind in (statistics.median, max))
                megabytes = (f"{memory(gateway.processes[name]):.0f} MB" for name in ("agent", "engine"))
                rows.append((title, len(delays), trickle.deferred - before, *times, *megabytes))
    headings = ("LMTP to a P1 sink", "Mails", "Deferred", "Median", "Longest", "Agent after it", "Engine")
    figures.table(headings, rows)
    return trickle.deferred


def measure_look_ups():
    """Gives the highest ratio."""
    rows, ratios, sources = [], [], {}
    look_ups = {"Route": route, "To X.400": to_x400, "To mail": to_mail}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for size in SIZES:
            sources[size] = routers(Path(folder, str(size)), size, stack)
        for source in ("Files", "LDAP", "DNS"):
            for title, look_up in look_ups.items():
                if (source, look_up) != ("DNS", route):
                    few, many = microseconds(look_up, {size: sources[size][source] for size in SIZES})
                    ratios.append(many / few)
                    verdict = figures.verdict(ratios[-1], most=TARGET)
                    rows.append((source, title, f"{few:,.0f} µs", f"{many:,.0f} µs", *verdict))
    figures.table(("Source", "Look-up", *(f"Among {size:,}" for size in SIZES), "Ratio", "Aim", ""), rows)
    return max(ratios)


def main():
    with tempfile.TemporaryDirectory() as folder:
        deferred = asyncio.run(measure_reloads(Path(folder, "reload")))
        measure_load(Path(folder, "load"))
    return int(measure_look_ups() > TARGET or deferred > 0)


if __name__ == "__main__":
    sys.exit(main())
