"""What every store must do."""

import asyncio
from random import Random

import pytest

from tests.support.agent import core, message, name, next_lease, queued, send_next
from x400milter.agent.channels.base import Incoming
from x400milter.agent.queue.model import MAIL, MailIds
from x400milter.base.errors import Refused
from x400milter.base.failure import try_later
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Priority

pytestmark = pytest.mark.both_stores


async def test_the_most_urgent_goes_first_and_then_the_oldest(qmgr):
    priorities = [Priority.NON_URGENT, Priority.NORMAL, Priority.URGENT, Priority.NORMAL]
    ids = [await qmgr.accept(encode_apdu(message("cat@c", priority=each)), "b") for each in priorities]
    assert [(await qmgr.lease("c")).queue_id for _ in ids] == [ids[2], ids[1], ids[3], ids[0]]
    assert await qmgr.lease("c") is None


async def test_urgent_mail_overtakes_a_backlog_that_is_being_sent(qmgr):
    for _ in range(20):
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
    for _ in range(4):
        await qmgr.lease("c")
    urgent = await qmgr.accept(encode_apdu(message("cat@c", priority=Priority.URGENT)), "b")
    assert (await qmgr.lease("c")).queue_id == urgent


@pytest.mark.parametrize("seed", range(3))
async def test_the_order_holds_whatever_happens_between_two_leases(qmgr, seed):
    """The hop mostly keeps up, which is when SQLite's store answers from memory."""
    chance, ready, leases = Random(seed), set(), []
    urgencies = {Priority.URGENT: 0, Priority.NORMAL: 1, Priority.NON_URGENT: 2}
    places = {}
    for step in chance.choices(["admit", "lease", "release", "send", "take"], [4, 5, 1, 2, 1], k=100):
        if step == "admit":
            priority = chance.choice(list(urgencies))
            ready.add(new := await qmgr.accept(encode_apdu(message("cat@c", priority=priority)), "b"))
            places[new] = urgencies[priority], new
        elif step == "lease":
            lease = await (next_lease(qmgr, "c") if ready else qmgr.lease("c"))
            assert (lease and lease.queue_id) == min(ready, key=places.get, default=None)
            leases += filter(None, [lease])
        elif step == "take" and ready:
            last = max(ready, key=places.get)
            leases.append(await qmgr.lease_by_id(next(t.id for t in qmgr.transfers() if t.queue_id == last)))
        elif step == "send" and leases:
            await qmgr.sent(leases.pop(0))
        elif step == "release" and leases:
            qmgr.release(lease := leases.pop())
            ready.add(lease.queue_id)
            await until_free(qmgr, lease)
        ready -= {lease.queue_id for lease in leases}


async def until_free(qmgr, lease):
    while await qmgr.is_leased(lease.id):
        await asyncio.sleep(0.005)


async def test_a_transfer_has_one_lease_at_a_time(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c")), "b")
    (lease,) = filter(None, await asyncio.gather(*(qmgr.lease("c") for _ in range(5))))
    assert await qmgr.is_leased(lease.id)
    assert (await qmgr.has_work("c"), await qmgr.lease_by_id(lease.id)) == (False, None)
    qmgr.release(lease)
    assert (await next_lease(qmgr, "c")).transfer == lease.transfer


async def test_a_lease_can_pass_over_what_is_too_large(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c", text=b"x" * 50_000)), "b")
    small = await qmgr.accept(encode_apdu(message("dan@d")), "b")
    assert (await qmgr.lease("c", "d", largest=10_000)).queue_id == small
    assert await qmgr.lease("c", "d", largest=10_000) is None


@pytest.mark.parametrize("size", [2**20 - 300, 2**20, 3 * 2**20])
async def test_a_content_is_whole_after_a_restart_and_goes_with_its_last_transfer(gateway, size):
    content = Random(size).randbytes(size)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", "dan@d", content=content)), "b")
    async with core(gateway) as qmgr:
        assert bytes((await send_next(qmgr, "c")).content) == content
        assert bytes((await send_next(qmgr, "d")).content) == content
        assert qmgr.select("SELECT count(*) FROM contents") == [(0,)]


async def test_a_changed_content_is_set_aside_and_not_sent(gateway):
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", text=b"pay 1000")), "b")
        forged = qmgr.stored_content(qmgr.transfers()[0]).replace(b"pay 1000", b"pay 9000")
        await qmgr.store.database.write(lambda db: db.execute("UPDATE contents SET data = ?", (forged,)))
    async with core(gateway) as qmgr:
        lease = await next_lease(qmgr, "c")
        with pytest.raises(Refused, match="checksum") as refusal:
            await qmgr.content(lease)
        await qmgr.failed(lease, refusal.value.failure)
        assert [state for _, state, _ in queued(qmgr)] == ["aside"]


@pytest.mark.parametrize(
    "text", ["a\0b", "'; DROP TABLE seen; --", "100% \\u0000 ? \\", "J\xf6rg \U0001f4e6"]
)
async def test_any_text_can_be_stored(qmgr, text):
    apdu = encode_apdu(message("cat@c", originator=name("sam@a")))
    await qmgr.admit(MAIL, Incoming(apdu, "x400", b"mail"), mail_ids=MailIds(text, text, text))
    await qmgr.failed(await next_lease(qmgr, "c"), try_later(text))
    (transfer,) = qmgr.transfers()
    stored = qmgr.look(lambda queue: queue.message(transfer.message)).mail_ids.message_id
    assert stored in (text, text.replace("\0", "\ufffd"))
