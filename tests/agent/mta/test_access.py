"""The gateway is no open relay."""

import pytest
from msgspec.structs import replace

from tests.support.agent import core, message, queued, send_next
from tests.support.gateway import prefix
from x400milter.agent.queue.model import MAIL
from x400milter.base.failure import Failure
from x400milter.directory.mapping.open import open_mapper
from x400milter.link.messages import Item, Submit
from x400milter.x400.address.downgrade import with_long_dda
from x400milter.x400.address.model import ORAddress
from x400milter.x400.charset.printable import encode_ascii
from x400milter.x400.common import MTSIdentifier
from x400milter.x400.p1.apdu import encode_apdu

GATEWAY = f"/O=Gateway{prefix('a')}"


def by_attribute(mailbox, under=GATEWAY):
    return f"/RFC-822={encode_ascii(mailbox)}{under}"


async def hops(gateway, apdu, peer):
    """Where the message goes, or the text of the report that goes back."""
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(apdu), peer)
        if await qmgr.has_work(peer):
            return (await send_next(qmgr, peer)).recipients[0].supplementary_information
        return [hop for hop, *_ in queued(qmgr)]


@pytest.mark.parametrize("recipient", ["ann@a", by_attribute("ann@A.Example"), f"/S=x/GQ=3{prefix('a')}"])
async def test_a_peer_reaches_our_domains(gateway, recipient):
    assert await hops(gateway, message(recipient, sender="cat@c"), "c") == [MAIL]


ELSEWHERE = [
    by_attribute("eve@other.example"),
    by_attribute("eve@other.example", prefix("a")),
    by_attribute("eve%other.example@a.example"),
    by_attribute("other.example!eve@a.example"),
    by_attribute('"eve@other.example"@a.example'),
    by_attribute("@a.example:eve@other.example"),
    by_attribute("@other.example:eve@a.example"),
    by_attribute("eve@a.example.other.example"),
    by_attribute("eve@[192.0.2.1]"),
]


@pytest.mark.parametrize("recipient", [*ELSEWHERE, "dan@d"])
async def test_a_peer_reaches_nothing_else(gateway, recipient):
    assert (await hops(gateway, message(recipient, sender="cat@c"), "c")).startswith("5.7.1 relaying denied")


async def test_relaying_is_granted_for_each_peer(gateway):
    gateway.settings["peer"]["c"].update(relay_to=["*"], relay_to_internet=True)
    assert await hops(gateway, message(ELSEWHERE[0], "dan@d", sender="cat@c"), "c") == [MAIL, "d"]
    assert "denied" in await hops(gateway, message(ELSEWHERE[0]), "b")


async def test_a_peer_claims_only_its_own_originators(gateway):
    gateway.settings["peer"]["c"]["originators"] = [prefix("c")]
    assert "may not send mail from" in await hops(gateway, message("ann@a", sender="dan@d"), "c")
    assert await hops(gateway, message("ann@a", sender="cat@c"), "c") == [MAIL]


async def test_a_forged_originator_gets_no_report_sent_to_the_internet(gateway):
    forged = message("/S=x/ADMD=None/C=FR/", sender=by_attribute("victim@other.example"))
    assert "no route" in await hops(gateway, forged, "c")


async def test_a_report_reaches_an_outside_sender_only_if_we_carried_its_subject(gateway):
    sent = message("cat@c", sender=by_attribute("eve@other.example"))
    async with core(gateway) as qmgr:
        await qmgr.submit(Submit((Item("x400", b"mail"),)), [encode_apdu(sent)])
        await qmgr.failed(await qmgr.lease("c"), Failure("5.1.1", "unknown"))
        report = await send_next(qmgr, MAIL)
        genuine = replace(report, extensions=())
        await qmgr.accept(encode_apdu(genuine), "c")
        other = MTSIdentifier(sent.identifier.domain, "never sent")
        await qmgr.accept(encode_apdu(replace(genuine, subject_identifier=other)), "c")
        assert [state for _, state, _ in queued(qmgr)] == ["ready", "aside"]


@pytest.mark.parametrize(
    ("mailbox", "answer"),
    [
        ("cat@c.example", "c"),
        ("cat@sales.c.example", "d"),
        ("/S=x/ADMD=Net/C=FR/@gw-a.example", "b"),
        ("eve@other.example", "5.1.2"),
        ("ann@a.example", "5.4.6"),
        ("no address", "5.1.3"),
    ],
)
async def test_the_longest_prefix_wins_and_our_own_addresses_stay(gateway, mailbox, answer):
    gateway.settings["peer"]["b"]["routes"] = ["/"]
    gateway.settings["peer"]["d"]["routes"] = ["/O=SALES/PRMD=C/ADMD= /C=gb/"]
    async with core(gateway) as qmgr:
        found = qmgr.router.resolve(mailbox)
    assert (found.status if isinstance(found, Failure) else found.peer) == answer


def wrapped(inner, under):
    base = ORAddress.from_text(f"/S=x{prefix(under)}")
    return str(with_long_dda(base, ("X400-88", "X400-C1"), encode_ascii(inner)))


async def test_wrappers_of_1984_are_no_way_round(gateway):
    address = wrapped(wrapped(f"/S=ann{prefix('a')}", "d"), "a")
    assert await hops(gateway, message(address, sender="cat@c"), "c") == [MAIL]
    assert open_mapper(gateway.config()).to_mail(ORAddress.from_text(address)) == "ann@a.example"
    assert "denied" in await hops(gateway, message(wrapped(f"/S=dan{prefix('d')}", "a"), sender="cat@c"), "c")


async def test_a_wrapper_of_1984_hides_no_foreign_originator(gateway):
    gateway.settings["peer"]["c"]["originators"] = [prefix("c")]
    forged = message("ann@a", sender=wrapped(f"/S=dan{prefix('d')}", "c"))
    assert "may not send mail from" in await hops(gateway, forged, "c")


@pytest.mark.parametrize(
    ("sender", "hop"),
    [
        ("erp@a.example", "c"),
        ("ERP@A.example", "c"),
        ("", "c"),
        ("x@shop.a.example", "d"),
        ("eve@a.example", None),
    ],
)
async def test_a_peer_with_senders_gets_mail_only_from_those(gateway, sender, hop):
    gateway.settings["peer"]["c"]["senders"] = ["erp@a.example"]
    gateway.settings["peer"]["d"].update(routes=[prefix("c")], weight=9, senders=[".a.example"])
    async with core(gateway) as qmgr:
        answer = await qmgr.resolve("cat@c.example", sender)
        request = Submit((Item("x400", b"mail"),), sender)
        (receipt,) = await qmgr.submit(request, [encode_apdu(message("cat@c", sender="ann@a"))])
        assert [peer for peer, *_ in queued(qmgr)] == ([hop] if hop else [])
    if hop:
        assert answer.peer == hop
    else:
        assert answer == receipt.refused[0]
        assert str(answer) == "5.7.1 eve@a.example is not among the senders that may write to c"
