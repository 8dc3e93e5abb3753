"""Messages past `limits.message_size`, from the wire to the report."""

import contextlib

import pytest

from tests.support.agent import core, message, name, queued
from tests.support.capture import RecordingProxy
from tests.support.environment import until
from tests.support.gateway import Gateway
from tests.support.p1_peer import P1Node
from x400milter.agent.channels.p1.channel import P1Channel
from x400milter.base.failure import Diagnostic
from x400milter.base.limits import MEGABYTE
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import MessageFlags, Recipient, RecipientFlags


@contextlib.asynccontextmanager
async def sender(tmp_path, cuts=(), **settings):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b")
    gateway.settings["limits"] = {"message_size": MEGABYTE}
    async with core(gateway) as qmgr:
        channel = P1Channel(qmgr.config, qmgr)
        await channel.start()
        try:
            with RecordingProxy(gateway.p1_port, cuts) as proxy:
                async with P1Node("b", "a", call=proxy.port, window=3, **settings) as node:
                    yield node, qmgr
        finally:
            await channel.stop()


@pytest.mark.parametrize(("mode", "cuts"), [("1988", ()), ("1988-x410", ()), ("1988", [2 * MEGABYTE])])
@pytest.mark.parametrize("excess", [1, 2 * MEGABYTE, 9 * MEGABYTE])
async def test_the_originator_gets_one_report(tmp_path, mode, cuts, excess):
    overhead = len(encode_apdu(message("ann@a", content=bytes(MEGABYTE)))) - MEGABYTE
    sent = message("ann@a", content=bytes(MEGABYTE - overhead + excess), flags=MessageFlags.RETURN_CONTENT)
    async with sender(tmp_path, cuts, mode=mode, dialogue="two-way") as (node, qmgr):
        for _ in range(2):
            node.send(encode_apdu(sent))
        await until(lambda: len(node.confirmed) == 2 and node.received and not queued(qmgr))
    (report,) = map(decode_apdu, node.received)
    assert (report.subject_identifier, report.returned_content) == (sent.identifier, None)
    assert report.recipients[0].outcome.diagnostic == Diagnostic.CONTENT_TOO_LONG


async def test_the_sender_keeps_what_nobody_could_be_told_of(tmp_path):
    silent = Recipient(name("ann@a"), 2, RecipientFlags.RESPONSIBILITY)
    async with sender(tmp_path) as (node, qmgr):
        node.send(encode_apdu(message("al@a", silent, content=bytes(2 * MEGABYTE)), strict=False))
        node.send(bytes(2 * MEGABYTE))
        await until(lambda: len(node.failures) == 2)
        assert (node.confirmed, queued(qmgr)) == ([], [])
