"""Traffic is counted in the hour in which it passed, also by a count that builds on an earlier one."""

import itertools
import time
from types import SimpleNamespace

import pytest

from tests.support.agent import core
from tests.support.gateway import Gateway
from x400milter.agent.queue import traffic
from x400milter.agent.queue.ids import id_at
from x400milter.agent.queue.traffic import HOUR

pytestmark = pytest.mark.both_stores

START = int(time.time()) // HOUR - 12
_numbers = itertools.count(1)


def at(hour):
    return id_at((START + hour) * HOUR) + next(_numbers)


@pytest.fixture
async def qmgr(tmp_path, store):
    async with core(Gateway(tmp_path, "a", store=store)) as qmgr:
        yield qmgr


async def arrive(qmgr, hour, origin, kind="message"):
    message = at(hour)
    await qmgr.execute(
        "INSERT INTO messages (id, origin, form, kind, size, originator, mts_id, sender, message_id,"
        f" mta_queue_id) VALUES ({message}, '{origin}', 'x400', '{kind}', 1, '', '', '', '', '')"
    )
    await qmgr.execute(
        "INSERT INTO transfers (id, message, state, hop, urgency, due, expires_at, attempts, last_error,"
        f" recipients) VALUES ({message}, {message}, 'held', 'b', 6, 0, 0, 0, '', '{{}}')"
    )
    return message


async def leave(qmgr, message, hour, event="transferred", detail="to b"):
    for recipient in ("one", "another"):
        await qmgr.execute(
            f"INSERT INTO events VALUES ({message}, {at(hour)}, '{recipient}', '{event}', '{detail}')"
        )
    await qmgr.execute(f"DELETE FROM transfers WHERE id = {message}")


@pytest.mark.parametrize("most_stragglers", [1, 1000])
async def test_mail_that_leaves_late_is_counted_once_and_then(qmgr, monkeypatch, most_stragglers):
    def count(hour, earlier=None):
        monkeypatch.setattr(traffic, "time", SimpleNamespace(time=lambda: (START + hour + 0.5) * HOUR))
        return qmgr.look(lambda queue: queue.traffic().tally(START, earlier))

    monkeypatch.setattr(traffic, "_MOST_STRAGGLERS", most_stragglers)
    too_old, first, second, third = [await arrive(qmgr, hour, "(mail)") for hour in (-5, 0, 0, 1)]
    await leave(qmgr, await arrive(qmgr, 1, "b"), 1, "delivered", "250 ok")
    await leave(qmgr, await arrive(qmgr, 1, "b", "report"), 1, "delivered", "250 ok")
    await leave(qmgr, first, 3)
    tally = count(3, count(3))
    await leave(qmgr, third, 3)
    await leave(qmgr, too_old, 5)
    tally = count(5, tally)
    await leave(qmgr, second, 8, detail="to c")
    tally = count(10, count(8, tally))

    assert {(peer, way, hour - START): number for (peer, way, hour), number in tally.counts.items()} == {
        ("(mail)", "in", 0): 2,
        ("(mail)", "in", 1): 1,
        ("b", "in", 1): 1,
        ("(mail)", "out", 1): 1,
        ("b", "out", 3): 2,
        ("b", "out", 5): 1,
        ("c", "out", 8): 1,
    }
    assert tally == count(10)
    assert (tally.stragglers, tally.newer) == ((), id_at((START + 10) * HOUR))
    assert count(9, tally).counts == tally.counts  # after the clock is set back
    third_hour = range(id_at((START + 3) * HOUR), id_at((START + 4) * HOUR))
    assert qmgr.look(lambda queue: queue.traffic().messages("out", "b", third_hour, 2**62, 9)) == [
        third,
        first,
    ]
