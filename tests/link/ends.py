"""An agent with only its mail channel, and the settings that join engines to it."""

import asyncio
import contextlib
import random

import zmq
import zmq.asyncio

from tests.support.agent import core, message
from tests.support.environment import free_port
from tests.support.gateway import Gateway
from x400milter.agent.channels.mail import MailChannel
from x400milter.link.keys import make_key, read_key
from x400milter.link.messages import Deliver, Delivered, Item, Outcome, Submit
from x400milter.link.socket import from_frames, ipc_address
from x400milter.x400.p1.apdu import encode_apdu

SUBMIT = Submit((Item("x400", b"mail"),))


def site(folder, name="a"):
    gateway = Gateway(folder, name)
    gateway.add_peer("b")
    return gateway


@contextlib.asynccontextmanager
async def in_background(work):
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


@contextlib.asynccontextmanager
async def agent(gateway):
    async with core(gateway) as qmgr:
        engines = MailChannel(qmgr.config, qmgr, operator=None)
        qmgr.channels.append(engines)
        await engines.start()
        try:
            async with in_background(engines.run()):
                yield qmgr
        finally:
            await engines.stop(0)


def new_key(gateway):
    make_key(gateway.folder / "host.key")
    gateway.settings["link"] = {"key_file": "host.key"}
    return read_key(gateway.folder / "host.key")[0].decode()


def listening(gateway, *engine_keys):
    """The entry for an engine's `agents`."""
    entry = {"key": new_key(gateway), "address": f"127.0.0.1:{free_port()}"}
    gateway.settings["link"].update(listen=entry["address"], engine_keys=engine_keys)
    return entry


def remote_pair(folder):
    hub, engine = site(folder, "a"), site(folder / "engine", "a")
    entry = listening(hub, new_key(engine))
    engine.settings["link"]["agents"] = [entry]
    return hub, engine


async def take(request, content):
    return Delivered({0: Outcome()})


async def for_mail(qmgr, size=10):
    """Queue a message for the engines, and give its queue ID."""
    return await qmgr.accept(encode_apdu(message("ann@a", text=text_of(size))), "b")


def text_of(size):
    return random.Random(size).randbytes(size // 2).hex().encode()


@contextlib.contextmanager
def bare_engine(gateway):
    """A socket through which a test says all that an engine says. Closing it is the engine's death."""
    with zmq.asyncio.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(ipc_address(gateway.folder / "state/link.sock"))
        yield socket


async def next_delivery(socket):
    async with asyncio.timeout(30):
        while not isinstance((received := from_frames(await socket.recv_multipart()))[1], Deliver):
            pass
    return received
