import time

import pytest

from tests.support.agent import core, message, next_lease, send_next
from tests.support.mixer import sent
from x400milter.agent.channels.base import Incoming
from x400milter.agent.queue.ids import id_at, message_of
from x400milter.agent.queue.model import MAIL, MailIds
from x400milter.agent.queue.search import HistorySearch
from x400milter.base.failure import Failure, try_later
from x400milter.engine.history import as_mail
from x400milter.link.messages import AsMail, Delivered, Outcome
from x400milter.mail.envelope import Envelope, Mail
from x400milter.x400.common import Extension
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.mts_extensions import SECURITY_LABEL

pytestmark = pytest.mark.both_stores
LABEL = Extension(SECURITY_LABEL.type, b"\x31\x03\x02\x01\x04")


def found(qmgr, **wanted):
    return qmgr.look(lambda queue: queue.search(HistorySearch(**wanted), 10))


def subject(qmgr, number):
    return qmgr.look(lambda queue: queue.subject_line(number))


async def mail(qmgr, to, line):
    apdu = message(to, sender="ann@a")
    known = AsMail("ann@a.example", line, (f"{to}.example",))
    incoming = Incoming(encode_apdu(apdu), fingerprint=apdu.identifier.local.encode(), as_mail=known)
    return message_of((await qmgr.admit(MAIL, incoming, mail_ids=MailIds(known.sender)))[0].queue_id)


async def test_each_part_of_a_search_narrows_it(qmgr):
    invoice = await mail(qmgr, "cat@c", "Rechnung 4711 f\xfcr M\xdcLLER, Hauptstra\xdfe")
    between = id_at(time.time())
    offer = await mail(qmgr, "dan@d", "100% off_now!")
    assert found(qmgr) == [offer, invoice]
    for words in ("rechn", "m\xfcller 4711", "Mu\u0308ller", "HAUPTSTRASSE"):
        assert found(qmgr, subject=words) == found(qmgr, text=words) == [invoice]
    for words in ("%", "f_n", "!"):
        assert found(qmgr, subject=words) == [offer]
    assert found(qmgr, text="@C.example") == found(qmgr, addresses=("/PRMD=c/",)) == [invoice]
    assert found(qmgr, addresses=("<at@c.example>",)) == found(qmgr, subject="4711", peer="d") == []
    assert found(qmgr, peer="D") == found(qmgr, first_message=between) == [offer]
    assert found(qmgr, last_message=between, peer=MAIL) == [invoice]


async def test_a_message_is_found_by_its_outcome(qmgr):
    good, bad, waiting = [await mail(qmgr, "cat@c", "") for _ in range(3)]
    await send_next(qmgr, "c")
    await qmgr.failed(await next_lease(qmgr, "c"), Failure("5.1.1", "unknown"))
    outcomes = {
        each: found(qmgr, outcome=each, reports=False) for each in ("delivered", "failed", "queued", "held")
    }
    assert outcomes == {"delivered": [good], "failed": [bad], "queued": [waiting], "held": []}


async def test_a_message_from_x400_is_found_by_what_its_recipient_saw(qmgr):
    number = message_of(await qmgr.accept(encode_apdu(message("ann@a", subject="Order 7 EUR")), "b"))
    assert subject(qmgr, number) == "Order 7 EUR"
    seen = AsMail("stranger@elsewhere.example", "Order 7 \u20ac", ("ann@a.example",))
    for outcome in (Outcome(try_later("busy")), Outcome()):
        await qmgr.settle(await next_lease(qmgr, MAIL), {0: outcome}, Delivered({}, "<7@x>", as_mail=seen))
    assert found(qmgr, addresses=("<stranger@elsewhere.example>",), peer="b") == [number]
    assert subject(qmgr, number) == "Order 7 \u20ac"
    assert qmgr.look(lambda queue: queue.message(number)).mail_ids.sender == seen.sender
    assert qmgr.select("SELECT addresses FROM search_terms")[0][0].count("stranger") == 1


async def test_a_labelled_message_leaves_no_subject(gateway):
    gateway.settings["gateway"]["security_labels"] = True
    header = 'Subject: Zulu\r\nSIO-Label: marking="SECRET"\r\n'
    assert as_mail(Mail(Envelope("ann@a.example", ()), f"{header}\r\n".encode())).subject == ""
    assert as_mail(Mail(Envelope("", ()), b"Subject: Undeliverable: Zulu\r\n\r\n")).subject == ""
    carried = sent(header.rstrip()).content
    async with core(gateway) as qmgr:
        for apdu in (
            message("ann@a", subject="Zulu", extensions=(LABEL,)),
            message("ann@a", content=carried),
        ):
            await qmgr.accept(encode_apdu(apdu), "b")
            seen = Delivered({}, as_mail=AsMail("sam@b.example", "Zulu"))
            await qmgr.settle(await next_lease(qmgr, MAIL), {0: Outcome()}, seen)
        assert qmgr.select("SELECT subject, folded_subject FROM search_terms") == [("", "")] * 2


async def test_a_setting_keeps_subjects_out(gateway):
    gateway.settings["queue"]["subjects"] = False
    async with core(gateway) as qmgr:
        await mail(qmgr, "cat@c", "Zulu")
        await qmgr.accept(encode_apdu(message("cat@c", subject="Zulu")), "b")
        assert qmgr.select("SELECT subject, folded_subject FROM search_terms") == [("", "")] * 2


async def test_the_history_says_why_a_message_waited(qmgr):
    await mail(qmgr, "cat@c", "")
    qmgr.hop_down("c", "connection refused")
    qmgr.hop_up("c")
    await mail(qmgr, "cy@c", "")
    await send_next(qmgr, "c")
    await send_next(qmgr, "c")
    waits = [(event.recipient[:6], event.detail) for event in qmgr.history() if event.event == "waited"]
    assert waits == [("/S=cat", "while c was down: connection refused")]
