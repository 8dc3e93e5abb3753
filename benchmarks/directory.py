"""What a look-up costs among 100 and among 100,000 routes or mappings: `python -m benchmarks.directory`.

slapd and nsd run on loopback, and nothing is cached. The exit code is 1 if a ratio is above 2.
"""

import contextlib
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

from benchmarks import figures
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


def address(number, surname):
    person = PersonalName(surname)
    return ORAddress(country="GB", admd="Net", prmd=f"p{number}", organization="Org", personal_name=person)


def route(router, number, surname):
    assert router.route(ORName(address(number, surname)), MAIL, TRAFFIC) == ("b",)


def to_x400(router, number, surname):
    assert router.mapper.to_x400(f"{surname}@org.p{number}.example").prmd == f"p{number}"


def to_mail(router, number, surname):
    assert router.mapper.to_mail(address(number, surname)) == f"{surname}@Org.p{number}.example"


def routers(folder, size, stack):
    """One for each source, all with the same routes and mappings, and the CPU seconds that the files took."""
    gateway = Gateway(folder, "a")
    gateway.add_peer("b", routes=[])
    lines = {
        "routes.toml": 'tree.main."/PRMD=p{0}/ADMD=Net/C=GB/".mtas.b = 5\n',
        "domain-to-or.txt": "p{0}.example#PRMD$p{0}.ADMD$Net.C$GB#\n",
        "or-to-domain.txt": "PRMD$p{0}.ADMD$Net.C$GB#p{0}.example#\n",
    }
    for name, line in lines.items():
        (gateway.folder / name).write_text("".join(map(line.format, range(size))))
    gateway.settings["routing"] = {"file": "routes.toml"}
    config, slapd = gateway.config(), Slapd(folder / "slapd")
    ldif = "\n".join(export.ldif(config, parse_name(SUFFIX), print, passwords=True, copy_mtas=False))
    with ThreadPoolExecutor(1) as background:
        loading = background.submit(slapd.load, ldif)
        started = time.thread_time()
        found = {"Files": Router(config)}
        seconds = time.thread_time() - started
        nsd = stack.enter_context(Nsd(folder / "nsd", {".": "\n".join(export.zone(config, ".", print))}))
        loading.result()
    stack.callback(slapd.start(log_level="0").stop)
    gateway.settings.update(routing={}, mapping={"dns": nsd.address, "dns_cache": 0})
    found["DNS"] = Router(gateway.config())
    gateway.settings.update(mapping={}, ldap={"servers": slapd.url, "base": SUFFIX, "cache": 0})
    found["LDAP"] = Router(gateway.config())
    return found, seconds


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


def main():
    rows, ratios, sources, seconds = [], [], {}, {}
    look_ups = {"Route": route, "To X.400": to_x400, "To mail": to_mail}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for size in SIZES:
            sources[size], seconds[size] = routers(Path(folder, str(size)), size, stack)
        for source in ("Files", "LDAP", "DNS"):
            for title, look_up in look_ups.items():
                if (source, look_up) != ("DNS", route):
                    few, many = microseconds(look_up, {size: sources[size][source] for size in SIZES})
                    ratios.append(many / few)
                    verdict = figures.verdict(ratios[-1], most=TARGET)
                    rows.append((source, title, f"{few:,.0f} µs", f"{many:,.0f} µs", *verdict))
    figures.table(("Source", "Look-up", *(f"Among {size:,}" for size in SIZES), "Ratio", "Aim", ""), rows)
    loads = [(f"{size:,}", f"{seconds[size]:.2f} s") for size in SIZES]
    figures.table(("Routes, and mappings each way", "CPU time to load the files"), loads)
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
