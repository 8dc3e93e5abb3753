"""What `track` finds, and what it says became of it."""

import pytest

from tests.support.agent import core, message, next_lease, send_next
from tests.support.gateway import Gateway
from x400milter.agent.admin import track, wording
from x400milter.agent.channels.base import Incoming
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.model import MAIL, OWN_REPORT, Changes, MailIds
from x400milter.agent.queue.sqlite.schema import TERMS_OF_FORMAT_1
from x400milter.base.failure import Failure
from x400milter.link.messages import AsMail, Outcome
from x400milter.x400.p1.apdu import encode_apdu

both_stores = pytest.mark.both_stores


async def mail(qmgr, to="cat@c", subject="", message_id="", references=()):
    apdu = message(to, sender="ann@a")
    known = AsMail("ann@a.example", subject, (f"{to}.example",))
    incoming = Incoming(
        encode_apdu(apdu), fingerprint=apdu.identifier.local.encode(), as_mail=known, references=references
    )
    (receipt,) = await qmgr.admit(MAIL, incoming, mail_ids=MailIds(known.sender, message_id))
    return message_of(receipt.queue_id)


def found(qmgr, what="", most=10, **parts):
    query = track.Query(what=what, **parts)
    return qmgr.look(lambda queue: track.find(queue, query, qmgr.router.mapper, most))


def result(qmgr, number):
    return qmgr.look(
        lambda queue: track.result_for(queue, qmgr.config, number, {}, mapper=qmgr.router.mapper)
    )


@both_stores
async def test_a_reference_hides_no_subject_and_is_narrowed_before_it_is_counted(qmgr):
    edi = (("EDI reference", "47110"),)
    oldest = await mail(qmgr, "dan@d", references=edi)
    others = [await mail(qmgr, references=edi) for _ in range(2)]
    letter = await mail(qmgr, subject="About order 47110")
    assert found(qmgr, "47110") == [oldest, *others, letter]
    assert found(qmgr, "47110", subjects=False) == [oldest, *others]
    assert found(qmgr, "47110", 1, peer="d") == [oldest]


@both_stores
async def test_a_whole_address_finds_only_itself_however_many_are_like_it(qmgr):
    cat = await mail(qmgr, "cat@c")
    bobcats = [await mail(qmgr, "bobcat@c") for _ in range(2)]
    assert found(qmgr, "cat@c.example") == found(qmgr, "cat@c.example", 2) == [cat]
    assert found(qmgr, "obcat@c.example") == bobcats


@both_stores
async def test_the_relays_queue_id_is_found_but_not_the_words_of_its_reply(qmgr):
    number = message_of(await qmgr.accept(encode_apdu(message("ann@a")), "b"))
    reply = "2.0.0 0BK7xq01 Message accepted for delivery"
    await qmgr.settle(await next_lease(qmgr, MAIL), {0: Outcome(reply=reply)})
    letter = await mail(qmgr, subject="Late delivery")
    assert found(qmgr, "0BK7xq01") == found(qmgr, "0BK7xq01", peer="b") == [number]
    assert found(qmgr, "delivery") == [letter]
    assert found(qmgr, "BK7xq01") == []
    if not qmgr.config.queue.database:  # as after an upgrade
        await qmgr.execute("DELETE FROM search_terms")
        await qmgr.execute(f"INSERT INTO search_terms {TERMS_OF_FORMAT_1}")
        local_part = result(qmgr, number).mts_id.partition(";")[2][:-1]
        assert found(qmgr, "0BK7xq01") == found(qmgr, local_part) == [number]


@both_stores
async def test_a_report_that_overtakes_the_transfer_decides_the_outcome(gateway, tmp_path):
    partner = Gateway(tmp_path, "c")
    partner.add_peer("a", routes=["/"])
    async with core(gateway) as qmgr, core(partner) as far:
        number = await mail(qmgr)
        lease = await next_lease(qmgr, "c")
        await far.accept(await qmgr.content(lease), "a")
        await far.settle(await next_lease(far, MAIL), {0: Outcome(Failure("5.1.1", "unknown"))})
        report = message_of(await qmgr.accept(encode_apdu(await send_next(far, "a")), "c"))
        await qmgr.sent(lease)
        await qmgr.settle(await next_lease(qmgr, MAIL), {0: Outcome(reply="2.0.0 Ok")})
        (recipient,) = result(qmgr, number).recipients
        assert [step.event for step in recipient.events] == ["queued", "non-delivery report", "transferred"]
        assert (result(qmgr, number).outcome, recipient.mail_address) == ("failed", "cat@c.example")
        assert result(qmgr, report).outcome == "delivered"


@both_stores
async def test_an_order_lists_the_notifications_that_answer_it(qmgr):
    order, other = await mail(qmgr, message_id="<7@a.example>"), await mail(qmgr)
    answer = message_of(await qmgr.accept(encode_apdu(message("ann@a")), "b"))
    await qmgr.store.admit(Changes(references=[(answer, "EDI notification (refused) for", "<7@a.example>")]))
    (notification,) = result(qmgr, order).notifications
    assert notification.in_words().startswith("EDI notification (refused) from /S=sam/")
    assert result(qmgr, other).notifications == ()
    assert found(qmgr, "<7@a.example>") == [order, answer]


def test_the_queues_own_names_are_put_in_words():
    said = (
        wording.arrival("report", OWN_REPORT + MAIL),
        wording.event("queued", f"for {MAIL}"),
        wording.event("delivery report", "delivery via local"),
    )
    assert said == (
        "our own report on a message from the local mail system",
        "queued for the local mail system",
        "delivery report: it has arrived, and the far side adds: delivery via local",
    )


@pytest.mark.parametrize(
    ("detail", "said"),
    [
        (
            "unable-to-transfer, unrecognised-or-name: 5.1.1 no",
            "unrecognised address (unable-to-transfer, unrecognised-or-name): 5.1.1 no",
        ),
        ("unable-to-transfer, 99", "unable to transfer (unable-to-transfer, 99)"),
        ("transfer-failure: line down", "transfer failure: line down"),
        ("failed, 5.1.1: unknown", "failed, 5.1.1: unknown"),
    ],
)
def test_the_codes_of_a_report_are_put_in_words(detail, said):
    assert wording.event("non-delivery report", detail) == f"non-delivery report: it has not arrived: {said}"
