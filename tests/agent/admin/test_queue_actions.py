from tests.support.agent import message, name, next_transfer, queued, send_next
from tests.support.environment import until
from tests.support.gateway import prefix
from x400milter.agent.admin.queue_actions import act
from x400milter.agent.queue import model
from x400milter.link.messages import Act, Acted
from x400milter.x400.common import Criticality, Extension
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags


async def do(custody, action, *positions):
    (leg,) = model.transfers(custody.database.reader, "1")
    return await act(custody, Act(action, {leg.id: positions}))


async def test_an_action_touches_only_the_chosen_recipients(custody):
    await custody.accept(encode_apdu(message("cat@c", "cy@c")), "b")
    await do(custody, "hold", 1)
    assert [r.responsible for r in (await send_next(custody, "c")).recipients] == [True, False]
    assert queued(custody) == [("c", "held", f"/S=cy{prefix('c')}")]
    await do(custody, "release", 1)
    assert [r.responsible for r in (await send_next(custody, "c")).recipients] == [False, True]


async def test_a_bounce_of_one_recipient_leaves_the_other_queued(custody):
    await custody.accept(encode_apdu(message("cat@c", "cy@c")), "b")
    await do(custody, "bounce", 0)
    assert [r.number for r in (await send_next(custody, "b")).recipients] == [1]
    assert queued(custody) == [("c", "ready", f"/S=cy{prefix('c')}")]


async def test_what_is_being_sent_is_left_alone(custody):
    await custody.accept(encode_apdu(message("cat@c")), "b")
    transfer = await next_transfer(custody, "c")
    assert await do(custody, "delete", 0) == Acted((), (transfer.id,))
    assert len(queued(custody)) == 1


async def test_a_retry_is_no_way_round_the_rules(custody):
    critical = Extension("1.2.3", None, Criticality.TRANSFER)
    silent = Recipient(name("cat@c"), 1, RecipientFlags.RESPONSIBILITY)
    await custody.accept(encode_apdu(message(silent, extensions=(critical,))), "b")
    await do(custody, "retry", 0)
    assert await until(lambda: [state for _, state, _ in queued(custody)] == ["aside"])
    assert not custody.has_work("c")


async def test_a_retry_of_what_cannot_be_read_sets_it_aside_again(custody):
    await custody.accept(b"junk", "b")
    await do(custody, "retry", 0)
    await until(lambda: queued(custody) == [("(unrouted)", "aside", "")])
    (leg,) = model.transfers(custody.database.reader, "1")
    assert model.content(custody.database.reader, leg.message) == b"junk"


async def test_waits_grow_for_a_peer_that_binds_and_takes_nothing(custody):
    await custody.accept(encode_apdu(message("cat@c")), "b")
    for _ in range(3):
        custody.hop_up("c")
        custody.hop_down("c", "it cannot store the message")
    assert custody.scheduler.hops["c"].failures == 3
    await send_next(custody, "c")
    assert custody.scheduler.hops["c"].failures == 0
