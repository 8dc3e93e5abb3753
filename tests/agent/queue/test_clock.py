"""A step of the clock stalls nothing, and expires nothing early."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from tests.support.agent import core, message, next_lease, queued, send_next
from tests.support.environment import until
from x400milter.agent.queue.clock import Clock
from x400milter.agent.queue.ids import Ids, message_of, time_of
from x400milter.agent.queue.postgresql import session, taken_ids
from x400milter.base.errors import Unavailable
from x400milter.base.failure import try_later
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.mts_extensions import LATEST_DELIVERY_TIME

YEAR = 365 * 86_400


@pytest.fixture
def step(monkeypatch):
    real, offset = time.time, [0]
    monkeypatch.setattr(time, "time", lambda: real() + offset[0])
    monkeypatch.setattr(time, "time_ns", lambda: int(time.time() * 1e9))
    return lambda seconds: offset.__setitem__(0, offset[0] + seconds)


async def test_a_step_back_stalls_neither_a_peer_nor_a_message(qmgr, step):
    await qmgr.accept(encode_apdu(message("cat@c", "dan@d")), "b")
    await qmgr.failed(await qmgr.lease("d"), try_later("not now"))
    qmgr.hop_down("c", "connection refused")
    step(-3600)
    assert [(await next_lease(qmgr, hop)).hop for hop in "cd"] == ["c", "d"]


async def test_a_year_forward_and_back_loses_nothing_and_leaves_no_trace(gateway, step):
    gateway.settings["queue"].update(history=0.05, repeats=600)
    first = encode_apdu(message("cat@c"))
    async with core(gateway) as qmgr:
        queue_id = await qmgr.accept(first, "b")
        await qmgr.accept(encode_apdu(message("dan@d")), "b")
        being_sent = await qmgr.lease("d")
        step(YEAR)
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
        await qmgr.failed(being_sent, try_later("not now"))
        await next_lease(qmgr, "d")
        assert await qmgr.accept(first, "b") == queue_id
        step(-YEAR)
        last = await qmgr.accept(encode_apdu(message("cat@c")), "b")
        assert abs(time_of(message_of(last)) - time.time()) < 3600
        lifetimes = [round((each.expires_at - time.time()) / 86_400) for each in qmgr.transfers()]
        assert lifetimes == [5, 5, 5, 5]


@pytest.mark.parametrize("store", ["postgresql"])
async def test_agents_follow_a_step_that_their_database_makes_too(gateway, step, monkeypatch):
    monkeypatch.setattr(session, "_MOST_SKEW", math.inf)  # as if the server's clock moved with ours
    monkeypatch.setattr(session, "_BEAT_SECONDS", 0.1)
    gateway.settings["queue"].update(first_retry=500, longest_retry=500)

    def days_left():
        return [round((each.expires_at - time.time()) / 86_400) for each in one.transfers()]

    async with core(gateway) as one, core(gateway.second_host("two")) as two:
        await one.accept(encode_apdu(message("cat@c", "dan@d")), "b")
        being_sent = await next_lease(two, "d")
        step(YEAR)
        await two.failed(being_sent, try_later("not now"))
        await until(lambda: days_left() == [5, 5])
        assert await next_lease(one, "c")
        step(-YEAR)
        assert await next_lease(one, "d")
        await until(lambda: days_left() == [5, 5])
        assert [event.event for event in one.history()] == ["queued", "queued", "deferred"]


async def test_a_step_back_while_the_agent_is_stopped(gateway, step):
    step(YEAR)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
        await qmgr.failed(await qmgr.lease("c"), try_later("not now"))
    step(-YEAR)
    async with core(gateway) as qmgr:
        await until(lambda: qmgr.transfers()[0].expires_at < time.time() + 6 * 86_400)
        assert await next_lease(qmgr, "c")
        assert time_of(message_of(await qmgr.accept(encode_apdu(message("cat@c")), "b"))) < time.time() + 3600


async def test_a_latest_delivery_time_does_not_move(qmgr, step):
    latest = LATEST_DELIVERY_TIME.make(datetime.now(UTC) + timedelta(hours=1))
    await qmgr.accept(encode_apdu(message("cat@c", extensions=(latest,))), "b")
    step(7200)
    await until(lambda: [peer for peer, *_ in queued(qmgr)] == ["b"])
    assert "latest delivery time" in (await send_next(qmgr, "b")).recipients[0].supplementary_information


def test_an_id_is_never_used_twice_after_a_step_back(monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 5_000_000)
    ids = Ids(10**12, {5000, 5001, 5003}.__contains__)
    assert [ids.next() for _ in range(3)] == [5002, 5004, 5005]


@pytest.fixture
def ticking(monkeypatch):
    """A clock that stands still between steps, so that after a step back it shows the same times again."""
    monkeypatch.setattr(session, "_MOST_SKEW", math.inf)
    monkeypatch.setattr(taken_ids, "_READ_AHEAD", 12)
    now = [time.time_ns()]
    monkeypatch.setattr(time, "time_ns", lambda: now[0])
    monkeypatch.setattr(time, "time", lambda: now[0] / 1e9)
    monkeypatch.setattr(Clock, "_read", staticmethod(float))
    return lambda seconds: now.__setitem__(0, now[0] + seconds * 10**9)


async def accepted(qmgr, recipient):
    try:
        return await qmgr.accept(encode_apdu(message(recipient)), "b")
    except Unavailable as error:
        if "clock was set back" not in str(error):
            raise


def new_id(qmgr):
    with contextlib.suppress(Unavailable):
        return qmgr.store.ids.next()


@pytest.mark.both_stores
@pytest.mark.parametrize("restarts", [False, True])
async def test_new_mail_gets_no_id_that_the_queue_has_from_before_a_step_back(gateway, ticking, restarts):
    async def accept_one_each_minute(domain):
        for number in range(10):
            while not await accepted(qmgr, f"user{number}@{domain}"):
                await asyncio.sleep(0.01)
            ticking(60)

    async with contextlib.AsyncExitStack() as running:
        qmgr = await running.enter_async_context(core(gateway))
        await accept_one_each_minute("c")
        if restarts:
            await running.aclose()
        ticking(-600)
        if restarts:
            qmgr = await running.enter_async_context(core(gateway))
        await accept_one_each_minute("d")
        assert Counter(each.hop for each in qmgr.transfers()) == {"c": 10, "d": 10}


@pytest.mark.parametrize("store", ["postgresql"])
async def test_nor_one_that_is_planned_and_not_yet_committed(gateway, ticking):
    async with core(gateway) as qmgr:
        planned = qmgr.store.ids.next()
        ticking(60)
        qmgr.store.ids.next()
        ticking(-60)
        assert await until(partial(new_id, qmgr)) > planned
