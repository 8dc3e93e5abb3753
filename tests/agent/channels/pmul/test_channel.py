"""The agent "a", with real sockets and a real queue, against nodes that the tests play."""

import asyncio
import email
import os
from datetime import UTC, datetime
from random import Random

import pytest
from msgspec.structs import replace

from tests.support.agent import message, name, next_lease, queued, send_next
from tests.support.environment import until
from tests.support.gateway import Gateway
from tests.support.multicast import PlayedNode, agent, join, loopback_link, node
from tests.support.wireshark import dissect
from x400milter.agent.admin.queue_actions import act
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import ConfigError, Unavailable
from x400milter.base.failure import Diagnostic
from x400milter.config.reload import restart_warnings
from x400milter.link.messages import Act, Item, Submit
from x400milter.mail.mule import read_payload, read_stored, write_stored
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import Ack, AckEntry, Address, Data, Discard
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu

LETTER = b"Message-ID: <1@example>\r\nSubject: Orders\r\n\r\n.\r\nSail at dawn.\r\n"
LONG = LETTER + Random(0).randbytes(8000)


@pytest.fixture
def link():
    return loopback_link()


@pytest.fixture
def a(tmp_path, link, store):
    return join(Gateway(tmp_path, "a", store=store), link, "bcd")


@pytest.fixture
async def b(link):
    yield (played := PlayedNode("b", link))
    played.close()


@pytest.fixture
async def c(link):
    yield (played := PlayedNode("c", link))
    played.close()


def payload(*lines, content=LETTER):
    return "\r\n".join([*lines, "", ""]).encode() + content


async def submit(qmgr, *lines, content=LETTER):
    now = datetime.now(UTC)
    stored = write_stored(read_payload(payload(*lines, content=content), now), now)
    return await qmgr.submit(Submit((Item("mule", os.urandom(8)),)), [stored])


async def for_the_engine(qmgr):
    transfer = await next_lease(qmgr, MAIL)
    mail = read_stored(await qmgr.content(transfer)).mail
    await qmgr.sent(transfer)
    return mail


def statuses(content):
    blocks = [part for part in email.message_from_bytes(content).walk() if part["Status"]]
    return [(part["Final-Recipient"].split()[-1], part["Action"], part["Status"]) for part in blocks]


def aside(qmgr):
    messages = qmgr.messages()
    return [r.last_error for m in messages for r in m.recipients if r.state == "aside"]


def left(qmgr):
    events = [event for event in qmgr.history() if event.event == "left to others"]
    return [(event.recipient, event.detail) for event in events]


@pytest.mark.both_stores
async def test_nodes_share_one_transmission_and_are_let_go_one_by_one(a, b, c):
    async with agent(a) as (qmgr, _):
        lines = (
            "<sam@a.example> RET=HDRS ENVID=Q+2B1 MT-PRIORITY=4",
            "<bob@b.example> NOTIFY=SUCCESS",
            "<cy@c.example>",
        )
        await submit(qmgr, *lines)
        address, content_type, content = await b.take()
        assert (content_type, address.priority) == (25, 2)
        assert address.destinations == ((node("b"), 1), (node("c"), 1))
        assert content.startswith(payload(*lines, content=b"Received: by gw-a.example"))
        assert content.endswith(b"\r\n (x400milter nodes:\r\n 192.0.2.2\r\n 192.0.2.3)\r\n" + LETTER)
        b.ack(address.message)
        await b.next(Address, lambda pdu: pdu.destinations == ((node("c"), 1),))
        await until(lambda: queued(qmgr) == [("c", "ready", "cy@c.example")])
        c.ack(address.message)
        await c.next(Address, lambda pdu: not pdu.destinations)
        await until(lambda: not qmgr.select("SELECT 1 FROM pmul_fragments"))
        assert not queued(qmgr)


async def test_a_default_route_gets_a_transmission_of_its_own(a, b, c):
    a.settings["peer"]["c"] |= {"routes": ["*"], "unicast": True}
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>", "<x@far.example>")
        assert (await c.take())[2].startswith(payload("<sam@a.example>", "<x@far.example>", content=b""))
        assert (await b.take())[2].startswith(payload("<sam@a.example>", "<bob@b.example>", content=b""))
        assert len({pdu.message for pdu in b.heard}) == 1


@pytest.mark.both_stores
async def test_a_restarted_sender_goes_on_with_the_same_message_and_new_ones_get_new_numbers(a, b):
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@a.example> BY=9000;R", "<bob@b.example>", content=LONG)
        first = await b.take()
    await asyncio.sleep(0.05)
    b.skip_unread()
    async with agent(a) as (qmgr, _):
        assert await b.take() == first
        b.ack(first[0].message)
        await until(lambda: not queued(qmgr))
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>")
        second = await b.next(Address, lambda pdu: pdu.message != first[0].message)
    assert second.message > first[0].message
    assert second.destinations == ((node("b"), 2),)


@pytest.mark.both_stores
async def test_a_restarted_receiver_has_its_fragments_and_delivers_once(a, b):
    pdus = b.pdus(7, payload("<bob@b.example>", "<sam@a.example>", content=LONG))
    async with agent(a):
        b.send(*pdus[:2], *pdus[5:])
        await b.next(Ack, lambda ack: ack.entries == (AckEntry(b.id, 7, (range(2, 5),)),))
    async with agent(a) as (qmgr, _):
        b.send(*pdus[2:5])
        mail = await for_the_engine(qmgr)
        await b.next(Ack, lambda ack: ack.entries == (AckEntry(b.id, 7),))
    assert mail.content.startswith(b"Received: from b ([192.0.2.2]) by gw-a.example")
    assert mail.content.endswith(LONG)
    async with agent(a) as (qmgr, _):
        b.send(*pdus)
        await b.give(8, payload("<bob@b.example>", "<sam@a.example>", content=LONG))
        assert not queued(qmgr)


async def test_twins_without_any_identity_are_both_delivered(a, b):
    async with agent(a) as (qmgr, _):
        for number in (1, 2):
            await b.give(number, payload("<bob@b.example>", "<sam@a.example>", content=b"\r\nAll well.\r\n"))
        assert len(queued(qmgr)) == 2


async def test_a_crash_just_after_the_commit_doubles_no_mail_without_identity(a, b, monkeypatch):
    for hour in (1, 2):
        monkeypatch.setattr(
            "x400milter.mail.mule_trace.format_date", lambda _, h=hour: f"2 Mar 2026 0{h}:00:00 +0000"
        )
        monkeypatch.setattr("x400milter.agent.queue.pmul_journal.Journal.add", lambda *_: None)
        async with agent(a) as (qmgr, _):
            await b.give(1, payload("<bob@b.example>", "<sam@a.example>", content=b"\r\nAll well.\r\n"))
            assert len(queued(qmgr)) == 1
        b.skip_unread()


async def test_no_complete_ack_leaves_before_the_commit(a, b):
    async with agent(a) as (qmgr, _):
        commit, tries = qmgr.store.admit, []

        async def full_at_first(*arguments):
            tries.append(list(b.heard))
            if len(tries) == 1:
                raise Unavailable("the disk is full")
            return await commit(*arguments)

        qmgr.store.admit = full_at_first
        await b.give(1, payload("<bob@b.example>", "<sam@a.example>"))
        assert not any(AckEntry(b.id, 1) in ack.entries for ack in tries[1])
        assert len(queued(qmgr)) == 1


@pytest.mark.both_stores
async def test_silence_outlasts_a_restart_and_ends_with_the_acks(a, b):
    async with agent(a) as (_, channel):
        await channel.emcon((), True)
    async with agent(a) as (qmgr, channel):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>")
        b.send(*b.pdus(1, payload("<bob@b.example>", "<sam@a.example>")))
        assert (await for_the_engine(qmgr)).content.endswith(LETTER)
        await asyncio.sleep(0.3)
        assert not b.heard
        await channel.emcon((), False)
        assert (await b.next(Ack)).entries == (AckEntry(b.id, 1),)
        assert (await b.take())[2].endswith(LETTER)


async def test_a_silent_peer_holds_up_no_later_mail_and_its_ack_ends_its_silence(a, b):
    async with agent(a) as (qmgr, channel):
        await channel.emcon(["b"], True)
        for _ in range(20):
            await submit(qmgr, "<sam@a.example>", "<bob@b.example>")
        await until(lambda: len({pdu.message for pdu in b.heard}) == 20)
        b.ack(b.heard[0].message)
        await until(lambda: not qmgr.select("SELECT * FROM pmul_silent"))


async def test_urgent_mail_passes_a_backlog(a, b):
    a.settings["pmul"]["bit_rate"] = 9600
    async with agent(a) as (qmgr, _):
        for _ in range(8):
            await submit(qmgr, "<sam@a.example>", "<bob@b.example>", content=LONG * 2 + os.urandom(80_000))
        await submit(
            qmgr, "<sam@a.example>", "<bob@b.example>", content=b"MT-Priority: 4 (flash)\r\n" + LETTER
        )
        await b.next(Data, lambda pdu: pdu.priority == 2)
        assert len({pdu.message for pdu in b.heard}) == 2


@pytest.mark.parametrize(("shared", "listed"), [(False, "ac"), (True, "a")])
async def test_other_nodes_recipients_are_recorded_but_not_relayed_or_reported(a, b, shared, listed, caplog):
    async with agent(a) as (qmgr, _):
        mail = payload("<bob@b.example>", "<cy@c.example>", "<sam@a.example>", "<x@unknown.example>")
        await b.give(1, mail, to=listed, shared=shared)
        assert queued(qmgr) == [(MAIL, "ready", "sam@a.example")]
        assert left(qmgr) == [
            ("cy@c.example", "our routes name c"),
            ("x@unknown.example", "no route here names a node for it"),
        ]
        assert "a recipient is left to others" in caplog.text


async def test_a_mail_with_none_of_our_recipients_leaves_only_a_history(a, b):
    async with agent(a) as (qmgr, _):
        await b.give(1, payload("<bob@b.example>", "<cy@c.example>"), to="ac")
        assert (queued(qmgr), left(qmgr)) == ([], [("cy@c.example", "our routes name c")])


async def test_the_senders_word_decides_whose_a_recipient_is(a, b):
    a.settings["peer"]["b"]["relay_to"] = ["c"]
    trace = b"Received: by b.example; Mon, 2 Mar 2026 10:00:00 +0000"
    nodes = b"\r\n (x400milter nodes:\r\n 192.0.2.3\r\n 192.0.2.1\r\n 192.0.2.1)"
    lines = ("<bob@b.example>", "<cy@c.example>", "<sam@a.example>", "<x@unknown.example>")
    async with agent(a) as (qmgr, _):
        await b.give(1, payload(*lines, content=trace + nodes + b"\r\n" + LETTER), shared=True)
        assert (await for_the_engine(qmgr)).content.endswith(trace + b"\r\n" + LETTER)
        dsn = (await b.take())[2].partition(b"\r\n\r\n")[2]
        assert statuses(dsn) == [("x@unknown.example", "failed", "5.7.1")]
        assert left(qmgr) == [("cy@c.example", "the sender chose 192.0.2.3")]
        assert [hop for hop, _, _ in queued(qmgr)] == ["b"]


async def test_the_right_to_reach_an_x400_peer_opens_no_way_to_the_internet(a, b):
    a.add_peer("c")
    a.settings["peer"]["b"]["relay_to"] = ["c"]
    encoded = '"/S=x/PRMD=c/ADMD= /C=GB/"'
    good, bad = ["x@c.example", f"{encoded}@gw-a.example"], f"{encoded}@internet.example"
    async with agent(a) as (qmgr, _):
        await b.give(1, payload("<bob@b.example>", *(f"<{to}>" for to in (*good, bad))))
        assert [address for hop, _, address in queued(qmgr) if hop == MAIL] == good
        assert b"Status: 5.7.1" in (await b.take())[2]


async def test_a_relay_serves_only_nodes_that_did_not_hear_and_keeps_unknown_parameters(a, b, c):
    a.settings["peer"]["b"]["relay_to"] = ["*"]
    async with agent(a) as (qmgr, _):
        lines = ("<bob@b.example> BODY=BINARY SIZE=9 X-NEW=1", "<di@d.example>", "<cy@c.example> RRVS=2020")
        await b.give(1, payload(*lines), to="ad")
        relayed = payload("<bob@b.example> BODY=BINARYMIME X-NEW=1", lines[2], content=b"Received: from b")
        assert (await c.take())[2].startswith(relayed)
        assert queued(qmgr) == [("c", "ready", "cy@c.example")]


@pytest.mark.parametrize("to", ["x@internet.example", "cy@c.example", "x%internet.example@a.example"])
async def test_relaying_without_the_right_is_reported_back(a, b, to):
    async with agent(a) as (qmgr, _):
        await b.give(1, payload("<forged@far.example> ENVID=E1", f"<{to}>", "<sam@a.example>"))
        content = (await b.take())[2]
        assert content.startswith(b"<>\r\n<forged@far.example>\r\n\r\n")
        dsn = content.partition(b"\r\n\r\n")[2]
        assert statuses(dsn) == [(to, "failed", "5.7.1")]
        assert b"Original-Envelope-Id: E1" in dsn
        assert [address for hop, _, address in queued(qmgr) if hop == MAIL] == ["sam@a.example"]


async def test_a_peer_may_be_held_to_its_own_senders(a, b):
    a.settings["peer"]["b"]["originators"] = ["b.example"]
    async with agent(a):
        await b.give(1, payload("<boss@c.example>", "<sam@a.example>"))
        assert b"may not send mail from boss@c.example" in (await b.take())[2]


async def test_a_dsn_finds_a_distant_sender_only_if_its_subject_passed_here(a, b):
    dsn = (
        b"Content-Type: multipart/report; boundary=x\r\n\r\n"
        b"--x\r\nContent-Type: message/delivery-status\r\n\r\n"
        b"Reporting-MTA: dns; b\r\n\r\nFinal-Recipient: rfc822; bob@b.example\r\n"
        b"Action: failed\r\nStatus: 5.1.1\r\n"
        b"\r\n--x\r\nContent-Type: text/rfc822-headers\r\n\r\nMessage-ID: <1@example>\r\n\r\n--x--\r\n"
    )
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@far.example>", "<bob@b.example>")
        await b.give(1, payload("<>", "<sam@far.example>", content=dsn))
        await b.give(2, payload("<>", "<victim@far.example>", content=dsn))
        assert [address for hop, _, address in queued(qmgr) if hop == MAIL] == ["sam@far.example"]
        assert "relaying denied" in aside(qmgr)[0]


async def test_a_loop_is_reported(a, b, c):
    a.settings["peer"]["b"]["relay_to"] = ["c"]
    async with agent(a):
        await b.give(1, payload("<bob@b.example>", "<cy@c.example>"))
        await b.give(2, (await c.take())[2])
        assert statuses((await b.take())[2].partition(b"\r\n\r\n")[2]) == [
            ("cy@c.example", "failed", "5.4.6")
        ]


@pytest.mark.parametrize(("mode", "action", "status"), [("R", "failed", "5.4.7"), ("N", "delayed", "4.4.7")])
async def test_a_deadline_that_passes_is_reported(a, b, mode, action, status):
    async with agent(a) as (qmgr, _):
        await submit(qmgr, f"<sam@a.example> BY=2;{mode}", "<bob@b.example>")
        dsn = await for_the_engine(qmgr)
        assert statuses(dsn.content) == [("bob@b.example", action, status)]
        assert b"Deliver-By-Date:" in dsn.content
        assert len(queued(qmgr)) == (mode == "N")


@pytest.mark.both_stores
async def test_an_operator_can_take_back_what_is_being_sent(a, b):
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>")
        address = (await b.take())[0]
        (transfer,) = (each.id for each in qmgr.transfers())
        assert await qmgr.is_leased(transfer)
        assert (await act(qmgr, Act("hold", {transfer: (0,)}))).done == (transfer,)
        assert (await b.next(Discard)).message == address.message
        await act(qmgr, Act("release", {transfer: (0,)}))
        assert (await b.take())[0].message != address.message


async def test_a_dead_node_shows_as_down_until_it_answers(a, b, monkeypatch):
    monkeypatch.setattr("x400milter.pmul.link_parameters._WORK_SECONDS", 0)
    a.settings["pmul"] |= {"latency": 0, "bit_rate": 10_000_000}
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>")
        await until(lambda: "no Ack" in qmgr.scheduler.hops["b"].last_error)
        b.ack(b.heard[0].message)
        await until(lambda: not qmgr.scheduler.hops["b"].last_error)


async def test_a_reload_gives_back_a_lost_peers_mail_and_refuses_new_ports(a, b):
    async with agent(a) as (qmgr, channel):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>")
        await b.take()
        del a.settings["peer"]["b"]
        channel.reconfigure(a.config())
        assert [await qmgr.is_leased(each.id) for each in qmgr.transfers()] == [False]
        a.settings["pmul"]["data_port"] = 1
        with pytest.raises(ConfigError, match="data_port: a change needs a restart"):
            restart_warnings("agent", qmgr.config, a.config())


async def test_only_configured_nodes_at_their_own_addresses_are_heard(a, b, c):
    async with agent(a) as (qmgr, _):
        forged = b.pdus(1, payload("<bob@b.example>", "<one@a.example>"))
        c.send(*forged, *(replace(pdu, source=99) for pdu in forged), b"", b"junk" * 9)
        await c.give(2, payload("<cy@c.example>", "<two@a.example>"))
        assert (queued(qmgr), b.heard) == ([(MAIL, "ready", "two@a.example")], [])


async def test_what_cannot_be_read_is_kept_for_the_operator(a, b):
    a.settings["limits"] = {"message_size": 10_000}
    async with agent(a) as (qmgr, _):
        await b.give(1, payload("<>", "<sam@a.example>", content=bytes(1_000_000)))
        await b.give(2, payload("<bob@b.example>"))
        await b.give(3, LETTER, content_type=3)
        await b.give(4, payload("<bob@b.example>", "<sam@a.example>\rRCPT TO:<x@y>"))
        causes = ("limits.message_size", "no recipient", "content type 3", "control character")
        assert [cause in error for cause, error in zip(causes, aside(qmgr), strict=True)] == [True] * 4


async def test_a_mail_past_the_size_limit_is_reported_for_our_recipients(a, b):
    a.settings["limits"] = {"message_size": 10_000}
    async with agent(a) as (qmgr, _):
        lines = ("<bob@b.example> RET=FULL", "<cy@c.example>", "<sam@a.example>")
        await b.give(1, payload(*lines, content=LETTER + bytes(1_000_000)), to="ac")
        dsn = (await b.take())[2].partition(b"\r\n\r\n")[2]
        assert statuses(dsn) == [("sam@a.example", "failed", "5.3.4")]
        assert b"Subject: Orders" in dsn and b"Sail at dawn" not in dsn
        assert [hop for hop, _, _ in queued(qmgr)] == ["b"]


async def test_an_apdu_past_the_size_limit_is_reported(a, link, b):
    join(a, link, "b", "p1-pmul").settings["limits"] = {"message_size": 10_000}
    async with agent(a):
        await b.give(1, encode_apdu(message("sam@a", text=b"x" * 20_000)), wrapper.P1)
        (recipient,) = decode_apdu((await b.take())[2]).recipients
        assert recipient.outcome.diagnostic == Diagnostic.CONTENT_TOO_LONG


async def test_p1_is_shared_and_wireshark_reads_it_down_to_the_ipm(a, link, b, tmp_path):
    join(a, link, "bcd", "p1-pmul")
    async with agent(a) as (qmgr, _):
        apdu = message(
            "bob@b", "cy@c", sender="sam@a", text=b"Sail at dawn." + os.urandom(2000).hex().encode()
        )
        await qmgr.submit(Submit((Item("x400", b"1"),)), [encode_apdu(apdu)])
        address, content_type, content = await b.take()
    assert (content_type, len(address.destinations)) == (wrapper.P1, 2)
    assert [recipient.responsible for recipient in decode_apdu(content).recipients] == [True, True]
    rows = dissect(
        tmp_path / "p.pcap", b.octets, "p_mul.checksum_good", "p22.ia5text.data", "_ws.expert.message"
    )
    assert all(row["p_mul.checksum_good"] in ("1", "True") and not row["_ws.expert.message"] for row in rows)
    assert any(row["p22.ia5text.data"].startswith("Sail at dawn.") for row in rows)


@pytest.mark.parametrize(
    ("section", "settings"), [("pmul", {"shared_transmissions": False}), ("peer", {"mode": "1984"})]
)
async def test_p1_goes_separately_where_a_node_could_not_tell_its_recipients(
    a, link, b, c, section, settings
):
    join(a, link, "bc", "p1-pmul")
    for table in [a.settings["pmul"]] if section == "pmul" else a.settings["peer"].values():
        table.update(settings)
    async with agent(a) as (qmgr, _):
        await qmgr.submit(
            Submit((Item("x400", b"1"),)), [encode_apdu(message("bob@b", "cy@c", sender="sam@a"))]
        )
        for played, recipient in ((b, "bob@b"), (c, "cy@c")):
            address, _, content = await played.take()
            assert len(address.destinations) == 1
            assert [r.name for r in decode_apdu(content).recipients if r.responsible] == [name(recipient)]


async def test_a_mistyped_recipient_in_p1_for_two_nodes_is_reported_once(tmp_path, link):
    a, b, c = (join(Gateway(tmp_path, n), link, "abc".replace(n, ""), "p1-pmul") for n in "abc")
    a.settings["peer"]["c"]["routes"].append("/ADMD=far/C=GB/")
    sent = message("bob@b", "/S=x/PRMD=typo/ADMD=far/C=GB/", "cy@c", sender="sam@a")
    async with agent(a) as (at_a, _), agent(b) as (at_b, _), agent(c) as (at_c, _):
        await at_a.submit(Submit((Item("x400", b"1"),)), [encode_apdu(sent)])
        (failed,) = (await send_next(at_a, MAIL)).recipients
        assert (failed.number, type(failed.outcome).__name__) == (2, "NonDelivery")
        assert [r.responsible for r in (await send_next(at_b, MAIL)).recipients] == [True, False, False]
        assert [r.responsible for r in (await send_next(at_c, MAIL)).recipients] == [False, False, True]
        assert [whose for _, whose in left(at_b)] == ["the sender chose 192.0.2.3"] * 2
        await until(lambda: not (queued(at_a) or queued(at_b) or queued(at_c)))


async def test_p1_serves_only_this_nodes_recipients_and_reports_go_back(a, link, b):
    join(a, link, "bcd", "p1-pmul")
    async with agent(a) as (qmgr, _):
        await b.give(1, encode_apdu(message("cy@c", "sam@a")), wrapper.P1, to="ac")
        assert [r.responsible for r in (await send_next(qmgr, MAIL)).recipients] == [False, True]
        assert left(qmgr) == [("/S=cy/PRMD=c/ADMD= /C=GB/", "our routes name c")]
        assert not queued(qmgr)
        refused = message("cy@c")
        await b.give(2, encode_apdu(refused), wrapper.P1)
        assert decode_apdu((await b.take())[2]).subject_identifier == refused.identifier
