"""The archive, and sending again from it."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.agent import core, message, next_lease, queued, send_next
from tests.support.environment import until
from tests.support.gateway import Gateway, prefix
from x400milter.agent.admin.resend import resend
from x400milter.agent.formats.mule import MuleMessage
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.model import MAIL
from x400milter.agent.queue.sqlite.disk import Disk
from x400milter.agent.queue.sqlite.file import queue_file
from x400milter.agent.queue.sqlite.salvage import salvage
from x400milter.base.errors import Refused
from x400milter.link.messages import Outcome, Resend
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.mule import Payload, write_stored
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.mts_extensions import LATEST_DELIVERY_TIME


def archived(qmgr):
    return [number for (number,) in qmgr.select("SELECT message FROM archive ORDER BY message")]


async def pass_on(qmgr, size=0):
    number = message_of(await qmgr.accept(encode_apdu(message("cat@c", text=b"x" * size)), "b"))
    await send_next(qmgr, "c")
    return number


@pytest.mark.both_stores
async def test_a_finished_message_is_kept_whole_for_that_long_and_its_history_with_it(gateway):
    gateway.settings["queue"].update(archive=1.5, history=0.05)
    async with core(gateway) as qmgr:
        number = message_of(await qmgr.accept(apdu := encode_apdu(message("cat@c", "dan@d")), "b"))
        await send_next(qmgr, "c")
        assert archived(qmgr) == []
        await send_next(qmgr, "d")
        await qmgr.store.forget(2e9, 0)
        assert (await qmgr.store.archived(number))[1] == apdu
        await until(lambda: not qmgr.select("SELECT 1 FROM contents UNION ALL SELECT 1 FROM search_terms"))
        assert qmgr.state().warnings == ()
        with pytest.raises(Refused, match="not in the archive"):
            await resend(qmgr, Resend(number))


@pytest.mark.both_stores
async def test_what_is_sent_again_passes_the_partners_check_for_repeats(gateway, tmp_path):
    gateway.settings["queue"]["archive"] = 1000
    partner = Gateway(tmp_path, "c")
    partner.add_peer("a")
    deadline = LATEST_DELIVERY_TIME.make(datetime.now(UTC) + timedelta(hours=1))
    async with core(gateway) as qmgr, core(partner) as far:
        apdu = message("cat@c", "cy@c", subject="Order 7", extensions=(deadline,))
        number = message_of(await qmgr.accept(encode_apdu(apdu), "b"))
        first = await send_next(qmgr, "c")
        (receipt,) = (await resend(qmgr, Resend(number, (f"/S=CY{prefix('c')}",), "olga"))).receipts
        second = await send_next(qmgr, "c")
        assert bytes(second.content) == apdu.content
        assert not LATEST_DELIVERY_TIME.get(second.extensions)
        for each in (first, second):
            await far.accept(encode_apdu(each), "a")
        assert [address[:5] for *_, address in queued(far)] == ["/S=ca", "/S=cy", "/S=cy"]
        assert f"as {receipt.queue_id} by the operator olga" in [event.detail for event in qmgr.history()]
        assert await qmgr.store.subject_line(message_of(receipt.queue_id)) == "Order 7"


@pytest.mark.both_stores
async def test_what_failed_on_arrival_can_be_sent_once_its_route_is_mended(gateway):
    gateway.settings["queue"]["archive"] = 1000
    gateway.settings["peer"]["b"]["relay_to"] = []
    async with core(gateway) as qmgr:
        number = message_of(await qmgr.accept(encode_apdu(message("cat@c")), "b"))
    gateway.settings["peer"]["b"]["relay_to"] = ["c"]
    async with core(gateway) as qmgr:
        await resend(qmgr, Resend(number))
        assert await send_next(qmgr, "c")


async def test_a_mail_for_mule_is_sent_again_with_resent_fields(gateway):
    gateway.settings["queue"]["archive"] = 1000
    mail = Mail(Envelope("sam@b.example", (Recipient("ann@a.example"),)), b"Message-ID: <1@b>\r\n\r\nHi\r\n")
    stored = write_stored(Payload(mail), datetime.now(UTC))
    async with core(gateway) as qmgr:
        number = message_of(await qmgr.accept(stored, "b", "mule"))
        await qmgr.settle(await next_lease(qmgr, MAIL), {0: Outcome()})
        await resend(qmgr, Resend(number))
        again = await qmgr.content(await next_lease(qmgr, MAIL))
    assert b"Resent-Message-ID: <" in again
    assert again.endswith(mail.content)
    assert MuleMessage(again).fingerprint() != MuleMessage(stored).fingerprint()


@pytest.mark.both_stores
async def test_past_its_size_the_oldest_go_and_status_says_so(gateway):
    gateway.settings["queue"].update(archive=1000, archive_size=25_000)
    async with core(gateway) as qmgr:
        numbers = [await pass_on(qmgr, 10_000) for _ in range(4)]
        await qmgr.store.trim_archive(0)
        assert archived(qmgr) == numbers[2:]
        assert "the archive lacks room" in qmgr.state().warnings[-1]


async def test_the_archive_gives_way_to_new_mail(gateway, monkeypatch):
    gateway.settings["queue"].update(archive=1000, min_free=20_000_000)
    async with core(gateway) as qmgr:
        file = queue_file(qmgr.config.gateway.state_dir)
        monkeypatch.setattr(Disk, "free", lambda _: 75_000_000 - file.stat().st_size)
        numbers = [await pass_on(qmgr, 9_000_000) for _ in range(7)]
        assert 2 <= len(kept := archived(qmgr)) < 6
        assert kept == numbers[-len(kept) :]
        assert any("the archive lacks room" in warning for warning in qmgr.state().warnings)


async def test_salvage_leaves_the_archive_finished(gateway):
    gateway.settings["queue"]["archive"] = 1000
    async with core(gateway) as qmgr:
        number = await pass_on(qmgr)
    assert queue_file(state_dir := qmgr.config.gateway.state_dir).exists()
    assert salvage(state_dir).set_aside == 0
    assert (archived(qmgr), queued(qmgr)) == ([number], [])
