"""`track` in a history of a million messages, on both stores. Most of these searches must read all of it."""

import asyncio
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.figures import in_turns, seconds_for, table, verdict
from benchmarks.history import MILLION, SPAN_SECONDS, fill_history
from benchmarks.load import cpu_seconds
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


def filled(folder, server):
    """The configuration for each store."""
    configs = {}
    for store in ("SQLite", "PostgreSQL"):
        gateway = Gateway(folder / store, "a")
        if store == "PostgreSQL":
            gateway.settings["queue"]["database"] = url = server.new_url()
        asyncio.run(fill_history(gateway, MILLION, *_RARITIES))
        configs[store] = gateway.config()
    server.sql("VACUUM", url.rpartition("/")[2])  # as autovacuum would have done long ago
    return configs


def _search(config, query, expected):
    found = track(config, query, MOST)
    assert len(found) == expected, f"{query} found {len(found)}"


def _cpu_for(work, server):
    """Ours and the server's. Unlike the time taken, it is much the same on a busy machine."""

    def used():
        time.sleep(0.3)  # for the server's processes to end, and be counted
        return time.process_time() + cpu_seconds(server.process.pid)

    before = used()
    work()
    return used() - before


def measure(configs, server):
    rows = []
    for what, (query, expected) in QUERIES.items():
        searches = {store: partial(_search, config, query, expected) for store, config in configs.items()}
        times = in_turns(ROUNDS, **{store: partial(seconds_for, each) for store, each in searches.items()})
        cells = [f"{times[store]:.2f} s ({_cpu_for(each, server):.2f})" for store, each in searches.items()]
        rows.append((what, *cells, verdict(max(times.values()), most=1)[2]))
    table(("Search", *(f"{store} (CPU)" for store in configs), "Under a second"), rows)
    return all(row[-1] == "met" for row in rows)


def main():
    with tempfile.TemporaryDirectory() as folder, Postgres(Path(folder, "server")) as server:
        return not measure(filled(Path(folder), server), server)


if __name__ == "__main__":
    sys.exit(main())
