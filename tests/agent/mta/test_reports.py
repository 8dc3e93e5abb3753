"""Every failure reaches its originator or the operator, and only from a peer that can know of it."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from tests.support.agent import LONG_AGO, core, domain, message, name, queued, send_next
from tests.support.gateway import prefix
from x400milter.agent.admin.queue_actions import act
from x400milter.agent.admin.status import status
from x400milter.agent.admin.track import Query, track
from x400milter.agent.queue.model import MAIL
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.link.messages import Act, Item, Outcome, Submit
from x400milter.x400.common import MTSIdentifier, Trace
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags
from x400milter.x400.p1.report import NonDelivery, Report, ReportedRecipient

UNKNOWN = Failure("5.1.1", "unknown")
NULL_SENDERS = RecipientFlags.RESPONSIBILITY | RecipientFlags.MTA_NON_DELIVERY_REPORT


async def submit(qmgr, apdu):
    return (await qmgr.submit(Submit((Item("x400", b"file"),)), [encode_apdu(apdu)]))[0]


def failure_of(subject, position=0, diagnostic=Diagnostic.UNRECOGNISED_OR_NAME):
    one = subject.recipients[position]
    failed = ReportedRecipient(
        name=one.name,
        number=one.number,
        flags=one.flags,
        arrival=LONG_AGO,
        outcome=NonDelivery(1, diagnostic),
    )
    return encode_apdu(
        Report(
            identifier=MTSIdentifier(domain("c"), "report"),
            destination=subject.originator,
            trace=(Trace(domain("c"), LONG_AGO),),
            subject_identifier=subject.identifier,
            recipients=(failed,),
        )
    )


@pytest.mark.parametrize("end", ["failed here", "reported by the peer", "deleted"])
async def test_a_file_that_bounced_is_no_repeat_for_that_recipient(qmgr, end):
    sent = message("cat@c", "dan@d", sender="ann@a")
    await submit(qmgr, sent)
    await send_next(qmgr, "d")
    if end == "failed here":
        await qmgr.failed(await qmgr.lease("c"), UNKNOWN)
    elif end == "deleted":
        await act(qmgr, Act("delete", {qmgr.transfers()[0].id: (0,)}))
    else:
        await send_next(qmgr, "c")
        await qmgr.accept(failure_of(sent), "c")
    for _ in range(2):
        await submit(qmgr, sent)
    assert [peer for peer, *_ in queued(qmgr) if peer != MAIL] == ["c"]


async def test_a_bounce_that_nobody_would_get_sets_the_mail_aside(qmgr):
    await submit(qmgr, message(Recipient(name("cat@c"), 1, NULL_SENDERS), sender="postmaster@a"))
    await act(qmgr, Act("bounce", {qmgr.transfers()[0].id: (0,)}))
    assert queued(qmgr) == [("c", "aside", f"/S=cat{prefix('c')}")]


async def test_a_peers_report_that_nobody_would_get_is_set_aside(qmgr):
    await submit(qmgr, sent := message(Recipient(name("cat@c"), 1, NULL_SENDERS), sender="postmaster@a"))
    await send_next(qmgr, "c")
    await qmgr.accept(failure_of(sent), "c")
    await qmgr.settle(await qmgr.lease(MAIL), {0: Outcome()})  # as the engine answers when it mails nothing
    assert "nobody is told that mail for /S=cat" in qmgr.transfers(state="aside")[0].last_error
    assert "delivered" not in [event.event for event in qmgr.history()]


@pytest.mark.parametrize(("position", "marked"), [(1, False), (0, True)])
async def test_a_report_from_another_peer_is_marked_for_the_sender_and_the_operator(qmgr, position, marked):
    await submit(qmgr, sent := message("cat@c", "dan@d", sender="ann@a"))
    await send_next(qmgr, "c")
    await qmgr.accept(failure_of(sent, position), "d")
    said = (await send_next(qmgr, MAIL)).recipients[0].supplementary_information or ""
    (recorded,) = (event.detail for event in qmgr.history() if event.event == "non-delivery report")
    remark = "unconfirmed: this report came from d, but the message went to c"
    assert (remark in said, remark in recorded) == (marked, marked)
    await submit(qmgr, sent)
    assert not await qmgr.has_work("c")


@pytest.mark.parametrize(("originators", "state"), [("d", "aside"), ("cd", "ready")])
async def test_a_peer_held_to_its_originators_reports_only_on_those(gateway, originators, state):
    gateway.settings["peer"]["d"]["originators"] = [prefix(site) for site in originators]
    async with core(gateway) as qmgr:
        await submit(qmgr, sent := message("cat@c", sender="ann@a"))
        await send_next(qmgr, "c")
        await qmgr.accept(failure_of(sent), "d")
        assert [each for _, each, _ in queued(qmgr)] == [state]
        assert ("non-delivery report" in [event.event for event in qmgr.history()]) == (state == "ready")


@pytest.mark.parametrize(("sender", "mta_name"), [("sam@b", "another"), ("/S=sam/ADMD=Unrouted/C=FR/", "b")])
async def test_a_bounce_finds_a_peer_whose_table_was_renamed(gateway, sender, mta_name):
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", sender=sender)), "b")
    gateway.settings["peer"]["berlin"] = gateway.settings["peer"].pop("b") | {"mta_name": mta_name}
    async with core(gateway) as qmgr:
        await qmgr.failed(await qmgr.lease("c"), UNKNOWN)
        assert [(peer, state) for peer, state, _ in queued(qmgr)] == [("berlin", "ready")]


async def test_a_renamed_peer_keeps_its_rights_and_may_still_report(gateway):
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(sent := message("cat@c", "dan@d")), "b")
        await send_next(qmgr, "c")
    peers = gateway.settings["peer"]
    peers |= {f"new-{old}": peers.pop(old) | {"mta_name": old} for old in "bcd"}
    peers["new-b"]["relay_to"] = ["new-d"]
    async with core(gateway) as qmgr:
        assert (await send_next(qmgr, "new-d")).identifier == sent.identifier
        await qmgr.accept(failure_of(sent), "new-c")
        assert not any("unconfirmed" in event.detail for event in qmgr.history())


async def test_the_report_for_a_peer_that_has_gone_stays_off_the_internet(gateway):
    async with core(gateway) as qmgr:
        forged = f"/RFC-822=victim(a)other.example/O=Gateway{prefix('a')}"
        await qmgr.accept(encode_apdu(message("cat@c", sender=forged)), "b")
    del gateway.settings["peer"]["b"]
    async with core(gateway) as qmgr:
        await qmgr.failed(await qmgr.lease("c"), UNKNOWN)
        assert [state for _, state, _ in queued(qmgr)] == ["aside"]


async def test_delivery_cannot_be_deferred_beyond_the_setting(qmgr):
    def deferred(days):
        return message("cat@c", deferred_until=datetime.now(UTC).replace(microsecond=0) + timedelta(days))

    await qmgr.accept(encode_apdu(deferred(29)), "b")
    await qmgr.accept(encode_apdu(deferred(31)), "b")
    assert (await send_next(qmgr, "b")).recipients[0].outcome.reason == Reason.DEFERRED_DELIVERY_NOT_PERFORMED
    assert "queue.longest_deferral" in (await submit(qmgr, replace(deferred(31)))).refused[0].text
    assert [state for _, state, _ in queued(qmgr)] == ["waiting"]


@pytest.mark.parametrize(
    ("diagnostic", "profile", "advice"),
    [
        (
            Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED,
            {},
            "try mixer_marker = false under [peer.c.profile]",
        ),
        (
            Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED,
            {"mixer_marker": False},
            'try attachments = "bp14"',
        ),
        (Diagnostic.CONTENT_TYPE_NOT_SUPPORTED, {}, 'try standard = "1984"'),
        (Diagnostic.CONTENT_TYPE_NOT_SUPPORTED, {"standard": "1984"}, None),
        (Diagnostic.UNRECOGNISED_OR_NAME, {}, None),
    ],
)
async def test_track_and_status_name_the_setting_to_try(gateway, diagnostic, profile, advice):
    gateway.settings["peer"]["c"]["profile"] = profile
    async with core(gateway) as qmgr:
        queue_id = (await submit(qmgr, sent := message("cat@c", sender="ann@a"))).queue_id
        await send_next(qmgr, "c")
        await qmgr.accept(failure_of(sent, diagnostic=diagnostic), "c")
    tracked = track(gateway.config(), Query(what=queue_id), 1)[0].recipients[0].events[-1].detail
    (shown,) = (peer.advice for peer in status(gateway.config()).peers if peer.peer == "c")
    assert [advice in text if advice else "try" not in text for text in (tracked, shown)] == [True, True]
