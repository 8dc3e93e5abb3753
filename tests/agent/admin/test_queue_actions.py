import pytest

from tests.support.agent import message, name, next_lease, queued, send_next
from tests.support.environment import until
from tests.support.gateway import prefix
from x400milter.agent.admin.queue_actions import act
from x400milter.link.messages import Act, Acted
from x400milter.x400.common import Criticality, Extension
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags

pytestmark = pytest.mark.both_stores


async def do(qmgr, action, *positions):
    (transfer,) = qmgr.transfers()
    return await act(qmgr, Act(action, {transfer.id: positions}))


async def test_an_action_touches_only_the_chosen_recipients(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c", "cy@c")), "b")
    await do(qmgr, "hold", 1)
    assert [r.responsible for r in (await send_next(qmgr, "c")).recipients] == [True, False]
    assert queued(qmgr) == [("c", "held", f"/S=cy{prefix('c')}")]
    await do(qmgr, "release", 1)
    assert [r.responsible for r in (await send_next(qmgr, "c")).recipients] == [False, True]


async def test_a_bounce_of_one_recipient_leaves_the_other_queued(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c", "cy@c")), "b")
    await do(qmgr, "bounce", 0)
    assert [r.number for r in (await send_next(qmgr, "b")).recipients] == [1]
    assert queued(qmgr) == [("c", "ready", f"/S=cy{prefix('c')}")]


async def test_what_is_being_sent_is_left_alone(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c")), "b")
    transfer = await next_lease(qmgr, "c")
    assert await do(qmgr, "delete", 0) == Acted((), (transfer.id,))
    assert len(queued(qmgr)) == 1


async def test_a_retry_is_no_way_round_the_rules(qmgr):
    critical = Extension("1.2.3", None, Criticality.TRANSFER)
    silent = Recipient(name("cat@c"), 1, RecipientFlags.RESPONSIBILITY)
    await qmgr.accept(encode_apdu(message(silent, extensions=(critical,))), "b")
    await do(qmgr, "retry", 0)
    assert await until(lambda: [state for _, state, _ in queued(qmgr)] == ["aside"])
    assert not await qmgr.has_work("c")


async def test_a_retry_of_what_cannot_be_read_sets_it_aside_again(qmgr):
    await qmgr.accept(b"junk", "b")
    await do(qmgr, "retry", 0)
    await until(lambda: queued(qmgr) == [("(unrouted)", "aside", "")])
    (transfer,) = qmgr.transfers()
    assert qmgr.stored_content(transfer) == b"junk"


async def test_waits_grow_for_a_peer_that_binds_and_takes_nothing(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c")), "b")
    for _ in range(3):
        qmgr.hop_up("c")
        qmgr.hop_down("c", "it cannot store the message")
    assert qmgr.scheduler.hops["c"].failures == 3
    await send_next(qmgr, "c")
    assert qmgr.scheduler.hops["c"].failures == 0
