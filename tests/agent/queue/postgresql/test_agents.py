"""Two agents on one queue."""

import asyncio
import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.agent import core, message, next_lease, queued, send_next
from tests.support.environment import until
from tests.support.multicast import PlayedNode, agent, join, loopback_link, node
from x400milter.agent.admin.queue_actions import act
from x400milter.agent.admin.status import status_in
from x400milter.agent.mta.router import Router
from x400milter.agent.qmgr.timers import Timers
from x400milter.agent.queue.postgresql import schema, session
from x400milter.agent.queue.postgresql.server import Server
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Diagnostic, Failure, try_later
from x400milter.link.messages import Act, Outcome
from x400milter.pmul.pdu import Address
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Priority
from x400milter.x400.p1.report import Report


@pytest.fixture
async def one(qmgr):
    return qmgr


@pytest.fixture
async def two(gateway):
    async with core(gateway.second_host("two")) as qmgr:
        yield qmgr


@contextlib.asynccontextmanager
async def frozen(qmgr):
    """It gives no sign of life meanwhile."""
    async with qmgr.store._session._turn:
        yield


def test_agents_that_start_at_once_make_the_tables_once(gateway):
    server = Server(gateway.config())

    def start(_):
        with server.connect() as connection:
            schema.upgrade(connection)
            return connection.execute("TABLE format").fetchall()

    with ThreadPoolExecutor(6) as threads:
        assert list(threads.map(start, range(6))) == [[(len(schema.STEPS),)]] * 6


async def test_what_one_accepts_wakes_the_other(one, two):
    sending = asyncio.create_task(send_next(two, "c"))
    await asyncio.sleep(0.2)
    await one.accept(encode_apdu(sent := message("cat@c")), "b")
    assert (
        await asyncio.wait_for(sending, 3)
    ).identifier == sent.identifier  # before it would look by itself
    assert queued(one) == []


async def test_a_repeat_is_caught_whichever_agent_it_reaches(one, two):
    apdus = [encode_apdu(message("cat@c", "dan@d")) for _ in range(20)]
    ids = await asyncio.gather(*(each.accept(apdu, "b") for apdu in apdus for each in (one, two)))
    assert ids[::2] == ids[1::2]
    assert len(set(ids)) == 20
    assert len(queued(one)) == 40


async def test_no_transfer_is_leased_by_both(one, two):
    for _ in range(60):
        await one.accept(encode_apdu(message("cat@c")), "b")
    leases = []

    async def take(qmgr):
        while True:
            if lease := await next_lease(qmgr, "c"):
                leases.append(lease.id)

    tasks = [asyncio.create_task(take(each)) for each in (one, two, one, two)]
    await until(lambda: len(leases) >= 60)
    await asyncio.sleep(0.2)
    for task in tasks:
        task.cancel()
    assert len(leases) == len(set(leases)) == 60


async def test_priority_holds_for_the_site(one, two):
    await one.accept(encode_apdu(message("cat@c")), "b")
    urgent = await two.accept(encode_apdu(message("cat@c", priority=Priority.URGENT)), "b")
    assert (await next_lease(one, "c")).queue_id == urgent


async def test_a_report_finds_a_subject_that_the_other_agent_sent(one, two):
    await one.accept(encode_apdu(message("cat@c")), "b")
    await send_next(one, "c")
    (record,) = one.select("SELECT mts_id, originator FROM messages")
    subject = await two.store.subject(record[0].upper(), record[1])
    assert (subject.origin, list(subject.hops.values())) == ("b", [{"c"}])
    await one.accept(encode_apdu(sent := message("cat@c")), "b")
    await two.failed(await next_lease(two, "c"), Failure("5.1.1", "unknown", diagnostic=Diagnostic(0)))
    report = await send_next(one, "b")
    assert isinstance(report, Report)
    assert report.subject_identifier == sent.identifier


async def test_a_peer_that_is_renamed_host_by_host_gets_all_its_bounces(gateway):
    hosts = gateway, gateway.second_host("two")

    async def rename(host, qmgr):
        host.settings["peer"]["berlin"] = host.settings["peer"].pop("b") | {"mta_name": "b"}
        qmgr.reconfigure(Router(host.config()))
        await Timers(qmgr).follow_peers()

    async with core(hosts[0]) as one, core(hosts[1]) as two:
        await rename(hosts[0], one)
        await two.accept(encode_apdu(message("cat@c", sender="sam@nowhere")), "b")
        await rename(hosts[1], two)
        await two.failed(await next_lease(two, "c"), Failure("5.1.1", "unknown"))
        assert [(peer, state) for peer, state, _ in queued(two)] == [("berlin", "ready")]


async def test_a_hold_holds_for_the_site(one, two):
    await one.accept(encode_apdu(message("cat@c")), "b")
    (transfer,) = one.transfers()
    await act(two, Act("hold", {transfer.id: (0,)}))
    assert await one.lease("c") is None
    await act(two, Act("release", {one.transfers()[0].id: (0,)}))
    assert (await next_lease(one, "c")).queue_id == transfer.queue_id


async def test_a_peer_that_is_down_is_left_alone_by_all(gateway):
    gateway.settings["queue"].update(first_retry=500, longest_retry=500)
    async with core(gateway) as one, core(gateway.second_host("two")) as two:
        one.hop_down("c", "connection refused")
        await until(lambda: two.contacts().get("c") == one.contacts()["c"])
        await two.accept(encode_apdu(message("cat@c")), "b")
        waiting = asyncio.create_task(two.wait("c"))
        assert not (await asyncio.wait([waiting], timeout=0.2))[0]
        one.hop_up("c")
        await asyncio.wait_for(waiting, 30)


async def test_the_limit_on_associations_holds_for_the_site(one, two):
    give_up = await one.reserve_association("c", 2)
    assert await two.reserve_association("c", 2)
    assert (await one.reserve_association("c", 2), await two.reserve_association("c", 2)) == (None, None)
    assert await two.reserve_association("d", 2)
    give_up()
    await asyncio.sleep(0.2)
    assert await two.reserve_association("c", 2)


async def test_an_association_that_outlasts_its_session_still_counts(one, two):
    assert await one.reserve_association("c", 1)
    await one.accept(encode_apdu(message("cat@c")), "b")
    one.store._session.abort()
    await until(lambda: one.store._session.joins > 1)
    assert await next_lease(one, "c")
    assert await two.reserve_association("c", 1) is None


async def test_an_association_whose_place_was_taken_gets_no_mail(one, two):
    assert await one.reserve_association("c", 1)
    await one.accept(encode_apdu(message("cat@c", "dan@d")), "b")
    async with frozen(one):
        while not (give_up := await two.reserve_association("c", 1)):
            await asyncio.sleep(0.05)
    await until(lambda: one.store._session.joins > 1)
    assert await next_lease(one, "d")
    assert (await one.has_work("c"), await one.lease("c")) == (False, None)
    give_up()
    assert await next_lease(one, "c")


async def test_an_agent_that_freezes_in_the_middle_of_a_statement_keeps_no_lock(one, two):
    """The server does not take it for idle, so its own time limit does not help."""
    stuck, thawed = threading.Event(), threading.Event()

    def rows():
        yield ()
        stuck.set()
        thawed.wait(60)

    def write(db):
        db.execute("SELECT 1 FROM pmul_term FOR SHARE")
        db.executemany("DELETE FROM pmul_silent", rows())

    writing = asyncio.create_task(one.store.database.write(write))
    try:
        await until(stuck.is_set)
        async with frozen(one):
            assert await asyncio.wait_for(two.store.pmul.become_node(), 30)
    finally:
        thawed.set()
        with contextlib.suppress(Unavailable):
            await writing


async def test_an_agent_that_has_been_away_for_a_week_is_no_problem_any_more(gateway, one):
    async with core(gateway.second_host("two")):
        pass
    away = "UPDATE agents SET condition = 'lost', heard_at = now() - interval '{}' WHERE id = 1"
    for age, states in (("6 days", ["lost", "running"]), ("8 days", ["running"])):
        await one.execute(away.format(age))
        report = one.look(lambda queue: status_in(queue, one.config, None))
        assert sorted(each.state for each in report.agents) == states


async def test_a_dead_agent_is_lost_although_the_servers_clock_was_set_back(one, two):
    await one.accept(encode_apdu(message("cat@c")), "b")
    lease = await next_lease(one, "c")
    async with frozen(one):
        await two.execute("UPDATE agents SET heard_at = heard_at + interval '1 year'")
        assert (await next_lease(two, "c")).id == lease.id


async def test_an_agent_that_was_frozen_cannot_settle_what_another_has_taken_over(one, two, caplog):
    await one.accept(encode_apdu(message("cat@c")), "b")
    stale = await next_lease(one, "c")
    assert await one.reserve_association("c", 1)
    async with frozen(one):
        taken = await next_lease(two, "c")
        assert await one.lease("c") is None
        report = two.look(lambda queue: status_in(queue, two.config, None))
        assert sorted(each.state for each in report.agents) == ["lost", "running"]
    assert await two.reserve_association("c", 1)
    await one.failed(stale, Failure("5.1.1", "unknown"))
    assert "another agent has taken it over" in caplog.text
    await two.sent(taken)
    assert [event.event for event in one.history()] == ["queued", "transferred"]
    assert queued(one) == []


async def test_the_outcome_of_a_frozen_agent_counts_if_nobody_took_over(one, two):
    await one.accept(encode_apdu(message("cat@c")), "b")
    lease = await next_lease(one, "c")
    async with frozen(one):
        await until(lambda: two.select("SELECT agent FROM transfers") == [(None,)])
    await one.sent(lease)
    assert queued(one) == []


async def test_an_agent_that_stops_gives_its_mail_back_at_once(gateway, two, monkeypatch, caplog):
    monkeypatch.setattr(session, "_BEAT_SECONDS", 0.0)  # so that one is due while it leaves
    monkeypatch.setattr(session, "LEASE_SECONDS", 300.0)
    async with core(gateway) as one:
        await one.accept(encode_apdu(message("cat@c")), "b")
        await next_lease(one, "c")
    assert "lost" not in caplog.text
    assert await next_lease(two, "c")
    report = two.look(lambda queue: status_in(queue, two.config, None))
    assert sorted(each.state for each in report.agents) == ["running", "stopped"]


async def test_a_standby_takes_over_the_p_mul_node_with_its_message_and_silence(gateway):
    join(gateway, link := loopback_link(), "c", "p1-pmul")
    with contextlib.closing(PlayedNode("c", link)) as ship:
        async with contextlib.AsyncExitStack() as first:
            one, channel = await first.enter_async_context(agent(gateway))
            async with agent(gateway.second_host("two")) as (two, standby):
                await two.accept(encode_apdu(message("cat@c")), "b")
                begun = await ship.take()
                assert (one.store.pmul.lock.held, two.store.pmul.lock.held) == (True, False)
                await standby.emcon((), True)
                await until(lambda: channel._node.silent)
                await first.aclose()
                ship.heard.clear()
                ship.skip_unread()
                await until(lambda: standby._running)
                await asyncio.sleep(0.3)
                assert ship.heard == []
                await standby.emcon((), False)
                assert await ship.take() == begun
                ship.ack(begun[0].message)
                await until(lambda: not queued(two))
                await two.accept(encode_apdu(message("cat@c")), "b")
                following = await ship.next(Address, lambda pdu: pdu.message != begun[0].message)
                assert following.destinations == ((node("c"), 2),)


async def test_p_mul_mail_can_be_held_from_a_host_that_is_not_the_node(gateway):
    join(gateway, link := loopback_link(), "c", "p1-pmul")
    with contextlib.closing(PlayedNode("c", link)) as ship:
        async with agent(gateway) as (one, _), agent(gateway.second_host("two")) as (two, _):
            await one.accept(encode_apdu(message("cat@c")), "b")
            begun, *_ = await ship.take()
            (transfer,) = two.transfers()
            assert (await act(two, Act("hold", {transfer.id: (0,)}))).done == (transfer.id,)
            assert [(peer, state) for peer, state, _ in queued(one)] == [("c", "held")]
            await act(two, Act("release", {transfer.id: (0,)}))
            await ship.next(Address, lambda pdu: pdu.message != begun.message)


async def test_a_frozen_p_mul_node_stands_down(gateway):
    join(gateway, link := loopback_link(), "c", "p1-pmul")
    with contextlib.closing(PlayedNode("c", link)) as ship:
        async with agent(gateway) as (one, channel), agent(gateway.second_host("two")) as (two, standby):
            await one.accept(encode_apdu(message("cat@c")), "b")
            begun = await ship.take()
            async with frozen(one):
                await until(lambda: standby._running)
            await until(lambda: not channel._running and not one.store.fault)
            ship.skip_unread()
            assert await ship.take() == begun
            ship.ack(begun[0].message)
            await until(lambda: not queued(two))
            assert [event.event for event in one.history()] == ["queued", "transferred"]


async def test_an_old_worker_does_not_inherit_its_agents_new_lease(one, two):
    await one.accept(encode_apdu(message("cat@c", "cy@c")), "b")
    stale = await next_lease(one, "c")
    async with frozen(one):
        taken = await next_lease(two, "c")
        await two.settle(taken, {0: Outcome(), 1: Outcome(try_later("not now"))})
    await until(lambda: one.store._session.joins == 2 and [state for _, state, _ in queued(one)] == ["ready"])
    await until(lambda: one.store.can_record)
    assert await one.lease("c") is None
    await one.failed(stale, try_later("too late"))
    assert list((await next_lease(one, "c")).transfer.recipients) == [1]
