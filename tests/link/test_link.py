"""Both ends of the link, over real sockets."""

import asyncio
import stat

import pytest
import zmq

from tests.link.ends import SUBMIT, agent, in_background, listening, new_key, site
from tests.support.agent import message, queued
from tests.support.environment import until
from x400milter.agent.channels.mail import relay
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import ConfigError, DecodeError, Refused
from x400milter.base.failure import try_later
from x400milter.link import client
from x400milter.link.client import AgentLink
from x400milter.link.keys import make_key, read_key
from x400milter.link.messages import Delivered, Outcome, Resolve
from x400milter.link.socket import from_frames, ipc_address, to_frames
from x400milter.x400.p1.apdu import encode_apdu


async def test_resolve_and_submit_work_below_a_long_path(tmp_path):
    gateway = site(tmp_path / ("long" * 40))
    async with agent(gateway) as qmgr, AgentLink(gateway.config()) as link:
        assert (await link.resolve("bob@b.example")).peer == "b"
        assert (await link.resolve("cat@c.example")).status == "5.1.2"
        await link.submit(SUBMIT, [encode_apdu(message("bob@b"))])
        assert len(queued(qmgr)) == 1
        assert stat.S_IMODE((gateway.folder / "state/link.sock").stat().st_mode) == 0o600


async def test_no_agent_and_bad_content_are_temporary_failures(tmp_path, monkeypatch):
    gateway = site(tmp_path)
    async with AgentLink(gateway.config()) as link:
        async with agent(gateway):
            with pytest.raises(Refused, match=r"^4\.3\.0"):
                await link.submit(SUBMIT, [b"junk"])
        monkeypatch.setattr(client, "_RESTART_SECONDS", 0)
        assert (await link.resolve("bob@b.example")).status == "4.4.1"


async def test_a_mail_that_has_grown_past_the_limit_is_refused_for_good(tmp_path):
    gateway = site(tmp_path)
    gateway.settings["limits"] = {"message_size": 2000}
    async with agent(gateway), AgentLink(gateway.config()) as link:
        with pytest.raises(Refused, match=r"^5\.3\.4 .*limits.message_size"):
            await link.submit(SUBMIT, [encode_apdu(message("bob@b", text=b"x" * 1990))])


async def test_a_delivery_under_way_survives_the_agents_restart_and_is_not_repeated(tmp_path):
    gateway, calls, finish = site(tmp_path), [], asyncio.Event()

    async def handler(request, content):
        calls.append(request.queue_id)
        await finish.wait()
        return Delivered({0: Outcome()})

    async with AgentLink(gateway.config()) as link, in_background(link.serve(handler, 4)):
        async with agent(gateway) as qmgr:
            queue_id = await qmgr.accept(encode_apdu(message("ann@a")), "b")
            await until(lambda: calls)
        finish.set()
        async with agent(gateway) as qmgr:
            await until(lambda: not queued(qmgr))
    assert calls == [queue_id]


@pytest.mark.parametrize("agent_returns", [True, False])
async def test_a_stopping_engine_waits_to_tell_an_outcome(tmp_path, caplog, agent_returns):
    gateway, calls, finish = site(tmp_path), [], asyncio.Event()

    async def handler(request, content):
        calls.append(request.queue_id)
        await finish.wait()
        return Delivered({0: Outcome()})

    async with AgentLink(gateway.config()) as link, in_background(link.serve(handler, 4)):
        async with agent(gateway) as qmgr:
            await qmgr.accept(encode_apdu(message("ann@a")), "b")
            await until(lambda: calls)
        await until(lambda: "lost the link" in caplog.text)
        finish.set()
        async with in_background(link.drain(60)) as stopping:
            assert not (await asyncio.wait([stopping], timeout=0.2))[0]
            if agent_returns:
                async with agent(gateway) as qmgr:
                    await stopping
                    assert not queued(qmgr)
    assert ("delivery of 1 message, which may be repeated" in caplog.text) != agent_returns


async def test_the_deliveries_of_an_engine_that_dies_go_to_another(tmp_path):
    gateway, calls = site(tmp_path), []

    async def hang(request, content):
        calls.append("first")
        await asyncio.Event().wait()

    async def fail_once(request, content):
        calls.append("second")
        if len(calls) == 2:
            raise RuntimeError("a bug")
        return Delivered({0: Outcome()})

    async with agent(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("ann@a")), "b")
        async with AgentLink(gateway.config()) as link, in_background(link.serve(hang, 1)):
            await until(lambda: calls)
        async with AgentLink(gateway.config()) as link, in_background(link.serve(fail_once, 1)):
            await until(lambda: not queued(qmgr))
    assert calls == ["first", "second", "second"]


async def test_engines_share_an_agent_over_curve_and_a_stranger_is_refused(tmp_path, caplog):
    hub, one, two, stranger = (site(tmp_path / name) for name in ("hub", "one", "two", "stranger"))
    stranger_key = new_key(stranger)
    entry = listening(hub, new_key(one), new_key(two))
    for engine in (one, two, stranger):
        engine.settings["link"]["agents"] = [entry]
    served = []

    def serving(link, name):
        async def handler(request, content):
            served.append(name)
            await until(lambda: len(served) > 1)
            return Delivered({0: Outcome()})

        return in_background(link.serve(handler, 1))

    async with (
        agent(hub) as qmgr,
        AgentLink(one.config()) as first,
        AgentLink(two.config()) as second,
        AgentLink(stranger.config()) as third,
        serving(first, "one"),
        serving(second, "two"),
        serving(third, "stranger"),
    ):
        assert [(await link.resolve("bob@b.example")).peer for link in (first, second)] == ["b", "b"]
        for _ in range(2):
            await qmgr.accept(encode_apdu(message("ann@a")), "b")
        await until(lambda: not queued(qmgr))
        assert (await third.resolve("bob@b.example")).status == "4.4.1"
    assert sorted(served) == ["one", "two"]
    assert f"key {stranger_key} is not in engine_keys" in caplog.text


async def test_an_engine_fails_over_to_its_next_agent_and_back(tmp_path):
    main, spare, engine = (site(tmp_path / name) for name in ("main", "spare", "engine"))
    spare.settings["peer"] = {"spare": spare.settings["peer"]["b"]}
    key = new_key(engine)
    engine.settings["link"]["agents"] = [listening(main, key), listening(spare, key)]

    async def answered_by(peer):
        async with asyncio.timeout(60):
            while getattr(await link.resolve("bob@b.example"), "peer", None) != peer:
                await asyncio.sleep(0.01)
        return True

    async with agent(spare), AgentLink(engine.config()) as link:
        for _ in range(2):
            assert await answered_by("spare")
            async with agent(main):
                assert await answered_by("b")


def test_another_version_is_named():
    frames = to_frames(1, Resolve("a@b"))
    assert from_frames(frames) == (1, Resolve("a@b"), [])
    with pytest.raises(DecodeError, match="x400milter/2"):
        from_frames([b"x400milter/2", *frames[1:]])


def test_a_key_file_is_private_and_never_overwritten(tmp_path):
    make_key(tmp_path / "key")
    assert stat.S_IMODE((tmp_path / "key").stat().st_mode) == 0o600
    with pytest.raises(FileExistsError):
        make_key(tmp_path / "key")
    (tmp_path / "key").write_text("x400milter-secret-key-1 " + "#" * 40)
    with pytest.raises(ConfigError, match="not a key file"):
        read_key(tmp_path / "key")


RELAY_DOWN = Delivered({0: Outcome(try_later("cannot use the relay", "4.4.1"))})


async def test_a_dead_relay_costs_a_few_tries_and_stalls_no_other_engine(tmp_path, monkeypatch):
    monkeypatch.setattr(relay, "_LONGEST_PAUSE", 1000)
    gateway, tries = site(tmp_path), []
    gateway.settings["queue"].update(first_retry=1000, longest_retry=1000)

    async def dead(request, content):
        tries.append(request.queue_id)
        return RELAY_DOWN

    async def alive(request, content):
        return Delivered({0: Outcome()})

    async with agent(gateway) as qmgr:
        for _ in range(30):
            await qmgr.accept(encode_apdu(message("ann@a")), "b")
        async with AgentLink(gateway.config()) as one, in_background(one.serve(dead, 1)):
            assert "cannot use the relay" in await until(lambda: qmgr.scheduler.hops[MAIL].last_error)
            await until(lambda: len(tries) == 3)
            async with AgentLink(gateway.config()) as two, in_background(two.serve(alive, 1)):
                await until(lambda: len(queued(qmgr)) == len(tries))
        assert (len(tries), qmgr.scheduler.hops[MAIL].last_error) == (3, "")


async def test_the_backlog_flows_when_the_relay_is_back(tmp_path):
    gateway, answers = site(tmp_path), [RELAY_DOWN] * 5

    async def handler(request, content):
        return answers.pop() if answers else Delivered({0: Outcome()})

    async with agent(gateway) as qmgr, AgentLink(gateway.config()) as link:
        for _ in range(10):
            await qmgr.accept(encode_apdu(message("ann@a")), "b")
        async with in_background(link.serve(handler, 2)):
            await until(lambda: not queued(qmgr))
    assert not answers


async def test_an_engine_that_dies_during_a_hand_over_ends_no_reservation_of_another(tmp_path):
    gateway, reading, go_on, served = site(tmp_path), [], asyncio.Event(), []

    async def handler(request, content):
        served.append(request.queue_id)
        await asyncio.sleep(0.05)
        return Delivered({0: Outcome()})

    async with agent(gateway) as qmgr:
        read, release, given_up = qmgr.content, qmgr.release, []

        async def slowly(transfer):
            content = await read(transfer)
            reading.append(transfer)
            await go_on.wait()
            return content

        qmgr.content = slowly
        qmgr.release = lambda transfer: given_up.append(transfer) or release(transfer)
        await qmgr.accept(encode_apdu(message("ann@a")), "b")
        async with AgentLink(gateway.config()) as link, in_background(link.serve(handler, 1)):
            await until(lambda: reading)
        async with AgentLink(gateway.config()) as link, in_background(link.serve(handler, 2)):
            await until(lambda: len(reading) == 2)
            go_on.set()
            await until(lambda: not queued(qmgr))
    assert (len(served), len(given_up)) == (1, 1)


async def test_a_late_success_counts_although_the_message_was_deferred_since(tmp_path):
    gateway = site(tmp_path)
    gateway.settings["queue"].update(first_retry=1000, longest_retry=1000)
    async with agent(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("ann@a")), "b")
        await qmgr.failed(transfer := await qmgr.lease(MAIL), try_later("not now"))
        with zmq.Context() as context, context.socket(zmq.DEALER) as engine:
            engine.connect(ipc_address(gateway.folder / "state/link.sock"))
            engine.send_multipart(to_frames(transfer.id, Delivered({0: Outcome()})))
            assert await until(lambda: not queued(qmgr))
