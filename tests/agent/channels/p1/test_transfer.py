"""Two channels on loopback: modes, custody, turns and the life of associations."""

import asyncio
import random

import pytest
from msgspec.structs import replace

from tests.support.capture import RecordingProxy
from tests.support.environment import free_port, until
from tests.support.p1_peer import P1Node, node_config
from x400milter.asn1 import ber
from x400milter.base.errors import Refused, Unavailable
from x400milter.base.failure import Failure
from x400milter.base.limits import MEGABYTE, Limits

MODES = ("1988", "1988-x410", "1984")
RELEASE = b"\x02\xf0\x80\x09"


def apdu(size, seed=0):
    return ber.tlv(0xA0, random.Random(seed).randbytes(size))


@pytest.fixture
def port():
    return free_port()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("checkpoint_size", "window"), [(63, 16), (1, 1), (0, 3)])
async def test_messages_of_every_size_arrive_unchanged(port, mode, checkpoint_size, window):
    messages = [apdu(size) for size in (0, 100, *range(1005, 1025), 2048, 64_512, 300_000)]
    terms = {"checkpoint_size": checkpoint_size, "window": window}
    async with P1Node("b", "a", listen=port, **terms) as b, P1Node("a", "b", call=port, mode=mode) as a:
        for message in messages:
            a.send(message)
        await until(lambda: len(a.confirmed) == len(messages))
    assert sorted(b.received) == sorted(messages)
    assert not a.downs


@pytest.mark.parametrize("call", ["[::1]:{}", "localhost:{}", '#1/"s"/"t"/Internet-RFC-1006=::1+{}'])
async def test_ipv6_names_and_selectors(port, call):
    listen = f"[::1]:{port}" if "::" in call else port
    async with P1Node("b", "a", listen=listen) as b, P1Node("a", "b", call=call.format(port)) as a:
        a.send(apdu(10))
        await until(lambda: a.confirmed)
    assert b.received == [apdu(10)]


async def test_the_next_network_address_is_tried(port):
    call = f"Internet=127.0.0.1+{free_port()}_Internet=127.0.0.1+{port}"
    async with P1Node("b", "a", listen=port), P1Node("a", "b", call=call) as a:
        a.send(apdu(10))
        await until(lambda: a.confirmed)
    assert not a.downs


async def test_nothing_is_confirmed_before_it_is_stored(port):
    arrived, stored = asyncio.Event(), asyncio.Event()

    async def slow_accept(content, peer):
        arrived.set()
        await stored.wait()

    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port) as a:
        b.accept = slow_accept
        a.send(apdu(10))
        await arrived.wait()
        await asyncio.sleep(0.1)
        assert not a.confirmed
        stored.set()
        await until(lambda: a.confirmed)


@pytest.mark.parametrize("mode", MODES)
async def test_a_message_that_cannot_be_stored_stays_with_its_sender(port, mode):
    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, mode=mode) as a:
        b.refuse = lambda _: not a.downs
        a.send(apdu(100_000))
        await until(lambda: a.confirmed)
    assert a.downs == ["RTSE: the peer declined a message: it cannot store mail at present"]
    assert b.received == [apdu(100_000)]


async def test_a_message_that_is_always_declined_steps_aside(port):
    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, associations=1) as a:
        b.refuse = lambda content: content == apdu(1)
        a.send(apdu(1))
        a.send(apdu(2))
        await until(lambda: a.confirmed)
    assert [(content, failure.temporary) for content, failure in a.failures] == [(apdu(1), True)]
    assert b.received == [apdu(2)]


async def test_a_message_that_always_breaks_the_association_steps_aside(port):
    def choke(content):
        if content == apdu(1):
            raise RuntimeError("a fault in the peer")

    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, associations=1) as a:
        b.refuse = choke
        a.send(apdu(1))
        a.send(apdu(2))
        await until(lambda: a.confirmed)
    assert [(content, failure.status) for content, failure in a.failures] == [(apdu(1), "4.4.2")]
    assert b.received == [apdu(2)]


async def test_a_peer_that_breaks_on_every_message_is_down(port):
    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, associations=1) as a:
        b.refuse = lambda _: 1 / 0
        for number in range(3):
            a.send(apdu(number))
        await until(lambda: a.downs)
    assert a.downs == ["RTSE: the peer aborted: it has a temporary problem"]
    assert len(a.failures) == 3


async def test_content_that_cannot_be_prepared_fails_alone(port):
    failure = Failure("5.6.5", "it cannot be downgraded")

    async def content(transfer):
        if transfer.id == 1:
            raise Refused(failure)
        return apdu(2)

    async with P1Node("b", "a", listen=port), P1Node("a", "b", call=port) as a:
        a.content = content
        a.send(apdu(1))
        a.send(apdu(2))
        await until(lambda: a.confirmed)
    assert a.failures == [(apdu(1), failure)]


@pytest.mark.parametrize("mode", MODES)
async def test_a_message_larger_than_any_real_one_is_declined_at_its_first_segment(port, mode, monkeypatch):
    monkeypatch.setattr("x400milter.osi.receiver._READ_PAST_LIMIT", 600_000)
    exact = apdu(200_000 - 5)
    async with P1Node("b", "a", listen=port, limits=Limits(message_size=200_000), window=2) as b:
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, mode=mode, associations=1) as a:
                for message in (apdu(5 * MEGABYTE), apdu(200_000 - 4), exact):
                    a.send(message)
                await until(lambda: a.confirmed)
    assert b.received == [exact]
    assert ["too large" in failure.text for _, failure in a.failures] == [True, True]
    (conversation,) = proxy.conversations
    assert len(conversation.from_initiator) < 600_000


async def test_an_association_is_reused_and_then_released_when_idle(port):
    async with P1Node("b", "a", listen=port):
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port) as a:
                for number in range(1, 4):
                    a.send(apdu(number))
                    await until(lambda number=number: len(a.confirmed) == number)
                a.channel.reconfigure(replace(a.config, p1=replace(a.config.p1, idle_timeout=0.05)))
                a.send(apdu(4))
                (conversation,) = proxy.conversations
                await until(lambda: RELEASE in conversation.from_initiator)
    assert len(proxy.conversations) == 1
    assert len(a.confirmed) == 4


async def test_a_backlog_uses_no_more_associations_than_allowed(port):
    async with P1Node("b", "a", listen=port) as b:
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, associations=3, messages_per_association=0) as a:
                for number in range(500):
                    a.send(apdu(100, number))
                await until(lambda: len(a.confirmed) == 500)
    assert len(set(b.received)) == len(b.received) == 500
    assert len(proxy.conversations) == 3


@pytest.mark.parametrize("dialogue", ["monologue", "two-way"])
@pytest.mark.parametrize(
    ("settings", "counts"), [({}, [100, 100, 5]), ({"messages_per_association": 150}, [150, 55])]
)
async def test_an_association_ends_after_so_many_messages(port, dialogue, settings, counts):
    async with P1Node("b", "a", listen=port):
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, associations=1, dialogue=dialogue, **settings) as a:
                for _ in range(205):
                    a.send(apdu(20))
                await until(lambda: len(a.confirmed) == 205)
    assert [each.from_initiator.count(apdu(20)) for each in proxy.conversations] == counts
    assert RELEASE in proxy.conversations[0].from_initiator
    assert not a.downs


async def test_a_caller_that_polls_comes_back_at_once_for_what_is_past_the_limit(port):
    async with P1Node("b", "a", listen=port, messages_per_association=10) as b:
        for _ in range(25):
            b.send(apdu(20))
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, poll=3600) as a:
                await until(lambda: len(b.confirmed) == 25)
    assert [each.from_responder.count(apdu(20)) for each in proxy.conversations] == [10, 10, 5]
    assert not a.downs


async def test_a_peer_that_takes_one_association_is_not_down(port):
    async with P1Node("b", "a", listen=port, p1={"connections": 1}), P1Node("a", "b", call=port) as a:
        for number in range(200):
            a.send(apdu(100, number))
        await until(lambda: len(a.confirmed) == 200)
    assert not a.downs


async def test_small_messages_overtake_a_backlog_of_large_ones(port):
    go_on = asyncio.Event()
    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, associations=2) as a:
        store = b.accept

        async def accept(content, peer):
            if len(content) > MEGABYTE:
                await go_on.wait()
            await store(content, peer)

        b.accept = accept
        for message in (*[apdu(2 * MEGABYTE)] * 5, apdu(1)):
            a.send(message)
        assert await until(lambda: a.confirmed) == [apdu(1)]
        go_on.set()
        await until(lambda: len(a.confirmed) == 6)
    assert not a.leased


async def test_more_large_messages_than_the_memory_budget_holds_all_arrive(port):
    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, associations=12) as a:
        for _ in range(12):
            a.send(bytes(3 * MEGABYTE))
        await until(lambda: len(a.confirmed) == 12)
    assert len(b.received) == 12


@pytest.mark.parametrize("mode", MODES)
async def test_two_way_carries_mail_both_ways_on_one_association(port, mode):
    async with P1Node("b", "a", listen=port, mode=mode) as b:
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, mode=mode, dialogue="two-way", associations=1) as a:
                for number in range(50):
                    a.send(apdu(2000, number))
                    b.send(apdu(3000, number))
                await until(lambda: len(a.confirmed) == len(b.confirmed) == 50)
                for side in (b, a):  # and after a pause, whoever has the turn
                    side.send(apdu(70_000))
                    await until(lambda side=side: len(side.confirmed) == 51)
    assert (a.received, b.received) == (b.confirmed, a.confirmed)
    assert len(proxy.conversations) == 1


async def test_polling_fetches_all_mail_and_releases(port):
    async with P1Node("b", "a", listen=port) as b:
        for number in range(50):
            b.send(apdu(number))
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, poll=0.05, p1={"idle_timeout": 0}) as a:
                await until(lambda: proxy.conversations and RELEASE in proxy.conversations[0].from_initiator)
                assert len(a.received) == 50
                b.send(apdu(99))
                await until(lambda: len(b.confirmed) == 51)
    assert len(proxy.conversations) > 1


@pytest.mark.parametrize("caller", [{}, {"dialogue": "two-way", "mode": "1984"}])
async def test_no_mail_returns_in_a_monologue_or_in_an_older_mode_than_agreed(port, caller):
    async with P1Node("b", "a", listen=port) as b:
        b.send(apdu(1))
        with RecordingProxy(port) as proxy:
            async with P1Node("a", "b", call=proxy.port, p1={"idle_timeout": 0}, **caller) as a:
                a.send(apdu(2))
                await until(lambda: a.confirmed and RELEASE in proxy.conversations[0].from_initiator)
    assert not a.received


async def test_mail_waits_for_a_peer_that_is_down(port):
    async with P1Node("a", "b", call=port) as a:
        a.send(apdu(1))
        await until(lambda: a.downs)
        async with P1Node("b", "a", listen=port):
            await until(lambda: a.confirmed)
    assert a.downs[0].startswith(f"TCP: 127.0.0.1:{port}: the connection is refused")
    assert not a.failures


async def test_a_silent_peer_times_out_and_the_message_is_kept(port):
    async def never(content, peer):
        await until(lambda: a.failures)

    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, p1={"timeout": 0.1}) as a:
        b.accept = never
        a.send(apdu(1))
        ((_, failure),) = await until(lambda: a.failures)
    assert failure.temporary
    assert "silent for 0.1 seconds" in failure.text


async def test_stopping_lets_a_transfer_finish(port):
    async with P1Node("b", "a", listen=port) as b:
        async with P1Node("a", "b", call=port) as a:
            a.send(bytes(8 * MEGABYTE))
            await until(lambda: a.leased or a.confirmed)
        assert len(a.confirmed) == len(b.received) == 1


async def test_reconfiguring_changes_passwords_and_moves_the_listener(port):
    moved = free_port()
    async with P1Node("b", "a", listen=port, password="old") as b, P1Node("a", "b", call=moved) as a:
        a.send(apdu(1))
        await until(lambda: a.downs)
        b.channel.reconfigure(node_config("b", "a", listen=moved))
        await until(lambda: a.confirmed)
        async with P1Node("c", "a", listen=port):
            with pytest.raises(Unavailable, match="already in use"):
                b.channel.reconfigure(node_config("b", "a", listen=port))
        _, writer = await asyncio.open_connection("127.0.0.1", moved)
        writer.close()


async def test_a_stalled_peer_leaves_room_for_large_messages_to_others(port):
    go_on = asyncio.Event()
    async with P1Node("b", "a", listen=port) as b, P1Node("a", "b", call=port, associations=12) as a:
        b.accept = lambda content, peer: go_on.wait()
        for _ in range(10):
            a.send(bytes(MEGABYTE + 1))
        await until(lambda: len(a.leased) == 10)
        assert a.channel._shared.sending.has_room("another peer")
        go_on.set()
        await until(lambda: len(a.confirmed) == 10)
