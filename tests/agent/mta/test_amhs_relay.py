"""AMHS in the agent: where AFTN addresses lead, and what an AFTN gateway is spared."""

import pytest
from msgspec.structs import replace

from tests.support import amhs
from tests.support.agent import core, queued, send_next
from tests.support.environment import until
from x400milter.agent.formats.x400.message import X400Message
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.link.messages import Outcome
from x400milter.routing.query import RoutingQuery
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags
from x400milter.x400.p2.body import IA5Text


@pytest.fixture
def site(gateway):
    """London is behind b, and Hong Kong behind c."""
    amhs.add_section(gateway)
    peers = gateway.settings["peer"]
    peers["b"]["routes"] = ["/ADMD=ICAO/C=XX/"]
    peers["c"] |= {
        "routes": ["/PRMD=HONGKONG/ADMD=ICAO/C=XX/"],
        "profile": {"audience": "amhs", "aftn_gateway": True},
    }
    return gateway


def hops(site, address):
    return Router(site.config()).final_hops(amhs.name(address), "b", RoutingQuery())


def test_only_the_local_addresses_become_mail(site):
    site.settings["amhs"]["local"] = ["egzz****"]
    assert [hops(site, one) for one in (amhs.DUTY, amhs.HONG_KONG)] == [(MAIL,), ("c",)]
    assert hops(site, amhs.LONDON) != (MAIL,)
    router = Router(site.config())
    assert (router.resolve(amhs.DUTY).status, router.resolve(amhs.LONDON).peer) == ("5.4.6", "b")


def test_with_the_domain_in_mail_domains_a_route_to_another_peer_comes_first(site):
    site.settings["mail"]["domains"].append("aftn.example")
    assert [hops(site, one) for one in (amhs.DUTY, amhs.HONG_KONG)] == [(MAIL,), ("c",)]
    assert Router(site.config()).resolve(amhs.HONG_KONG).peer == "c"


async def test_what_the_aftn_cannot_carry_is_reported_and_not_relayed_4_5_2_1_7(site):
    async with core(site) as qmgr:
        await qmgr.accept(encode_apdu(amhs.message((IA5Text(amhs.HEADER + b"A" * 1801),))), "b")
        assert [peer for peer, *_ in queued(qmgr)] == ["b"]
        (recipient,) = (await send_next(qmgr, "b")).recipients
        await qmgr.accept(encode_apdu(amhs.message()), "b")
        assert (await send_next(qmgr, "c")).content == amhs.message().content
    assert recipient.outcome.diagnostic == Diagnostic.CONTENT_TOO_LONG
    assert "1801 characters" in recipient.supplementary_information


def test_only_the_recipients_for_that_peer_count_4_5_2_1_8(site):
    apdu = amhs.message(recipients=tuple(Recipient(amhs.name(amhs.HONG_KONG), n + 1) for n in range(513)))
    stored = X400Message(apdu, encode_apdu(apdu))
    assert stored.encode_for("c", range(512), 1, site.config())
    with pytest.raises(Refused, match="513 recipients"):
        stored.encode_for("c", range(513), 1, site.config())


async def test_ss_overtakes_the_queue(site):
    site.settings["gateway"]["mta_name"] = "other"
    sent = [amhs.sent(f"X-ATS-Priority: {one}", sender=amhs.DUTY) for one in ("GG", "FF", "SS")]
    async with core(site) as qmgr:
        for one in sent:
            await qmgr.accept(encode_apdu(one), "b")
        assert [(await send_next(qmgr, "c")).identifier for _ in sent] == [
            one.identifier for one in sent[::-1]
        ]


@pytest.mark.both_stores
async def test_a_recipient_of_an_ss_that_bounced_awaits_no_receipt(site):
    site.settings["gateway"]["mta_name"] = "other"
    site.settings["peer"]["c"]["report_within"] = 0.01
    apdu = amhs.sent("X-ATS-Priority: SS", sender=amhs.DUTY, to=(amhs.HONG_KONG, "VHHHZTZX@aftn.example"))
    flags = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_REPORT
    apdu = replace(apdu, recipients=tuple(replace(one, flags=flags) for one in apdu.recipients))
    outcomes = {0: Outcome(Failure("5.1.1", "unknown")), 1: Outcome()}

    def overdue():
        return [(late.what, late.recipient[4:12]) for late in qmgr.look(lambda queue: queue.overdue())]

    async with core(site) as qmgr:
        await qmgr.accept(encode_apdu(apdu), "b")
        await send_next(qmgr, "c")
        await until(lambda: len(overdue()) == 4)
        far = site.config()
        far = replace(far, gateway=replace(far.gateway, mta_name="far"))
        report = X400Message(apdu, b"").report(outcomes, 1 << 50, 2 << 50, far)
        await qmgr.accept(report.content, "c")
        assert overdue() == [("SS acknowledgement", "VHHHZTZX")]
