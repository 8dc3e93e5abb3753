"""An agent's core in the test's own process, and APDUs to give it."""

import asyncio
import contextlib
import itertools
from datetime import UTC, datetime

from tests.support.gateway import prefix
from x400milter.agent.admin import queue_list
from x400milter.agent.channels.base import Incoming
from x400milter.agent.mta.router import Router
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.timers import Timers
from x400milter.agent.queue.model import MAIL, MailIds
from x400milter.agent.queue.open import open_store, read_queue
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


def message(*recipients, sender="sam@b", text=b"Hello\r\n", subject=None, **fields):
    number = next(_numbers)
    ipm = IPM(Heading(this_ipm=IPMIdentifier(local=str(number)), subject=subject), (IA5Text(text),))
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


class Core(QueueManager):
    """With short ways to play a channel, and to look into the queue."""

    async def accept(self, content, peer, form="x400"):
        """The queue ID."""
        return (await self.admit(peer, Incoming(content, form)))[0].queue_id

    async def submit(self, request, contents):
        items = zip(request.items, contents, strict=True)
        messages = [Incoming(content, item.form, item.fingerprint) for item, content in items]
        mail_ids = MailIds(request.sender, request.message_id, request.mta_queue_id)
        return await self.admit(MAIL, *messages, mail_ids=mail_ids)

    def look(self, question):
        with read_queue(self.config) as queue:
            return question(queue)

    def transfers(self, **conditions):
        return self.look(lambda queue: queue.transfers(**conditions))

    def stored_content(self, transfer):
        return self.look(lambda queue: b"".join(queue.content(transfer.message)))

    def messages(self):
        return self.look(lambda queue: list(queue_list.queued(queue)))

    def history(self):
        return [past.event for past in self.look(lambda queue: queue.events())]

    def select(self, query):
        return self.look(lambda queue: queue._db.execute(query).fetchall())

    async def execute(self, statement):
        return await self.store.database.write(lambda db: db.execute(statement).rowcount)


@contextlib.asynccontextmanager
async def core(gateway):
    config = gateway.config()
    service.state_dir(config)
    qmgr = Core(Router(config), open_store(config))
    await qmgr.start()
    timers = Timers(qmgr)
    await timers.start()
    task = asyncio.create_task(timers.run())
    try:
        yield qmgr
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        await qmgr.close(5)


async def next_lease(qmgr, hop):
    async with asyncio.timeout(30):
        await qmgr.wait(hop)
    return await qmgr.lease(hop)


async def send_next(qmgr, hop):
    """Play a channel: the APDU that the hop gets next."""
    lease = await next_lease(qmgr, hop)
    apdu = decode_apdu(await qmgr.content(lease))
    await qmgr.sent(lease)
    return apdu


def queued(qmgr):
    """The peer, state and address of each recipient in the queue."""
    return [(r.peer, r.state, r.address) for m in qmgr.messages() for r in m.recipients]
