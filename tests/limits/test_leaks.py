"""What a failed transfer held is freed at once. The garbage collector, which seldom runs, is off."""

import asyncio
import contextlib
import gc
import time
import weakref

import pytest

from tests.support.agent import core, message, queued
from tests.support.capture import RecordingProxy
from tests.support.environment import free_port, until
from tests.support.gateway import Gateway
from tests.support.multicast import PlayedNode, agent, join, loopback_link
from tests.support.p1_peer import P1Node
from x400milter.agent.channels.p1.channel import P1Channel
from x400milter.base.limits import MEGABYTE
from x400milter.osi.rtse import Association
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import Data
from x400milter.runtime import spool
from x400milter.x400 import trace_codec
from x400milter.x400.p1.apdu import encode_apdu

LARGE = bytes(2 * MEGABYTE)


@pytest.fixture
def alive(monkeypatch):
    """Counts the objects of some classes, among those made in this test."""
    made = weakref.WeakSet()

    def note(kind):
        def init(self, *arguments, real=kind.__init__, **options):
            made.add(self)
            if kind is not spool._Mapping:
                real(self, *arguments, **options)

        monkeypatch.setattr(kind, "__init__", init)

    for kind in (Association, spool.Spool, spool._Mapping):
        note(kind)
    monkeypatch.setattr("logging.Logger.handle", lambda *_: None)  # pytest would keep the errors
    gc.disable()
    yield lambda *kinds: sum(isinstance(each, kinds) for each in made)
    gc.enable()


@pytest.mark.parametrize("checkpoint_size", [0, 63])
async def test_both_ends_of_a_broken_association(alive, checkpoint_size):
    port, settings = free_port(), {"p1": {"recovery_timeout": 0}, "checkpoint_size": checkpoint_size}
    async with P1Node("b", "a", listen=port, **settings):
        with RecordingProxy(port, [20_000]) as proxy:
            async with P1Node("a", "b", call=proxy.port, **settings) as sender:
                sender.send(bytes(200_000))
                await until(lambda: sender.confirmed)
                await until(lambda: alive(Association) <= 2)  # the ends of the second
        assert len(proxy.conversations) == 2


@pytest.mark.parametrize("fault", ["no room", "the commit fails"])
async def test_a_message_that_the_queue_cannot_take(tmp_path, alive, monkeypatch, fault):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b")
    async with core(gateway) as qmgr:
        if fault == "no room":
            monkeypatch.setattr(qmgr.store.database.disk, "shortage", lambda size: "the disk is full")
        else:
            await qmgr.execute(
                "CREATE TEMP TRIGGER full BEFORE INSERT ON contents BEGIN SELECT * FROM absent; END"
            )
        await (channel := P1Channel(qmgr.config, qmgr)).start()
        async with P1Node("b", "a", call=gateway.p1_port) as sender:
            sender._back_off = 600
            sender.send(encode_apdu(message("ann@a", content=LARGE)))
            await until(lambda: sender.downs)
            await until(lambda: not alive(spool.Spool, spool._Mapping))
        await channel.stop()


@pytest.fixture
async def radio(tmp_path):
    gateway = join(Gateway(tmp_path, "a"), link := loopback_link(), "b")
    gateway.settings["limits"] = {"message_size": 3 * MEGABYTE}
    with contextlib.closing(PlayedNode("b", link)) as played:
        async with agent(gateway) as (qmgr, channel):
            yield played, qmgr, channel._inbox


@pytest.mark.parametrize("content", [LARGE, 2 * LARGE], ids=["unreadable", "too large"])
async def test_what_p_mul_inflates_and_sets_aside(alive, radio, content):
    played, qmgr, _ = radio
    await played.give(1, content)
    assert [state for _, state, _ in queued(qmgr)] == ["aside"]
    await until(lambda: not alive(spool.Spool, spool._Mapping))


async def test_p_mul_inflates_two_large_messages_at_a_time_to_disk_and_a_small_one_passes(radio, monkeypatch):
    played, qmgr, _ = radio
    admit, held, go_on = qmgr.admit, [], asyncio.Event()

    async def hold_large(origin, incoming):
        if len(incoming.content) > MEGABYTE:
            held.append(type(incoming.content))
            await go_on.wait()
        return await admit(origin, incoming)

    monkeypatch.setattr(qmgr, "admit", hold_large)
    for number in range(1, 6):
        played.send(*played.pdus(number, LARGE, wrapper.P1))
    await until(lambda: len(held) >= 2)
    await played.give(9, b"<bob@b.example>\r\n<sam@a.example>\r\n\r\nSubject: Orders\r\n\r\nAye.\r\n")
    assert held == [memoryview] * 2
    go_on.set()
    await until(lambda: len(queued(qmgr)) == 6)


async def test_fragments_that_are_dropped_leave_the_disk_even_while_it_is_behind(radio, monkeypatch):
    played, qmgr, inbox = radio
    monkeypatch.setattr("x400milter.agent.queue.pmul_journal._MOST_WAITING", 100_000)
    inbox.receiver.room, journal = 70_000, qmgr.store.pmul._journal
    for number in range(1, 100):
        inbox.receiver.receive(Data(6, played.id, number, 1, bytes(60_000)), time.monotonic())
    assert len(journal._waiting) < 10
    await until(lambda: not journal._waiting)
    assert qmgr.select("SELECT message FROM pmul_received") == []


async def test_an_association_that_is_cut_while_it_waits_for_a_slot():
    port = free_port()
    async with P1Node("b", "a", listen=port) as receiver, P1Node("a", "b", call=port) as sender:
        budget = receiver.channel._shared.receiving
        slots = [budget.add(0, "a") for _ in range(3)]
        sender.send(2 * LARGE)
        (waiting,) = await until(lambda: list(budget._waiting))
        (association,) = receiver.channel._listener._callers._hops
        association.dismiss()
        await until(lambda: waiting not in budget._waiting)
        for slot in slots:
            slot.release()
        await until(lambda: sender.confirmed)
    assert receiver.received == [2 * LARGE]


def test_a_domain_with_many_unknown_members_is_not_remembered():
    tree = [("country", ("printable", "")), ("admd", ("printable", "")), *1000 * [(None, None)]]
    assert trace_codec.read_domain(tree).country == ""
    assert tuple(tree) not in trace_codec._domains_read
