"""Who is let in, and what a caller can spend before the bind."""

import asyncio
import contextlib

import pytest

from tests.support.capture import read_pcap
from tests.support.environment import free_port, shared, until
from tests.support.p1_peer import P1Node, node_config
from x400milter.agent.channels.p1 import initiator as caller_module
from x400milter.agent.channels.p1 import throttle
from x400milter.config.p1 import Source
from x400milter.osi.bind import Credentials
from x400milter.osi.rtse import Association
from x400milter.osi.rtse_apdu import OpenAccept

CONNECT_REQUEST = bytes.fromhex("0300000b06e00000000100")
EMPTY_DATA = bytes.fromhex("0300000702f000")


def sources(text):
    return {"sources": (Source.from_text(text),)}


async def outcome(port, name="a", **settings):
    async with P1Node(name, "b", call=port, **settings) as a:
        a.send(b"mail")
        await until(lambda: a.downs or a.confirmed)
    return a.downs[0] if a.downs else "sent"


async def until_closed(port, data=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        writer.write(data)
        return await reader.read()


@pytest.mark.parametrize("mode", ["1988", "1984"])
@pytest.mark.parametrize(
    ("responder", "caller", "logged"),
    [
        ({}, {"our_password": "a-wrong-secret"}, "the password is wrong"),
        ({}, {"our_password": ""}, "the password is wrong"),
        ({}, {"name": "x\ny", "our_password": "a-secret"}, 'no peer has the name "x\\ny"'),
        (sources("192.0.2.0/24"), {}, "not among its sources"),
        ({"password": ""}, {}, "it has no password"),
    ],
)
async def test_strangers_are_refused_alike(responder, caller, logged, mode, caplog):
    caplog.set_level("DEBUG")
    async with P1Node("b", "a", listen=(port := free_port()), **responder) as b:
        said = await outcome(port, mode=mode, **caller)
    assert said.startswith("bind: the peer refused us: it does not accept our name, password or address")
    assert not b.received
    assert logged in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.parametrize(
    ("responder", "caller"),
    [
        (sources("127.0.0.0/8"), {}),
        ({"mta_name": "A"}, {}),
        ({"password": "pässword"}, {"our_password": "pässword"}),
        ({"password": "", **sources("127.0.0.1")}, {"our_password": ""}),
        ({"password": "", "call": 1}, {"our_password": ""}),
    ],
)
async def test_peers_are_let_in(responder, caller):
    async with P1Node("b", "a", listen=(port := free_port()), **responder):
        assert await outcome(port, **caller) == "sent"


@pytest.mark.parametrize(
    ("caller", "said"),
    [
        ({"password": "other"}, "did not present the password"),
        ({"mta_name": "c"}, 'calls itself "b", not "c"'),
    ],
)
async def test_no_mail_goes_to_an_impostor(caller, said):
    async with P1Node("b", "a", listen=(port := free_port())) as b:
        assert said in await outcome(port, **caller)
    assert not b.received


@pytest.mark.parametrize(
    ("capture", "name", "password", "count"),
    [
        ("p772-transfer-success", "percival.smhs.co.uk", "excalibur", 1),
        ("isode-88-checkpoints", "mta-a", "pass-a", 2),
        ("isode-88-large", "mta-a", "pass-a", 1),
        ("pp-out-84", "pp-mta", "pp-pass", 1),
        ("x400-ping-refuse", "percival.smhs.co.uk", "excalibur", 0),
    ],
)
async def test_captured_initiators_on_a_socket(capture, name, password, count):
    async with P1Node("b", "a", listen=(port := free_port()), mta_name=name, password=password) as b:
        for conversation in read_pcap(shared(f"samples/captures/{capture}.pcap")):
            await until_closed(port, conversation.from_initiator)
    assert len(b.received) == count


@pytest.mark.parametrize(
    ("data", "seconds", "logged"),
    [
        (b"", 0.1, "the caller was silent"),
        (CONNECT_REQUEST, 0.1, "session: the peer did not answer in time"),
        (CONNECT_REQUEST + EMPTY_DATA * 5000, 100, "no bind in the first 16384 octets"),
        (b"EHLO client.example\r\n", 100, "speaks another protocol"),
        (b"\x16\x03\x01", 100, "p1.tls_certificate is not set"),
    ],
    ids=["silent", "stalled", "endless", "smtp", "tls"],
)
async def test_a_call_without_a_bind_is_ended(data, seconds, logged, caplog):
    caplog.set_level("INFO")
    async with P1Node("b", "a", listen=(port := free_port()), p1={"bind_timeout": seconds}):
        await until_closed(port, data)
    assert logged in caplog.text


async def test_silent_callers_do_not_keep_a_peer_out():
    async with P1Node("b", "a", listen=(port := free_port()), p1={"connections": 3}):
        silent = [asyncio.create_task(until_closed(port)) for _ in range(10)]
        await until(lambda: sum(task.done() for task in silent) == 7)
        assert await outcome(port) == "sent"
    await asyncio.gather(*silent)


async def test_connections_past_the_limit_are_turned_away():
    port = free_port()
    async with P1Node("b", "a", listen=port, p1={"connections": 1}), P1Node("a", "b", call=port) as first:
        first.send(b"mail")
        await until(lambda: first.confirmed)
        assert await outcome(port) == "bind: the peer refused us: it is busy"


@pytest.mark.parametrize("stalled", [False, True])
async def test_one_peers_associations_do_not_keep_another_out(stalled):
    (conversation,) = read_pcap(shared("samples/captures/pp-in-84.pcap"))
    bind = conversation.chunks[0][1] + conversation.chunks[2][1]
    # Activity Start, after which nothing comes.
    start = bytes.fromhex("0300001002f08001002d052903020101") if stalled else b""
    b = P1Node("b", "c", listen=(port := free_port()), p1={"connections": 3})
    greedy = node_config("b", "a", mta_name="mta-a", password="pass-a").peer
    async with b:
        b.channel.set_peers(b.config.peer | greedy)
        calls = []
        for _ in range(4):
            b.refused_calls.clear()
            calls.append(asyncio.create_task(until_closed(port, bind + start)))
            await until(lambda: b.refused_calls or calls[-1].done())
        assert [call.done() for call in calls] == [False, False, False, True]
        assert await outcome(port, "c") == "sent"
        await until(calls[0].done)
        assert [call.done() for call in calls] == [True, False, False, True]
        b.channel.set_peers({})
        for call in calls:
            call.cancel()


async def test_a_refused_call_is_shown_until_one_gets_in():
    async with P1Node("b", "a", listen=(port := free_port())) as b:
        await outcome(port, "stranger")
        assert not b.refused_calls
        await outcome(port, our_password="old")
        assert b.refused_calls == {"a": "a call from 127.0.0.1 was refused: the password is wrong"}
        await outcome(port)
        assert b.refused_calls == {"a": ""}


async def test_an_idle_caller_is_aborted():
    (conversation,) = read_pcap(shared("samples/captures/pp-in-84.pcap"))
    settings = {"mta_name": "mta-a", "password": "pass-a", "p1": {"timeout": 0.1}}
    async with P1Node("b", "a", listen=(port := free_port()), **settings):
        answer = await until_closed(port, conversation.chunks[0][1] + conversation.chunks[2][1])
    assert answer.endswith(bytes.fromhex("190a110103c1053103800103"))


async def test_guessing_is_slowed_down_even_for_the_right_guess(monkeypatch, caplog):
    monkeypatch.setattr(throttle, "_FREE_FAILURES", 1)
    monkeypatch.setattr(throttle, "_INTERVAL", 1000)
    async with P1Node("b", "a", listen=(port := free_port()), p1={"bind_timeout": 1}):
        for _ in range(2):
            assert "does not accept our name" in await outcome(port, our_password="guess")
        assert await outcome(port) == "bind: the peer refused us: it is busy"
        assert "too many binds" in caplog.text
        monkeypatch.setattr(throttle, "_FREE_FAILURES", 2)  # as if time had passed
        assert await outcome(port) == "sent"


async def test_a_peer_that_binds_and_hangs_up_counts_as_down():
    calls = []

    async def bind_and_abort(reader, writer):
        calls.append(association := Association(1024))
        while (request := association.next_event()) is None:
            writer.write(association.data_to_send())
            association.receive_data(await reader.read(4096))
        association.accept(OpenAccept(request.terms, Credentials("b", b"b-secret")))
        association.abort()
        writer.write(association.data_to_send())
        writer.close()

    async with await asyncio.start_server(bind_and_abort, "127.0.0.1") as server:
        node = P1Node("a", "b", call=server.sockets[0].getsockname()[1], associations=1)
        node.hop_down = lambda hop, why: node.downs.append((len(calls), why)) or node._ready.clear()
        async with node:
            node.send(b"mail")
            await until(lambda: node.downs)
    assert node.downs == [(1, "RTSE: the peer aborted: it has a temporary problem")]


async def test_one_fault_in_the_queue_does_not_end_the_calls_to_a_peer(monkeypatch):
    monkeypatch.setattr(caller_module, "_AFTER_A_FAULT", 0)
    async with P1Node("b", "a", listen=(port := free_port())), P1Node("a", "b", call=port) as a:

        def fail_once(hop):
            del a.has_work
            raise OSError("the disk failed")

        a.has_work = fail_once
        a.send(b"mail")
        assert await until(lambda: a.confirmed) == [b"mail"]


async def test_a_removed_peer_cannot_go_on_by_never_pausing():
    (conversation,) = read_pcap(shared("samples/captures/isode-88-checkpoints.pcap"))
    async with P1Node("b", "a", listen=(port := free_port()), mta_name="mta-a", password="pass-a") as b:
        b.refuse = lambda apdu: b.channel.set_peers({})
        await until_closed(port, conversation.from_initiator)
    assert len(b.received) == 1
