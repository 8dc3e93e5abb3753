"""What an engine may ask, and until when."""

import asyncio

import pytest

from tests.link.ends import SUBMIT, agent, for_mail, in_background, remote_pair, site, take, text_of
from tests.support.agent import message, queued
from tests.support.environment import until
from x400milter.agent.channels.mail.requests import Requests
from x400milter.base.errors import Refused, Unavailable
from x400milter.link import client, server
from x400milter.link.client import AgentLink
from x400milter.link.messages import FoundMessageIds, Reachable, Resolved
from x400milter.x400.p1.apdu import encode_apdu


async def test_an_answer_is_remembered_for_its_sender_only(tmp_path, monkeypatch):
    gateway, senders = site(tmp_path), []

    async def serve(self, request, contents):
        senders.append(request.sender)
        return Resolved(Reachable("b"))

    monkeypatch.setattr(Requests, "_serve", serve)
    monkeypatch.setattr(client, "_REMEMBER_SECONDS", 1000)
    async with agent(gateway), AgentLink(gateway.config()) as link:
        await link.resolve("first@b.example", "first")
        for sender in 2 * (None, "", "ann@a.example"):
            await link.resolve("bob@b.example", sender)
    assert senders == ["first", None, "", "ann@a.example"]


@pytest.mark.parametrize(
    ("features", "kinds"),
    [(server._FEATURES, ["ResolveAhead", "Resolve"]), ((), 3 * ["Resolve"])],
    ids=["this release", "an agent that cannot"],
)
async def test_the_reachable_recipients_of_a_mail_take_one_round_trip(tmp_path, monkeypatch, features, kinds):
    gateway, asked, serve = site(tmp_path), [], Requests._serve
    addresses = ["bob@b.example", "cat@c.example", "bea@b.example"]

    async def noted(self, request, contents):
        asked.append(type(request).__name__)
        return await serve(self, request, contents)

    monkeypatch.setattr(Requests, "_serve", noted)
    monkeypatch.setattr(server, "_FEATURES", features)
    monkeypatch.setattr(client, "_REMEMBER_SECONDS", 1000)
    async with agent(gateway), AgentLink(gateway.config()) as link:
        await link.resolve("first@b.example")
        await link.resolve_ahead(addresses, "ann@a.example")
        bob, cat, bea = [await link.resolve(address, "ann@a.example") for address in addresses]
    assert (bob.peer, cat.status, bea.peer, asked[1:]) == ("b", "5.1.2", "b", kinds)


async def test_asking_ahead_does_not_get_round_a_peers_senders(tmp_path):
    gateway, addresses = site(tmp_path), ["bob@b.example", "bea@b.example"]
    gateway.settings["peer"]["b"]["senders"] = ["erp@a.example"]
    async with agent(gateway) as qmgr:
        assert list(qmgr.resolve_ahead(addresses, "erp@a.example")) == addresses
        assert qmgr.resolve_ahead(addresses, "ann@a.example") == {}


async def test_message_ids_come_from_the_agent_or_it_is_unavailable(tmp_path, monkeypatch):
    async def serve(self, request, contents):
        return FoundMessageIds({key: f"<{key}@a>" for key in request.keys})

    gateway = site(tmp_path)
    monkeypatch.setattr(Requests, "_serve", serve)
    async with AgentLink(gateway.config()) as link:
        async with agent(gateway):
            assert await link.find_message_ids(["1"]) == {"1": "<1@a>"}
        monkeypatch.setattr(client, "_RESTART_SECONDS", 0)
        with pytest.raises(Unavailable):
            await link.find_message_ids(["1"])


async def test_an_engine_is_shut_out_when_its_key_is_removed_until_it_is_back(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "_READY_SECONDS", 0.02)
    (hub, engine), calls, finish = remote_pair(tmp_path), [], asyncio.Event()

    async def handler(request, content):
        calls.append(request.queue_id)
        await finish.wait()
        return await take(request, content)

    async with agent(hub) as qmgr, AgentLink(engine.config()) as link, in_background(link.serve(handler, 4)):
        (channel,), with_key = qmgr.channels, hub.config()
        first = await for_mail(qmgr)
        await until(lambda: calls)
        hub.settings["link"]["engine_keys"] = ["0" * 40]
        channel.reconfigure(hub.config())
        second = await for_mail(qmgr)
        finish.set()
        for size in (10, 100_000):
            with pytest.raises(Refused, match=r"^4\.7\.0 .*engine_keys"):
                await link.submit(SUBMIT, [encode_apdu(message("bob@b", text=text_of(size)))])
        assert (await link.resolve("bob@b.example")).status == "4.7.0"
        await asyncio.sleep(0.1)
        assert (calls, channel.engines, [t.attempts for t in qmgr.transfers()]) == ([first], 0, [0, 0])
        channel.reconfigure(with_key)
        await until(lambda: not queued(qmgr))
    assert calls == [first, second]
