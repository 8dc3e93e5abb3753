"""An agent's core in the test's own process, and APDUs to give it."""

import asyncio
import contextlib
import itertools
from datetime import UTC, datetime

from tests.support.gateway import prefix
from x400milter.agent.admin import queue_list
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.timers import Timers
from x400milter.agent.queue.database import Database
from x400milter.runtime import service
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import GlobalDomain, MTSIdentifier, ORName, Trace
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import Message, Recipient
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import IPM

LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)
_numbers = itertools.count(1)


def domain(site):
    return GlobalDomain("GB", " ", site)


def name(text):
    """An O/R name from "bob@b", or from its own text."""
    user, at, site = text.partition("@")
    return ORName(ORAddress.from_text(f"/S={user}{prefix(site)}" if at else text))


def message(*recipients, sender="sam@b", text=b"Hello\r\n", **fields):
    number = next(_numbers)
    ipm = IPM(Heading(this_ipm=IPMIdentifier(local=str(number))), (IA5Text(text),))
    defaults = {
        "identifier": MTSIdentifier(domain("b"), f"test.{number}"),
        "originator": name(sender),
        "recipients": tuple(
            Recipient(name(r), n) if isinstance(r, str) else r for n, r in enumerate(recipients, 1)
        ),
        "trace": (Trace(domain("b"), LONG_AGO),),
        "content_type": 22,
        "content": encode_content(ipm),
    }
    return Message(**defaults | fields)


@contextlib.asynccontextmanager
async def core(gateway):
    config = gateway.config()
    custody = QueueManager(config, Database(service.state_dir(config)))
    housekeeping = Timers(custody)
    await housekeeping.drop_lost_hops()
    task = asyncio.create_task(housekeeping.run())
    try:
        yield custody
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        await custody.close(5)


async def next_transfer(custody, hop):
    async with asyncio.timeout(30):
        await custody.wait(hop)
    return custody.take(hop)


async def send_next(custody, hop):
    """Play a channel: the APDU that the hop gets next."""
    transfer = await next_transfer(custody, hop)
    apdu = decode_apdu(await custody.content(transfer))
    await custody.sent(transfer)
    return apdu


def queued(custody):
    """The peer, state and address of each recipient in the queue."""
    messages = queue_list.queued(custody.database.reader)
    return [(r.peer, r.state, r.address) for m in messages for r in m.recipients]
