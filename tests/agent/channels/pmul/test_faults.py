"""The P_Mul channel when the queue is unavailable, or the clock is set."""

import asyncio
import contextlib
import time
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from tests.support.agent import core, queued
from tests.support.environment import until
from tests.support.faulty_queue import Faults
from tests.support.gateway import Gateway
from tests.support.multicast import PlayedNode, agent, join, loopback_link
from x400milter.agent.channels.base import Incoming
from x400milter.agent.channels.pmul.channel import PmulChannel
from x400milter.agent.queue.model import MAIL
from x400milter.mail.mule import read_payload, write_stored
from x400milter.pmul.pdu import Ack, AckEntry

OUTGOING = b"<sam@a.example>\r\n<bob@b.example>\r\n\r\nSubject: Orders\r\n\r\nSail.\r\n"
INCOMING = b"<bob@b.example>\r\n<sam@a.example>\r\n\r\nSubject: Orders\r\n\r\nAye.\r\n"
OF_THE_QUEUE = ("lease", "lease_alongside", "lease_by_id", "content", "delay_warning_due", "sent", "failed")
OF_THE_STORE = ("add_sending", "fragments", "silent_nodes", "all_finished", "unfinished", "all_sending")
AT_THE_START = ("lease_by_id", *OF_THE_STORE[2:])
YEAR = 365 * 86400


@pytest.fixture
def a(tmp_path):
    return join(Gateway(tmp_path, "a"), loopback_link(), "b")


@pytest.fixture
async def b(a):
    with contextlib.closing(PlayedNode("b", a.settings["pmul"])) as played:
        yield played


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("x400milter.agent.channels.pmul.channel._RETRY_SECONDS", 0.1)


async def submit(qmgr):
    now = datetime.now(UTC)
    await qmgr.admit(MAIL, Incoming(write_stored(read_payload(OUTGOING, now), now), "mule"))


@pytest.mark.parametrize("failing", [name for name in (*OF_THE_QUEUE, *OF_THE_STORE) if name != "failed"])
async def test_mail_waits_for_the_queue_and_nobody_is_blamed(a, b, failing):
    if failing in AT_THE_START:
        async with agent(a) as (qmgr, _):
            await submit(qmgr)
            await b.take()
    async with core(a) as qmgr:
        faults = Faults(
            *((qmgr, [failing]) if failing in OF_THE_QUEUE else (qmgr.store.pmul, [failing])), [failing]
        )
        qmgr.channels.append(channel := PmulChannel(a.config(), qmgr, qmgr.store.pmul))
        await channel.start()
        assert ("the database is away" in channel.problem()) == (failing in AT_THE_START)
        running, ending = asyncio.create_task(channel.run()), asyncio.create_task(faults.end_soon())
        try:
            if failing not in AT_THE_START:
                await submit(qmgr)
            b.skip_unread()
            b.ack((await b.take())[0].message)
            await until(lambda: not queued(qmgr))
            assert await ending < 8
            assert not (running.done() or channel.problem() or qmgr.scheduler.hops["b"].last_error)
            assert len({pdu.message for pdu in b.heard}) == 1
            assert "deferred" not in [event.event for event in qmgr.history()]
        finally:
            running.cancel()
            await asyncio.wait([running])
            await channel.stop()


async def test_a_message_whose_fragments_are_lost_is_sent_anew(a, b):
    async with agent(a) as (qmgr, _):
        await submit(qmgr)
        first = await b.take()
    async with core(a) as qmgr:
        await qmgr.execute("DELETE FROM pmul_fragments")
    async with agent(a):
        await until(
            lambda: any(getattr(pdu, "number", 0) and pdu.message != first[0].message for pdu in b.heard)
        )


@pytest.mark.parametrize("step", [-YEAR, YEAR])
async def test_a_step_of_the_clock_stalls_neither_repeats_nor_acks(a, b, step, monkeypatch):
    real, pdus = time.time, b.pdus(1, INCOMING, size=20)
    async with agent(a) as (qmgr, _):
        await submit(qmgr)
        first = await b.take()
        b.send(*pdus[:2])
        await b.next(Ack)
        monkeypatch.setattr(time, "time", lambda: real() + step)
        b.skip_unread()
        assert await b.take() == first
        await b.next(Ack, lambda ack: ack.entries[0].missing)
        b.send(*pdus[2:])
        await b.next(Ack, lambda ack: AckEntry(b.id, 1) in ack.entries)


async def test_a_restored_message_expires_no_later_than_the_queue_says(a, b):
    async with agent(a) as (qmgr, _):
        await submit(qmgr)
        address = (await b.take())[0]
    async with core(a) as qmgr:
        await qmgr.execute(f"UPDATE pmul_sending SET expiry = expiry + {YEAR}")
    await asyncio.sleep(0.05)
    b.skip_unread()
    async with agent(a):
        assert (await b.take())[0] == address


async def test_a_sender_whose_clock_is_behind_ours_is_heard(a, b):
    address, *data = b.pdus(1, INCOMING)
    async with agent(a) as (qmgr, _):
        b.send(replace(address, expiry=address.expiry - YEAR), *data)
        await b.next(Ack, lambda ack: AckEntry(b.id, 1) in ack.entries)
        assert queued(qmgr) == [(MAIL, "ready", "sam@a.example")]
