"""Which failures the first page shows."""

from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from tests.support.agent import core, message, next_lease, send_next
from tests.support.gateway import Gateway
from x400milter.agent.monitor.console.overview import overview
from x400milter.agent.monitor.console.reader import QueueReader
from x400milter.agent.monitor.traffic import PeerTraffic, Step
from x400milter.agent.queue.model import MAIL
from x400milter.base.failure import Failure
from x400milter.link.messages import Outcome
from x400milter.x400.p1.apdu import encode_apdu

UNKNOWN = {0: Outcome(Failure("5.1.1", "unknown"))}


def failures_since(qmgr, since):
    agent = SimpleNamespace(config=qmgr.config, manager=qmgr, state=qmgr.state)
    traffic = {MAIL: PeerTraffic(Step(since, since), [])}
    return [
        each.id
        for each in qmgr.look(lambda queue: overview(QueueReader(agent, queue, True), traffic)).failures
    ]


@pytest.mark.both_stores
async def test_a_failure_is_recent_however_long_ago_its_message_came(gateway, tmp_path):
    partner = Gateway(tmp_path, "c")
    partner.add_peer("a", routes=["/"])
    async with core(gateway) as qmgr, core(partner) as far:
        reported = await qmgr.accept(encode_apdu(message("cat@c", sender="ann@a")), MAIL)
        given_up = await qmgr.accept(encode_apdu(message("ann@a")), "b")
        await far.accept(encode_apdu(await send_next(qmgr, "c")), "a")
        await far.settle(await next_lease(far, MAIL), UNKNOWN)

        since = datetime.now(UTC)
        await qmgr.settle(await next_lease(qmgr, MAIL), UNKNOWN)
        await qmgr.accept(encode_apdu(await send_next(far, "a")), "c")
        assert failures_since(qmgr, since) == [reported, given_up]
        assert failures_since(qmgr, datetime.now(UTC)) == []
