"""A queue that any release wrote opens whole. Each new format adds its own file to formats/."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from tests.support.agent import core, queued, send_next
from x400milter.agent import history, rows
from x400milter.agent.database import queue_file
from x400milter.agent.schema import STEPS


def columns(db):
    query = "SELECT t.name, c.name, c.type FROM sqlite_schema t, pragma_table_info(t.name) c"
    return sorted(db.execute(query))


@pytest.mark.parametrize("version", range(1, len(STEPS) + 1))
async def test_an_earlier_queue_opens_whole(gateway, version):
    gateway.settings["pmul"] = {"node_id": "192.0.2.1", "interface": "127.0.0.1"}
    gateway.settings["peer"]["ship"] = {
        "protocol": "mule",
        "node_id": "192.0.2.2",
        "routes": ["ship.example"],
    }
    (gateway.folder / "state").mkdir()
    with contextlib.closing(sqlite3.connect(queue_file(gateway.folder / "state"))) as db:
        db.executescript((Path(__file__).parent / f"formats/{version}.sql").read_text())
    async with core(gateway) as custody:
        db = custody.database.reader
        with contextlib.closing(sqlite3.connect(":memory:")) as new:
            new.executescript("".join(STEPS))
            assert columns(db) == columns(new)
        states = [(peer, state) for peer, state, _ in queued(custody)]
        assert states == [("c", "ready"), ("b", "ready"), ("(unrouted)", "aside"), ("ship", "ready")]
        assert "failed" in [happening.event for happening in history.happenings(db)]
        assert b"Order 1" in bytes((await send_next(custody, "c")).content)
        assert (await send_next(custody, "b")).recipients[0].supplementary_information == "5.1.1 unknown"
        assert b"Order 2" in await custody.content(custody.take("ship"))
        (aside,) = rows.legs(db, "state = 'aside'")
        assert rows.content(db, aside.message) == b"junk"
