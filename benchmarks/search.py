"""`track` in a history of a million messages, on both stores. Most of these must read all of it."""

import asyncio
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.figures import in_turns, seconds_for, table, verdict
from benchmarks.history import MILLION, fill_history
from tests.support.gateway import Gateway
from tests.support.postgresql import Postgres
from x400milter.agent.admin.track import Query, track

QUERIES = {
    "Words of the oldest subject": Query(subject="invoice q1 march", until=19 * 86_400),
    "A subject that none has": Query(subject="reminder"),
    "A domain that none has": Query(what="kunde.example"),
    "An address that none has": Query(what="nobody@b.example"),
    "A word that none has, which could be a queue ID": Query(what="Rechnung"),
    "A peer that none has": Query(peer="c"),
    "Failures, of which there are none": Query(outcome="failed"),
    "A common address, peer and outcome": Query(what="buyer7@", peer="b", outcome="delivered"),
    "The oldest Message-ID": Query(what="<old.1@a.example>"),
}


def main():
    with tempfile.TemporaryDirectory() as folder, Postgres(Path(folder, "server")) as server:
        configs = {}
        for store in ("SQLite", "PostgreSQL"):
            gateway = Gateway(Path(folder, store), "a")
            if store == "PostgreSQL":
                gateway.settings["queue"]["database"] = url = server.new_url()
            asyncio.run(fill_history(gateway, MILLION))
            configs[store] = gateway.config()
        server.sql("VACUUM", url.rpartition("/")[2])  # as autovacuum would have done long ago
        rows = []
        for what, query in QUERIES.items():
            searches = {store: partial(track, config, query, 10) for store, config in configs.items()}
            times = in_turns(3, **{store: partial(seconds_for, each) for store, each in searches.items()})
            rows.append(
                (what, *(f"{s:.2f} s" for s in times.values()), verdict(max(times.values()), most=1)[2])
            )
    table(("Search", *configs, "Under a second"), rows)
    return any(row[-1] != "met" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
