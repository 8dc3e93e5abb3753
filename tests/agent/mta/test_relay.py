"""The rules of X.411 for an MTA."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from tests.support.agent import LONG_AGO, core, domain, message, name, next_lease, queued, send_next
from tests.support.wireshark import assert_dissected
from x400milter.agent.queue.model import MAIL
from x400milter.base.failure import Diagnostic, Failure
from x400milter.link.messages import Item, Outcome, Submit
from x400milter.x400.common import Criticality, Extension, OtherActions, Priority, Trace
from x400milter.x400.p1 import mts_extensions as known
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import USUAL_RECIPIENT_FLAGS, MessageFlags, Probe, Recipient
from x400milter.x400.p1.envelope import RecipientFlags as Flags
from x400milter.x400.p1.report import Delivery, NonDelivery

UNKNOWN = Extension("1.2.3.4", b"\x04\x02hi", Criticality.DELIVERY)
CRITICAL = Extension("1.2.3.5", b"\x04\x02hi", Criticality.TRANSFER)


def diagnostics(report):
    return {r.number: r.outcome.diagnostic for r in report.recipients}


async def test_a_split_keeps_every_recipient_and_moves_only_the_responsibility(qmgr):
    passive = Recipient(name("pat@c"), 4, USUAL_RECIPIENT_FLAGS ^ Flags.RESPONSIBILITY)
    sent = message(
        "cat@c", "dan@d", "cy@c", passive, extensions=(UNKNOWN,), content_type=35, content=b"opaque"
    )
    await qmgr.accept(encode_apdu(sent), "b")
    for hop, bits in (("c", [True, False, True, False]), ("d", [False, True, False, False])):
        relayed = await send_next(qmgr, hop)
        assert [r.responsible for r in relayed.recipients] == bits
        assert all(Flags.MTA_NON_DELIVERY_REPORT in r.flags for r in relayed.recipients)
        assert (bytes(relayed.content), relayed.content_type) == (b"opaque", 35)
        assert UNKNOWN in relayed.extensions
        assert [element.domain.prmd for element in relayed.trace] == ["b", "a"]
        assert [element.mta for element in known.INTERNAL_TRACE.get(relayed.extensions)] == ["a"]
    assert queued(qmgr) == []
    assert qmgr.select("SELECT count(*) FROM contents")[0] == (0,)


async def test_the_bytes_are_the_same_for_every_attempt(gateway):
    attempts = []
    for _ in range(2):
        async with core(gateway) as qmgr:
            if not attempts:
                await qmgr.accept(encode_apdu(message("cat@c")), "b")
            attempts.append(await qmgr.content(await next_lease(qmgr, "c")))
    assert attempts[0] == attempts[1]


def hop(site, minute, **fields):
    return Trace(domain(site), LONG_AGO + timedelta(minutes=minute), **fields)


@pytest.mark.parametrize(
    ("trace", "internal", "loops"),
    [
        ([hop("b", 0), hop("a", 1), hop("b", 2)], [], True),
        ([hop("a", 0)], [hop("a", 0, mta="A"), hop("a", 1, mta="other")], True),
        ([hop("b", n) for n in range(128)], [], True),
        ([hop("b", 0), hop("a", 1)], [hop("a", 1, mta="other")], False),
        ([hop("b", 0)], [hop("b", 0, mta="a")], False),
        ([hop("a", 0), hop("b", 1, other_actions=OtherActions.REDIRECTED)], [hop("a", 0, mta="a")], False),
        ([hop("a", 0), hop("b", 0, other_actions=OtherActions.DL_OPERATION)], [hop("a", 0, mta="a")], False),
    ],
    ids=["domain", "mta", "endless", "our domain's other MTA", "namesake", "redirected", "list, same second"],
)
async def test_loops(qmgr, trace, internal, loops):
    extensions = (known.INTERNAL_TRACE.make(tuple(internal)),) if internal else ()
    await qmgr.accept(encode_apdu(message("cat@c", trace=tuple(trace), extensions=extensions)), "b")
    assert [peer for peer, *_ in queued(qmgr)] == ["b" if loops else "c"]
    if loops:
        assert diagnostics(await send_next(qmgr, "b")) == {1: Diagnostic.LOOP_DETECTED}


async def test_a_message_that_comes_round_again_is_reported_and_not_taken_for_a_repeat(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c")), "b")
    await qmgr.accept(encode_apdu(await send_next(qmgr, "c")), "b")
    assert diagnostics(await send_next(qmgr, "b")) == {1: Diagnostic.LOOP_DETECTED}


async def test_an_extension_critical_for_transfer_fails_the_message(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c", "ann@a", extensions=(CRITICAL,))), "b")
    report = await send_next(qmgr, "b")
    assert diagnostics(report) == dict.fromkeys((1, 2), Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION)
    assert queued(qmgr) == []


async def test_a_recipients_critical_extension_fails_only_that_recipient(qmgr):
    await qmgr.accept(encode_apdu(message("cat@c", Recipient(name("cy@c"), 2, extensions=(CRITICAL,)))), "b")
    assert diagnostics(await send_next(qmgr, "b")) == {2: Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION}
    assert [r.responsible for r in (await send_next(qmgr, "c")).recipients] == [True, False]


async def test_urgent_mail_overtakes_a_backlog(qmgr):
    priorities = [Priority.NON_URGENT, Priority.NORMAL, Priority.NORMAL, Priority.URGENT]
    sent = [message("cat@c", priority=priority) for priority in priorities]
    for apdu in sent:
        await qmgr.accept(encode_apdu(apdu), "b")
    order = [(await send_next(qmgr, "c")).identifier for _ in sent]
    assert order == [sent[n].identifier for n in (3, 1, 2, 0)]


async def test_deferred_delivery_waits_for_its_time(qmgr):
    when = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=2)
    await qmgr.accept(encode_apdu(message("cat@c", deferred_until=when)), "b")
    await send_next(qmgr, "c")
    assert datetime.now(UTC) >= when


async def test_a_message_past_its_latest_delivery_time_is_reported_and_never_sent(qmgr):
    late = message("cat@c", extensions=(known.LATEST_DELIVERY_TIME.make(LONG_AGO),))
    await qmgr.accept(encode_apdu(late), "b")
    assert await qmgr.lease("c") is None
    assert diagnostics(await send_next(qmgr, "b")) == {1: Diagnostic.MAXIMUM_TIME_EXPIRED}


@pytest.mark.parametrize("flags", [MessageFlags(0), MessageFlags.RETURN_CONTENT])
async def test_a_report_names_its_subject_and_returns_content_on_request(qmgr, flags):
    correlator = known.CONTENT_CORRELATOR.make("order 7")
    sent = message("/S=x/ADMD=None/C=FR/", flags=flags, content_identifier="Order", extensions=(correlator,))
    await qmgr.accept(encode_apdu(sent), "b")
    report = await send_next(qmgr, "b")
    assert (report.destination, report.subject_identifier) == (sent.originator, sent.identifier)
    assert (report.content_identifier, report.content_extensions) == ("Order", (correlator,))
    assert report.recipients[0].outcome == NonDelivery(1, Diagnostic.UNRECOGNISED_OR_NAME)
    assert (report.returned_content and bytes(report.returned_content)) == (sent.content if flags else None)
    assert_dissected([report])


async def test_a_report_on_list_mail_goes_to_the_last_list(qmgr):
    lists = known.DL_EXPANSION_HISTORY.make((known.Expansion(name("list@c"), LONG_AGO),))
    await qmgr.accept(encode_apdu(message("/S=x/ADMD=None/C=FR/", extensions=(lists,))), "b")
    report = await send_next(qmgr, "c")
    history = known.ORIGINATOR_AND_DL_EXPANSION_HISTORY.get(report.extensions)
    assert report.destination == name("list@c")
    assert [step.name for step in history] == [name("sam@b"), name("list@c")]


@pytest.mark.parametrize(
    ("asked", "relay_reports", "reported"),
    [
        (Flags.MTA_NON_DELIVERY_REPORT, False, False),
        (Flags.MTA_REPORT | Flags.ORIGINATOR_REPORT, False, True),
        (Flags.MTA_REPORT | Flags.ORIGINATOR_REPORT, True, False),
        (Flags.MTA_REPORT, True, True),
    ],
)
async def test_delivery_is_reported_once_and_only_on_request(qmgr, asked, relay_reports, reported):
    await qmgr.accept(encode_apdu(message(Recipient(name("ann@a"), 1, Flags.RESPONSIBILITY | asked))), "b")
    await qmgr.settle(await qmgr.lease(MAIL), {0: Outcome(relay_reports=relay_reports)})
    assert await qmgr.has_work("b") == reported
    if reported:
        assert isinstance((await send_next(qmgr, "b")).recipients[0].outcome, Delivery)


async def test_a_probe_is_relayed_or_answered(qmgr):
    like = message("cat@c", "ann@a")
    shared_fields = ("identifier", "originator", "recipients", "trace", "content_type")
    await qmgr.accept(encode_apdu(Probe(**{f: getattr(like, f) for f in shared_fields})), "b")
    assert isinstance(await send_next(qmgr, "c"), Probe)
    await qmgr.settle(await qmgr.lease(MAIL), {1: Outcome()})
    (answer,) = (await send_next(qmgr, "b")).recipients
    assert (answer.number, type(answer.outcome)) == (2, Delivery)
    assert "gateway" in answer.supplementary_information


async def test_a_peer_of_1984_gets_a_downgraded_envelope(gateway):
    gateway.settings["peer"]["c"]["mode"] = "1984"
    async with core(gateway) as qmgr:
        sent = message("cat@c", extensions=(replace(UNKNOWN, criticality=Criticality(0)),))
        await qmgr.accept(encode_apdu(sent), "b")
        relayed = await send_next(qmgr, "c")
        assert (relayed.extensions, len(relayed.trace)) == ((), 2)
        assert qmgr.router.resolve("cat@c.example").profile.standard == "1984"


async def test_mail_that_our_engine_converted_for_1984_gets_no_second_element_of_trace(gateway):
    gateway.settings["peer"]["c"]["mode"] = "1984"
    converted = message("cat@c", sender="ann@a", trace=(hop("a", 0),))
    async with core(gateway) as qmgr:
        await qmgr.submit(Submit((Item("x400", b"mail"),)), [encode_apdu(converted)])
    async with core(gateway) as qmgr:
        assert (await send_next(qmgr, "c")).trace == converted.trace


async def test_a_report_that_fails_is_kept_and_never_reported_on(qmgr):
    await qmgr.accept(encode_apdu(message("/S=x/ADMD=None/C=FR/")), "b")
    await qmgr.failed(await next_lease(qmgr, "b"), Failure("5.0.0", "no"))
    assert queued(qmgr) == [("b", "aside", str(name("sam@b").address))]


@pytest.mark.parametrize(("criticality", "hop"), [(Criticality.SUBMISSION, "c"), (Criticality.TRANSFER, "b")])
async def test_an_alternate_recipient_is_passed_on_unless_we_would_have_to_use_it(qmgr, criticality, hop):
    alternate = replace(known.ALTERNATE_RECIPIENT.make(name("dan@d")), criticality=criticality)
    await qmgr.accept(encode_apdu(message(Recipient(name("cat@c"), 1, extensions=(alternate,)))), "b")
    assert [peer for peer, *_ in queued(qmgr)] == [hop]
