"""`track` and the console with a history of a million messages, on both stores.

Most of these searches must read all of it.
"""

import asyncio
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from benchmarks.figures import in_turns, seconds_for, table, verdict
from benchmarks.history import MILLION, SPAN_SECONDS, fill_history
from benchmarks.load import cpu_seconds
from tests.support.console import BEARER, TOKEN, data, get
from tests.support.environment import free_port
from tests.support.gateway import Gateway
from tests.support.postgresql import Postgres
from x400milter.agent.admin.track import Query, track

ROUNDS, MOST = 3, 10

_OLDEST = "message = (SELECT min(id) FROM messages)"
# What is rare is also the oldest, so that no search ends early. Ten thousand reports are overdue.
_RARITIES = (
    f"UPDATE search_terms SET failed = 1, peers = '<(mail)><rare>' WHERE {_OLDEST}",
    "INSERT INTO awaited SELECT message, 'key ' || message, recipient, 'delivery report', 60 FROM events"
    " WHERE event = 'transferred' ORDER BY message LIMIT 10000",
)
# Each with the number of messages that it must find.
QUERIES = {
    "Words of one old subject": (Query(subject="march 100001 invoice"), 1),
    "A subject that none has": (Query(subject="reminder"), 0),
    "A word that none has": (Query(what="Rechnung"), 0),
    "A domain that none has": (Query(what="kunde.example"), 0),
    "An address that none has": (Query(what="nobody@b.example"), 0),
    "A common address, peer and outcome": (Query(what="buyer7@", peer="b", outcome="delivered"), MOST),
    "A rare peer": (Query(peer="rare"), 1),
    "The oldest day": (Query(until=SPAN_SECONDS - 86_400), MOST),
    "Delivered": (Query(outcome="delivered"), MOST),
    "Failed": (Query(outcome="failed"), 1),
    "Queued": (Query(outcome="queued"), 0),
    "Held": (Query(outcome="held"), 0),
    "Set aside": (Query(outcome="aside"), 0),
    "Overdue": (Query(outcome="overdue"), MOST),
    "A Message-ID": (Query(what="<old.1@a.example>"), 1),
    "An MTS identifier": (Query(what="[/PRMD=a/ADMD= /C=GB/;old.1]"), 1),
    "Its local part": (Query(what="old.1"), 1),
    "The MTA's queue ID": (Query(what="Q100000001"), 1),
    "The relay's queue ID": (Query(what="R100000002"), 1),
    "A queue ID that none has": (Query(what="R999999999"), 0),
    "An EDI reference": (Query(what="REF1"), 1),
    "A common EDI sender, and a rare peer": (Query(what="ACME", peer="rare"), 1),
}
# Each with a text that it must show.
PAGES = {
    "The overview": ("/", "Invoice 1000000 "),
    "The overview of 30 days": ("/?period=month", "1,000,000"),
    "A peer's traffic in 30 days": ("/peers/b?period=month", "500,000"),
    "Recent messages": ("/messages", "Invoice 1000000 "),
    "What went out in an old hour": ("/messages?direction=out&peer=b&since={hour}&until={next}", "Invoice"),
    "What came from an idle peer": ("/messages?direction=in&peer=idle&since=1d", "No message matches"),
    "What went to an idle peer": ("/messages?direction=out&peer=idle&since=1d", "No message matches"),
    "Failed messages": ("/messages?outcome=failed", "Invoice 1 "),
    "Overdue messages": ("/messages?outcome=overdue", "is overdue by"),
    "A common word": ("/messages?q=invoice", "Invoice 1000000 "),
    "A word that none has": ("/messages?q=Rechnung", "No trace of"),
    "The queue": ("/queue", "Nothing waits"),
    "A timeline": ("/messages/{oldest}", "Transferred to b"),
}


def filled(folder, server):
    """A gateway for each store."""
    gateways = {}
    for store in ("SQLite", "PostgreSQL"):
        gateway = Gateway(folder / store, "a")
        if store == "PostgreSQL":
            gateway.settings["queue"]["database"] = url = server.new_url()
        asyncio.run(fill_history(gateway, MILLION, *_RARITIES))
        gateways[store] = gateway
    server.sql("VACUUM", url.rpartition("/")[2])  # as autovacuum would have done long ago
    return gateways


def _search(config, query, expected):
    found = track(config, query, MOST)
    assert len(found) == expected, f"{query} found {len(found)}"


def _cpu_for(work, server, ours=time.process_time):
    """Ours and the server's. Unlike the time taken, it is much the same on a busy machine."""

    def used():
        time.sleep(0.3)  # for the server's processes to end, and be counted
        return ours() + cpu_seconds(server.process.pid)

    before = used()
    work()
    return used() - before


def measure_searches(gateways, server):
    configs, rows = {store: gateway.config() for store, gateway in gateways.items()}, []
    for what, (query, expected) in QUERIES.items():
        searches = {store: partial(_search, config, query, expected) for store, config in configs.items()}
        times = in_turns(ROUNDS, **{store: partial(seconds_for, each) for store, each in searches.items()})
        cells = [f"{times[store]:.2f} s ({_cpu_for(each, server):.2f})" for store, each in searches.items()]
        rows.append((what, *cells, verdict(max(times.values()), most=1)[2]))
    table(("Search", *(f"{store} (CPU)" for store in configs), "Under a second"), rows)
    return all(row[-1] == "met" for row in rows)


def _load(gateway, path, expected):
    status, text = get(gateway, path, **BEARER)
    assert status == 200 and expected in text, f"{path} gave {status}: {text}"


def _longest_pause(gateway, work):
    """Of the agent's event loop during the work. A health check passes through that loop."""
    with ThreadPoolExecutor(1) as thread:
        working, pauses = thread.submit(work), [0]
        while not working.done():
            pauses.append(seconds_for(partial(get, gateway, "/health", **BEARER)))
            time.sleep(0.005)
        working.result()
    return max(pauses)


def measure_pages(store, gateway, server):
    gateway.settings["monitor"] = {"listen": f"127.0.0.1:{free_port()}", "token": TOKEN}
    with gateway.start("agent"):
        agents_cpu = partial(cpu_seconds, gateway.processes["agent"].pid)
        first = seconds_for(partial(_load, gateway, *PAGES["The overview of 30 days"]))
        print(f"On {store}, the first page after the agent's start took {first:.2f} s.\n")
        hour = datetime.now(UTC).replace(tzinfo=None) - timedelta(days=10)
        (oldest,) = data(gateway, "/messages?q=old.1@a.example")["messages"]
        places = {"hour": hour.isoformat(), "next": (hour + timedelta(hours=1)).isoformat()}
        rows = []
        for what, (path, expected) in PAGES.items():
            load = partial(_load, gateway, path.format(oldest=oldest["id"], **places), expected)
            seconds = in_turns(ROUNDS, page=partial(seconds_for, load))["page"]
            cpu, pause = _cpu_for(load, server, agents_cpu), _longest_pause(gateway, load)
            rows.append((what, f"{seconds:.2f} s ({cpu:.2f})", f"{pause:.3f} s", verdict(seconds, most=1)[2]))
    table(("Page", f"{store} (CPU)", "Slowest health check meanwhile", "Under a second"), rows)
    return all(row[-1] == "met" for row in rows)


def main():
    with tempfile.TemporaryDirectory() as folder, Postgres(Path(folder, "server")) as server:
        gateways = filled(Path(folder), server)
        met = [measure_searches(gateways, server)]
        met += [measure_pages(store, gateway, server) for store, gateway in gateways.items()]
        return not all(met)


if __name__ == "__main__":
    sys.exit(main())
