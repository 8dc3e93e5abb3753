"""The mail channel when workers die or freeze, and when the relay or the queue is away."""

import asyncio
from collections import Counter

import pytest

from tests.link.ends import agent, bare_engine, for_mail, in_background, next_delivery, site, take
from tests.support.agent import queued
from tests.support.environment import until
from tests.support.faulty_queue import Faults
from x400milter.agent.channels import unavailable
from x400milter.agent.channels.mail import channel, losses, relay, worker
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import Unavailable
from x400milter.base.failure import try_later
from x400milter.link import client
from x400milter.link.client import AgentLink
from x400milter.link.messages import Delivered, Outcome, Ready
from x400milter.link.socket import to_frames


@pytest.fixture
def gateway(tmp_path, monkeypatch):
    for name in ("_WATCH_SECONDS", "_GATHER_SECONDS", "_QUEUE_RETRY_SECONDS"):
        monkeypatch.setattr(channel, name, 0.02)
    monkeypatch.setattr(client, "_READY_SECONDS", 0.05)
    gateway = site(tmp_path)
    gateway.settings["queue"].update(first_retry=0.01, longest_retry=0.05)
    return gateway


async def die_with(gateway, count=1):
    with bare_engine(gateway) as engine:
        await engine.send_multipart(to_frames(0, Ready(8)))
        for _ in range(count):
            await next_delivery(engine)


async def test_a_mail_that_kills_its_workers_is_set_aside_and_its_companions_arrive(gateway):
    deaths = 0

    async def workers():
        """Each dies a moment after it is given the poison, with whatever else it has by then."""
        nonlocal deaths
        await die_with(gateway, 5)
        while True:
            with bare_engine(gateway) as engine:
                await engine.send_multipart(to_frames(0, Ready(8)))
                while (given := await next_delivery(engine))[1].queue_id != poison:
                    await engine.send_multipart(to_frames(given[0], Delivered({0: Outcome()})))
                await asyncio.sleep(0.03)
                deaths += 1

    async with agent(gateway) as qmgr:
        poison, *_ = [await for_mail(qmgr) for _ in range(5)]
        async with in_background(workers()):
            await until(lambda: [each.state for each in qmgr.transfers()] == ["aside"])
        (aside,) = qmgr.transfers()
        assert (aside.queue_id, deaths) == (poison, losses.MOST_DEATHS)
        assert "worker died" in aside.last_error
        assert [past.event for past in qmgr.history()].count("delivered") == 4


async def test_a_death_counts_an_attempt_and_backs_off(gateway):
    gateway.settings["queue"].update(first_retry=1000, longest_retry=1000)
    async with agent(gateway) as qmgr:
        await for_mail(qmgr)
        await die_with(gateway)
        assert await until(lambda: [(t.state, t.attempts) for t in qmgr.transfers()] == [("waiting", 1)])


async def test_deaths_are_counted_across_restarts_and_only_in_a_row(gateway):
    async def die(attempts):
        await die_with(gateway)
        return await until(lambda: [t.last_error for t in qmgr.transfers() if t.attempts == attempts])

    async with agent(gateway) as qmgr:
        await for_mail(qmgr)
        await die(1)
    async with agent(gateway) as qmgr:
        assert "2 of 5" in (await die(2))[0]
        with bare_engine(gateway) as engine:
            await engine.send_multipart(to_frames(0, Ready(1)))
            number, *_ = await next_delivery(engine)
            await engine.send_multipart(to_frames(0, Ready(0, (number,))))
            await engine.send_multipart(to_frames(number, Delivered({0: Outcome(try_later("not now"))})))
            await until(lambda: qmgr.transfers()[0].attempts == 3)
        assert "1 of 5" in (await die(4))[0]


async def test_a_worker_that_is_stopped_in_mid_delivery_counts_nothing(gateway):
    calls = []

    async def hang(request, content):
        calls.append(request)
        await asyncio.Event().wait()

    async with agent(gateway) as qmgr:
        await for_mail(qmgr)
        for _ in range(3):
            calls.clear()
            async with AgentLink(gateway.config()) as link, in_background(link.serve(hang, 1)):
                await until(lambda: calls)
        assert [(t.state, t.attempts) for t in qmgr.transfers()] == [("ready", 0)]


async def test_a_suspect_does_not_keep_other_mail_from_a_worker_that_stays_busy(gateway, monkeypatch):
    monkeypatch.setattr(channel, "_EMPTYING_SECONDS", 0.02)
    async with agent(gateway) as qmgr:
        with bare_engine(gateway) as busy:
            await busy.send_multipart(to_frames(0, Ready(1)))
            await for_mail(qmgr)
            await next_delivery(busy)
            await for_mail(qmgr)
            await die_with(gateway)
            await busy.send_multipart(to_frames(0, Ready(8)))
            await until(lambda: qmgr.transfers()[1].attempts > 1)
            assert await for_mail(qmgr) == (await next_delivery(busy))[1].queue_id
            assert "1 of 5" in qmgr.transfers()[1].last_error


async def test_frozen_workers_are_a_problem_until_one_answers(gateway, monkeypatch):
    async with agent(gateway) as qmgr:
        (mail,) = qmgr.channels
        with bare_engine(gateway) as engine:
            await engine.send_multipart(to_frames(0, Ready(1)))
            await until(lambda: mail.engines)
            assert mail.problem() == ""
            monkeypatch.setattr(worker, "QUIET_SECONDS", 0.3)
            assert "stopped answering" in await until(mail.problem)
            assert mail.engines == 0
            await engine.send_multipart(to_frames(0, Ready(1)))
            assert await until(lambda: mail.engines and not mail.problem())


async def test_one_mail_shows_a_dead_relay_and_none_is_needed_to_show_it_back(gateway, monkeypatch):
    monkeypatch.setattr(relay, "_CHECK_SECONDS", 0.02)
    gateway.settings["queue"].update(first_retry=1000, longest_retry=1000)
    failures = [try_later("cannot be converted now"), try_later("cannot use the relay", "4.4.1")]
    checks, back = [], False

    async def handler(request, content):
        return Delivered({0: Outcome(failures.pop())})

    async def check():
        checks.append(back)
        return back

    config = gateway.config()
    async with agent(gateway) as qmgr, AgentLink(config) as one, AgentLink(config) as two:
        hop = qmgr.scheduler.hops[MAIL]
        async with in_background(one.serve(handler, 8, check)), in_background(two.serve(handler, 8, check)):
            for _ in range(2):
                await for_mail(qmgr)
                await until(lambda: checks and all(each.attempts for each in qmgr.transfers()))
                assert hop.last_error == "4.4.1 cannot use the relay"
            back = True
            await until(lambda: not hop.last_error)


async def test_a_queue_that_is_slow_and_often_away_loses_and_repeats_nothing(gateway):
    served, calls = [], Counter()

    async def handler(request, content):
        served.append(request.queue_id)
        await asyncio.sleep(0.01)
        return await take(request, content)

    def unreliable(name, method):
        async def call(*arguments, **options):
            calls[name] += 1
            await asyncio.sleep(0.001)
            if calls[name] in (1, 2, 5, 9):
                raise Unavailable("the database is away")
            result = await method(*arguments, **options)
            await asyncio.sleep(0.001)
            return result

        return call

    async with AgentLink(gateway.config()) as link, in_background(link.serve(handler, 4)):
        async with agent(gateway) as qmgr:  # it stops with deliveries under way
            ids = [await for_mail(qmgr) for _ in range(4)]
            await until(lambda: len(served) == 4)
        async with agent(gateway) as qmgr:
            for name in ("has_work", "lease", "lease_by_id", "is_leased", "content", "settle", "failed"):
                setattr(qmgr, name, unreliable(name, getattr(qmgr, name)))
            ids += [await for_mail(qmgr) for _ in range(12)]
            await until(lambda: not queued(qmgr))
    assert sorted(served) == sorted(ids)


async def test_a_queue_that_stays_away_is_not_asked_in_a_spin(gateway, monkeypatch):
    monkeypatch.setattr(unavailable, "_SHORTEST", 1000)
    calls = []

    async def away(*arguments, **options):
        calls.append(arguments)
        raise Unavailable("the database is away")

    async with agent(gateway) as qmgr, AgentLink(gateway.config()) as link:
        qmgr.lease = away
        async with in_background(link.serve(take, 4)):
            await until(lambda: calls)
            await for_mail(qmgr)
            await asyncio.sleep(0.1)
            assert (await link.resolve("bob@b.example")).peer == "b"
    assert len(calls) == 1


async def test_handing_out_stops_while_outcomes_cannot_be_committed(gateway):
    served, room = [], asyncio.Event()

    async def handler(request, content):
        served.append(request.queue_id)
        return await take(request, content)

    async with agent(gateway) as qmgr, AgentLink(gateway.config()) as link:
        settle = qmgr.settle

        async def when_there_is_room(*arguments):
            await room.wait()
            await settle(*arguments)

        qmgr.settle = when_there_is_room
        ids = [await for_mail(qmgr) for _ in range(20)]
        async with in_background(link.serve(handler, 2)):
            await until(lambda: served)
            await asyncio.sleep(0.2)
            assert len(served) <= 4
            room.set()
            await until(lambda: not queued(qmgr))
    assert sorted(served) == sorted(ids)


async def test_an_outcome_that_came_while_the_queue_was_away_outlives_its_worker(gateway):
    async with agent(gateway) as qmgr:
        faults = Faults(qmgr, ["lease_by_id"], failing=["lease_by_id"])
        await for_mail(qmgr)
        (transfer,) = qmgr.transfers()
        with bare_engine(gateway) as worker:  # it delivered for the agent that ran before this one
            await worker.send_multipart(to_frames(transfer.id, Delivered({0: Outcome(reply="250 ok")})))
            await until(lambda: faults.failed)
        faults.failing.clear()
        await until(lambda: not queued(qmgr))
        assert [event.event for event in qmgr.history()] == ["queued", "delivered"]


async def test_a_transfer_whose_outcome_is_waiting_goes_to_no_other_worker(gateway):
    served = []

    async def handler(request, content):
        served.append(request.queue_id)
        return await take(request, content)

    async with agent(gateway) as qmgr, AgentLink(gateway.config()) as link:
        faults = Faults(qmgr, ["lease_by_id"], failing=["lease_by_id"])
        await for_mail(qmgr)
        (transfer,) = qmgr.transfers()
        with bare_engine(gateway) as worker:
            await worker.send_multipart(to_frames(transfer.id, Delivered({0: Outcome(reply="250 ok")})))
            await until(lambda: faults.failed)
        async with in_background(link.serve(handler, 1)):
            await until(lambda: not queued(qmgr))
    assert served == []
