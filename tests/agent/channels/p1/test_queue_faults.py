"""The P1 channel over a queue that is slow or unavailable."""

import asyncio
import time

import pytest

from tests.support.capture import RecordingProxy
from tests.support.environment import free_port, until
from tests.support.faulty_queue import Faults
from tests.support.p1_peer import P1Node
from x400milter.base.errors import Refused, Unavailable
from x400milter.base.failure import Failure

COROUTINES = ("wait", "has_work", "lease", "content", "sent", "failed")


@pytest.mark.parametrize(
    ("side", "failing"),
    [*(("caller", name) for name in COROUTINES[:-1]), ("called", "has_work"), ("called", "lease")],
)
async def test_mail_waits_for_the_queue_and_nobody_is_blamed(side, failing):
    port = free_port()
    b, a = P1Node("b", "a", listen=port), P1Node("a", "b", call=port, poll=3600 if side == "called" else 0)
    sender, receiver = (a, b) if side == "caller" else (b, a)
    faults = Faults(sender, COROUTINES, [failing])
    async with b, a:
        if side == "called":  # so that it must ask for the turn
            await asyncio.sleep(0.1)
        sender.send(b"mail")
        assert await faults.end_soon() < 8
        await until(lambda: sender.confirmed)
    assert receiver.received == [b"mail"]
    assert not (a.downs or b.downs or sender.failures or sender.leased)


async def test_a_failure_that_cannot_be_recorded_is_recorded_later():
    async def content(lease):
        raise Refused(Failure("5.6.5", "it cannot be downgraded"))

    async with P1Node("b", "a", listen=(port := free_port())), P1Node("a", "b", call=port) as a:
        a.content = content
        faults = Faults(a, COROUTINES, ["failed"])
        a.send(b"mail")
        assert await faults.end_soon() < 8
        await until(lambda: a.failures)
    assert not (a.downs or a.leased)


async def test_a_message_that_alone_cannot_be_read_lets_the_others_pass(monkeypatch):
    monkeypatch.setattr("x400milter.agent.channels.p1.outbox.MOST_TRIES", 2)

    async def content(lease):
        if lease.id == 1:
            raise Unavailable("a page is damaged")
        return b"good"

    async with P1Node("b", "a", listen=(port := free_port())), P1Node("a", "b", call=port) as a:
        a.content = content
        a.send(b"bad")
        a.send(b"good")
        assert await until(lambda: a.confirmed) == [b"good"]
    assert [(content, failure.temporary) for content, failure in a.failures] == [(b"bad", True)]


@pytest.mark.parametrize("slow", [COROUTINES, ["lease"]])
@pytest.mark.parametrize("count", [1, 2])
async def test_a_slow_lease_opens_no_more_associations_than_there_is_mail(slow, count):
    async with P1Node("b", "a", listen=(port := free_port())):
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, associations=8) as a:
                Faults(a, slow, delay=0.05)
                for total in (count, 2 * count):
                    for _ in range(count):
                        a.send(b"mail")
                    await until(lambda total=total: len(a.confirmed) == total)
    assert len(proxy.conversations) <= count


@pytest.mark.parametrize("step", [-3e7, 3e7])
async def test_a_step_of_the_clock_delays_no_poll(step, monkeypatch):
    port, real = free_port(), time.time
    async with (
        P1Node("b", "a", listen=port) as b,
        P1Node("a", "b", call=port, poll=0.05, p1={"idle_timeout": 0}) as a,
    ):
        for count in (1, 2):
            b.send(b"mail")
            await until(lambda count=count: len(b.confirmed) == count)
            await asyncio.sleep(0.02)
            monkeypatch.setattr(time, "time", lambda: real() + step)
    assert not a.downs
