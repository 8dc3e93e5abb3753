"""Delay notices for senders, and reports that are overdue."""

import asyncio
import email

import pytest

from tests.support.agent import core, message, name, next_lease, queued, send_next
from tests.support.environment import until
from tests.support.gateway import Gateway
from x400milter.agent.admin.resend import dismiss
from x400milter.agent.channels.base import Incoming
from x400milter.agent.qmgr import delay_notices
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.model import MAIL, MailIds
from x400milter.agent.queue.search import HistorySearch
from x400milter.base.failure import Failure
from x400milter.engine.history import delay_notice
from x400milter.link.messages import AsMail, Dismiss, Outcome
from x400milter.mail import envelope as smtp
from x400milter.mail.mule import read_stored
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags

pytestmark = pytest.mark.both_stores
REPORT = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_REPORT


async def test_a_sender_hears_once_of_a_delay_as_notify_allows(gateway, monkeypatch):
    monkeypatch.setattr(delay_notices, "_LOOK_SECONDS", 0.02)
    gateway.settings["queue"]["delay_warning"] = 0.2
    recipients = (
        smtp.Recipient("cat@c.example", orcpt="rfc822;cats@a.example"),
        smtp.Recipient("cy@c.example", frozenset({"FAILURE"})),
        smtp.Recipient("col@c.example", frozenset({"DELAY"})),
        smtp.Recipient("dan@d.example"),
    )
    notice = delay_notice(smtp.Envelope("ann@a.example", recipients, "order-7"), recipients)
    apdu = encode_apdu(message("cat@c", "cy@c", "col@c", "dan@d", sender="ann@a"))
    incoming = Incoming(apdu, as_mail=AsMail("ann@a.example", "Order 7"), delay_notice=notice)
    async with core(gateway) as qmgr:
        qmgr.hop_down("c", "connection refused")
        await qmgr.admit(MAIL, incoming, mail_ids=MailIds("ann@a.example", "<7@a.example>"))
        await send_next(qmgr, "d")
        lease = await next_lease(qmgr, MAIL)
        mail = read_stored(await qmgr.content(lease)).mail
        await qmgr.settle(lease, {0: Outcome()})
    assert (mail.envelope.sender, mail.envelope.recipients[0].address) == ("", "ann@a.example")
    blocks = [part for part in email.message_from_bytes(mail.content).walk() if part["Action"]]
    assert [(part["Final-Recipient"].split()[-1], part["Action"]) for part in blocks] == [
        ("cat@c.example", "delayed"),
        ("col@c.example", "delayed"),
    ]
    for words in (
        b"order-7",
        b"cats@a.example",
        b"connection refused",
        b"<7@a.example>",
        b"Subject: Order 7",
    ):
        assert words in mail.content
    async with core(gateway) as qmgr:
        await asyncio.sleep(0.2)
        assert {peer for peer, *_ in queued(qmgr)} == {"c"}


async def test_a_report_is_overdue_until_it_comes_or_is_dismissed(gateway, tmp_path):
    gateway.settings["peer"]["c"]["report_within"] = 0.05
    partner = Gateway(tmp_path, "c")
    partner.add_peer("a", routes=["/"])

    def overdue():
        return [(late.recipient[:6], late.peer) for late in qmgr.look(lambda queue: queue.overdue())]

    async with core(gateway) as qmgr, core(partner) as far:
        asked = [
            Recipient(name(to), number, REPORT) for number, to in enumerate(("cat@c", "col@c", "dan@d"), 1)
        ]
        number = message_of(await qmgr.accept(encode_apdu(message(*asked, Recipient(name("cy@c"), 4))), "b"))
        await asyncio.sleep(0.1)
        assert overdue() == []  # it has not left yet
        await send_next(qmgr, "d")
        await far.accept(encode_apdu(await send_next(qmgr, "c")), "a")
        await until(lambda: sorted(overdue()) == [("/S=cat", "c"), ("/S=col", "c")])
        assert qmgr.look(lambda queue: queue.search(HistorySearch(outcome="overdue"), 5)) == [number]
        await far.settle(await next_lease(far, MAIL), {0: Outcome(Failure("5.1.1", "unknown"))})
        await qmgr.accept(encode_apdu(await send_next(far, "a")), "c")
        assert overdue() == [("/S=col", "c")]
        assert qmgr.look(lambda queue: queue.search(HistorySearch(outcome="failed"), 5)) == [number]
        await qmgr.store.forget(0, 0)
        assert qmgr.select("SELECT count(*) FROM awaited") == [(1,)]
        await dismiss(qmgr, Dismiss((number,), "olga"))
        assert overdue() == []
        assert qmgr.history()[-1].detail == "the overdue delivery report, by the operator olga"
