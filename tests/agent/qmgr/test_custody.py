"""The custody rules: nothing is lost, nothing goes twice, and nothing blocks the queue."""

import asyncio

import pytest
from msgspec.structs import replace

from tests.support.agent import core, domain, message, name, next_lease, queued, send_next
from tests.support.environment import until
from tests.support.gateway import prefix
from x400milter.agent.queue.model import MAIL
from x400milter.base.failure import Diagnostic, Failure, try_later
from x400milter.config.queue import QueueSection
from x400milter.link.messages import Item, Outcome, Submit
from x400milter.x400.common import Trace
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags

pytestmark = pytest.mark.both_stores


async def submit(qmgr, apdu, fingerprint=b"mail"):
    (receipt,) = await qmgr.submit(Submit((Item("x400", fingerprint),)), [encode_apdu(apdu)])
    return receipt


async def test_what_was_accepted_is_there_after_a_restart(gateway):
    sent = message("cat@c", text=b"x" * 400_000)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(sent), "b")
        assert await qmgr.lease("c")
    async with core(gateway) as qmgr:
        assert bytes((await send_next(qmgr, "c")).content) == sent.content


async def test_a_repeat_is_dropped_after_a_restart_but_not_the_same_mail_sent_again(gateway):
    sent = message("cat@c")
    async with core(gateway) as qmgr:
        first = await qmgr.accept(encode_apdu(sent), "b")
        await send_next(qmgr, "c")
    again = replace(sent, trace=(Trace(domain("b"), sent.trace[0].arrival.replace(year=2021)),))
    async with core(gateway) as qmgr:
        assert await qmgr.accept(encode_apdu(sent), "b") == first
        assert queued(qmgr) == []
        assert await qmgr.accept(encode_apdu(again), "b") != first
        assert len(queued(qmgr)) == 1


async def test_repeats_that_arrive_together_are_queued_once(qmgr):
    apdu = encode_apdu(message("cat@c"))
    assert len(set(await asyncio.gather(*(qmgr.accept(apdu, "b") for _ in range(5))))) == 1
    assert len(queued(qmgr)) == 1


async def test_messages_that_share_an_identifier_are_no_repeats(qmgr):
    sent = message("cat@c")
    for apdu in (
        sent,
        replace(sent, content=b"another"),
        replace(sent, recipients=(Recipient(name("cy@c"), 1),)),
    ):
        await qmgr.accept(encode_apdu(apdu), "b")
    assert len(queued(qmgr)) == 3


async def test_an_mtas_retry_queues_only_the_recipients_that_are_new(qmgr):
    await submit(qmgr, message("cat@c"))
    await submit(qmgr, message("dan@d", "cat@c"))
    assert [peer for peer, *_ in queued(qmgr)] == ["c", "d"]


async def test_the_mail_system_answers_for_refused_recipients_itself(qmgr):
    for _ in range(2):
        receipt = await submit(qmgr, message("cat@c", "/S=x/ADMD=None/C=FR/"))
        assert {position: failure.status for position, failure in receipt.refused.items()} == {1: "5.1.2"}
        assert [peer for peer, *_ in queued(qmgr)] == ["c"]


async def test_every_recipient_has_its_own_outcome(qmgr):
    await qmgr.accept(encode_apdu(message("ok@a", "later@a", "never@a", "forgotten@a")), "b")
    outcomes = {0: Outcome(), 1: Outcome(try_later("busy")), 2: Outcome(Failure("5.1.1", "unknown"))}
    await qmgr.settle(await qmgr.lease(MAIL), outcomes)
    assert [r.number for r in (await send_next(qmgr, "b")).recipients] == [3]
    retry = decode_apdu(await qmgr.content(await next_lease(qmgr, MAIL)))
    assert [r.number for r in retry.recipients if r.responsible] == [2, 4]


@pytest.mark.parametrize("content", [b"", b"\xa0\x03junk", b"\xa0\x80" * 5000])
async def test_what_cannot_be_read_is_set_aside_whole(qmgr, content):
    await qmgr.accept(content, "b")
    await qmgr.accept(encode_apdu(message("cat@c")), "b")
    aside, _ = qmgr.transfers()
    assert (aside.state, qmgr.stored_content(aside)) == ("aside", content)
    assert await qmgr.has_work("c")


async def test_a_failure_that_nobody_would_hear_of_is_set_aside(qmgr):
    await submit(qmgr, message(Recipient(name("cat@c"), 1, RecipientFlags.RESPONSIBILITY)))
    await qmgr.failed(await qmgr.lease("c"), Failure("5.0.0", "no"))
    assert [state for _, state, _ in queued(qmgr)] == ["aside"]


async def test_a_dead_peer_delays_no_other(gateway):
    gateway.settings["queue"] = {"first_retry": 600}
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", "dan@d")), "b")
        qmgr.hop_down("c", "connection refused")
        waiting = asyncio.create_task(qmgr.wait("c"))
        await send_next(qmgr, "d")
        assert not waiting.done()
        qmgr.hop_up("c")
        await asyncio.wait_for(waiting, 30)


def test_waits_double_up_to_a_bound():
    settings = QueueSection(first_retry=10, longest_retry=60)
    assert [settings.retry_delay(n) for n in (1, 2, 3, 4, 5000)] == [10, 20, 40, 60, 60]


async def test_mail_takes_the_next_route_while_a_peer_is_down(gateway):
    gateway.settings["queue"] = {"first_retry": 600}
    gateway.settings["peer"]["d"].update(routes=[prefix("c")], weight=9)
    async with core(gateway) as qmgr:
        await submit(qmgr, message("cat@c"), b"1")
        assert [peer for peer, *_ in queued(qmgr)] == ["c"]
        qmgr.hop_down("c", "connection refused")
        await submit(qmgr, message("cat@c"), b"2")
        await send_next(qmgr, "d")
        await send_next(qmgr, "d")
        qmgr.hop_up("c")
        await submit(qmgr, message("cat@c"), b"3")
        assert [peer for peer, *_ in queued(qmgr)] == ["c"]


async def test_expiry_is_reported_with_the_last_error(gateway):
    gateway.settings["queue"]["lifetime"] = 600
    async with core(gateway) as qmgr:
        await submit(qmgr, message("cat@c", sender="ann@a"))
        qmgr.hop_down("c", "connection refused")
        await qmgr.execute("UPDATE transfers SET expires_at = 1")
        qmgr.scheduler.alarm.set()
        (failed,) = (await send_next(qmgr, MAIL)).recipients
        assert failed.outcome.diagnostic == Diagnostic.MAXIMUM_TIME_EXPIRED
        assert "connection refused" in failed.supplementary_information
        assert queued(qmgr) == []


async def test_mail_for_a_peer_that_was_removed_is_routed_again(gateway):
    async with core(gateway) as qmgr:
        await submit(qmgr, message("cat@c"))
    gateway.settings["peer"] = {}
    gateway.add_peer("d", routes=["/C=GB/"])
    async with core(gateway) as qmgr:
        assert (await send_next(qmgr, "d")).recipients[0].name == name("cat@c")


async def test_history_is_forgotten_but_not_for_a_queued_message(gateway):
    gateway.settings["queue"].update(history=0.05, repeats=0.05)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", text=b"x" * 400_000)), "b")
        await qmgr.accept(encode_apdu(message("dan@d")), "b")
        await send_next(qmgr, "c")
        counts = "SELECT (SELECT count(*) FROM messages), (SELECT count(*) FROM events), count(*) FROM seen"
        await until(lambda: qmgr.select(counts)[0] == (1, 1, 0))
        assert qmgr.select("SELECT count(*) FROM contents") == [(1,)]
        assert [peer for peer, *_ in queued(qmgr)] == ["d"]


async def test_a_deferred_transfer_tries_its_routes_in_turn(gateway):
    gateway.settings["queue"].update(first_retry=0.001, longest_retry=0.001)
    gateway.settings["peer"]["b"].update(routes=[prefix("c")], weight=7)
    gateway.settings["peer"]["d"].update(routes=[prefix("c")], weight=9)
    async with core(gateway) as qmgr:
        await submit(qmgr, message("cat@c"))
        for hop, following in ("cb", "bd", "dc"):
            await qmgr.failed(await next_lease(qmgr, hop), try_later("not now"))
            assert [peer for peer, *_ in queued(qmgr)] == [following]
