"""Large contents on slow links, and with ends that know no pieces."""

import asyncio
import contextlib

import pytest
import zmq.asyncio

from tests.link.ends import (
    SUBMIT,
    agent,
    bare_engine,
    for_mail,
    in_background,
    next_delivery,
    remote_pair,
    site,
    take,
    text_of,
)
from tests.support.agent import message, queued
from tests.support.environment import until
from x400milter.base.errors import Refused, Unavailable
from x400milter.base.failure import try_later
from x400milter.link import client, socket
from x400milter.link.client import AgentLink
from x400milter.link.messages import Failed, Fetch, Item, Ready, Receipt, Submit, Submitted
from x400milter.link.pieces import Pieces
from x400milter.link.socket import from_frames, ipc_address, local_socket, to_frames
from x400milter.runtime.service import state_dir
from x400milter.x400.p1.apdu import encode_apdu

LARGE = 600_000


class SlowLine:
    """Carries 400 kB a second each way between an engine and its agent."""

    def __init__(self):
        self.carried, self.writers = 0, []

    @contextlib.asynccontextmanager
    async def before(self, engine):
        entry = engine.settings["link"]["agents"][0]
        host, port = entry["address"].split(":")

        async def join(reader, writer):
            far_reader, far_writer = await asyncio.open_connection(host, port)
            self.writers += [writer, far_writer]
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

        async with await asyncio.start_server(join, "127.0.0.1", 0) as server:
            entry["address"] = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            try:
                yield self
            finally:
                self.cut()

    async def _carry(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while (data := await reader.read(8000)) and not writer.is_closing():
                self.carried += len(data)
                writer.write(data)
                await asyncio.sleep(len(data) / 400_000)

    def cut(self):
        for writer in self.writers:
            writer.close()


@pytest.fixture
def short_limits(monkeypatch):
    """Shorter than the 1.5 s that a large message takes."""
    monkeypatch.setattr(socket, "_HEARTBEAT_MS", 100)
    monkeypatch.setattr(socket, "_DEAD_AFTER_MS", 1200)
    monkeypatch.setattr(client, "_SUBMIT_SECONDS", 1.2)


async def test_a_submission_outlasts_the_time_limits_and_small_mail_passes_it(tmp_path, short_limits):
    hub, engine = remote_pair(tmp_path)
    async with agent(hub) as qmgr, SlowLine().before(engine) as line, AgentLink(engine.config()) as link:
        content = encode_apdu(message("bob@b", text=text_of(LARGE)))
        large = asyncio.create_task(link.submit(Submit((Item("x400", b"large"),)), [content]))
        await until(lambda: line.carried > 20_000)
        await link.submit(SUBMIT, [encode_apdu(message("bob@b"))])
        assert line.carried < LARGE
        await large
        assert [text_of(LARGE) in qmgr.stored_content(each) for each in qmgr.transfers()] == [False, True]


async def test_a_delivery_outlasts_the_time_limits_and_small_mail_passes_it(tmp_path, short_limits):
    (hub, engine), arrived = remote_pair(tmp_path), []

    async def handler(request, content):
        arrived.append(text_of(LARGE) in content)
        return await take(request, content)

    async with agent(hub) as qmgr, SlowLine().before(engine) as line, AgentLink(engine.config()) as link:
        await for_mail(qmgr, LARGE)
        async with in_background(link.serve(handler, 2)):
            await until(lambda: line.carried > 20_000)
            await for_mail(qmgr)
            await until(lambda: not queued(qmgr))
    assert arrived == [False, True]


async def test_a_cut_fails_a_submission_for_now_and_is_not_held_against_a_delivery(tmp_path):
    hub, engine = remote_pair(tmp_path)
    async with agent(hub) as qmgr, SlowLine().before(engine) as line, AgentLink(engine.config()) as link:
        await for_mail(qmgr, LARGE // 3)
        async with in_background(link.serve(take, 2)):
            content = encode_apdu(message("bob@b", text=text_of(LARGE)))
            submission = asyncio.create_task(link.submit(SUBMIT, [content]))
            await until(lambda: line.carried > 50_000)
            line.cut()
            with pytest.raises(Refused, match=r"^4\.4\.1"):
                await submission
            await until(lambda: not queued(qmgr))
        assert [past.event for past in qmgr.history()] == ["queued", "delivered"]


async def test_several_contents_arrive_apart_and_one_past_the_limit_is_refused_for_good(tmp_path):
    gateway = site(tmp_path)
    gateway.settings["limits"] = {"message_size": 2 * LARGE}
    texts = [text_of(LARGE), b"short", text_of(LARGE + 2)]
    request = Submit(tuple(Item("x400", bytes([n])) for n in range(3)))
    async with agent(gateway) as qmgr, AgentLink(gateway.config()) as link:
        await link.submit(request, [encode_apdu(message("bob@b", text=text)) for text in texts])
        assert all(text in qmgr.stored_content(t) for text, t in zip(texts, qmgr.transfers(), strict=True))
        with pytest.raises(Refused, match=r"^5\.3\.4 .*limits.message_size"):
            await link.submit(SUBMIT, [bytes(3 * LARGE)])


async def test_a_receiver_asks_for_little_ahead_and_notices_a_withdrawn_offer():
    asked = []

    def to_sender(number, message, frames):
        asked.append(message)
        sender.received(number, message, frames)
        return True

    sender = Pieces(lambda *piece: receiver.received(*piece), lambda: True, local=False)
    receiver = Pieces(to_sender, lambda: True, local=False)
    offer = sender.offer([bytes(50_000_000)])
    stream = receiver.stream(offer.label, 0)
    taken = sum([len(await anext(stream)) for _ in range(150)])
    assert all(isinstance(each, Fetch) for each in asked)
    assert 0 < sum(fetch.length for fetch in asked) - taken < 4_500_000
    sender.withdraw(offer)
    with pytest.raises(Unavailable, match="link broke"):
        async for _ in stream:
            pass


async def test_an_engine_of_the_first_release_gets_a_content_whole(tmp_path):
    gateway = site(tmp_path)
    async with agent(gateway) as qmgr:
        await for_mail(qmgr, LARGE)
        with bare_engine(gateway) as engine:
            await engine.send_multipart(to_frames(0, Ready(1)))
            _, request, (content,) = await next_delivery(engine)
    assert text_of(LARGE) in content
    assert request.in_pieces is None


async def test_an_agent_of_the_first_release_gets_a_content_whole_and_no_new_kind_of_message(tmp_path):
    config, heard = site(tmp_path).config(), []

    async def answer(router):
        while True:
            caller, *frames = await router.recv_multipart()
            number, request, contents = from_frames(frames)
            heard.append((type(request).__name__, contents))
            reply = Submitted((Receipt("Q"),)) if contents else Failed(try_later("not a request"))
            await router.send_multipart([caller, *to_frames(number, reply)])

    with zmq.asyncio.Context() as context, context.socket(zmq.ROUTER) as router:
        router.bind(ipc_address(local_socket(state_dir(config))))
        async with in_background(answer(router)), AgentLink(config) as link:
            assert await link.find_message_ids(["key"]) == {}
            await link.submit(SUBMIT, [bytes(LARGE)])
    assert heard == [("Done", []), ("Submit", [bytes(LARGE)])]
