"""Transfers that are cut off, and who may take them up again."""

import asyncio
import random

import pytest

from tests.support.capture import RecordingProxy
from tests.support.environment import free_port, until
from tests.support.p1_peer import P1Node
from x400milter.asn1 import ber
from x400milter.base.limits import MEGABYTE
from x400milter.config.p1 import Source
from x400milter.osi import events, rtse_apdu
from x400milter.osi.address import Selectors
from x400milter.osi.bind import Credentials
from x400milter.osi.errors import Aborted, Refusal
from x400milter.osi.rtse import Association
from x400milter.osi.rtse_apdu import OpenRequest, Terms

SMALL = ber.tlv(0xA0, random.Random(1).randbytes(20_000))
SECRET = "0123456789abcdef" * 2
LOOPBACK = (Source.from_text("127.0.0.0/8"),)


def octets_sent(proxy):
    return sum(len(each.from_initiator) for each in proxy.conversations)


@pytest.mark.parametrize(
    ("mode", "size", "cuts", "half_open"),
    [
        ("1988", 20, [10], False),
        ("1988", 20, [4, 4, 4, 4], False),
        ("1988", 6, [3], True),
        ("1984", 6, [3], False),
    ],
)
async def test_a_cut_transfer_resumes(mode, size, cuts, half_open):
    port, message = free_port(), ber.tlv(0xA0, random.Random(0).randbytes(size * MEGABYTE))
    async with P1Node("b", "a", listen=port) as b:
        with RecordingProxy(port, [cut * MEGABYTE for cut in cuts], half_open) as proxy:
            async with P1Node("a", "b", call=proxy.port, mode=mode, window=3) as a:
                a.send(message)
                await until(lambda: a.confirmed or a.failures)
    assert b.received == [message]
    assert len(proxy.conversations) == len(cuts) + 1
    assert octets_sent(proxy) < 1.01 * len(message) + len(cuts) * 300_000
    assert b"a-secret" not in proxy.conversations[1].from_initiator, "it recovered, and did not bind anew"


async def test_a_transfer_resumes_after_an_outage():
    port, message = free_port(), random.Random(0).randbytes(4 * MEGABYTE)
    async with P1Node("b", "a", listen=port) as b:
        with RecordingProxy(port, [2 * MEGABYTE, 1, 1]) as proxy:
            async with P1Node("a", "b", call=proxy.port, mode="1988", window=3) as a:
                a.send(message)
                await until(lambda: a.confirmed)
    assert b.received == [message]
    assert len(a.downs) == 1
    assert octets_sent(proxy) < 1.15 * len(message)


async def test_a_peer_that_keeps_nothing_gets_the_whole_message_again():
    port, message = free_port(), bytes(2 * MEGABYTE)
    async with P1Node("b", "a", listen=port, p1={"recovery_timeout": 0}) as b:
        with RecordingProxy(port, [MEGABYTE]) as proxy:
            async with P1Node("a", "b", call=proxy.port, window=3) as a:
                a.send(message)
                await until(lambda: a.confirmed)
    assert b.received == [message]
    assert not a.downs


async def test_a_message_that_is_always_cut_at_one_place_steps_aside():
    port = free_port()
    async with P1Node("b", "a", listen=port, p1={"recovery_timeout": 0}):
        with RecordingProxy(port, [300_000] * 20) as proxy:
            async with P1Node("a", "b", call=proxy.port, window=1, associations=1) as a:
                a.send(bytes(MEGABYTE))
                a.send(SMALL)
                assert await until(lambda: a.confirmed) == [SMALL]
    assert len(a.failures) == 1


class Initiator:
    """An initiator whose every step the test decides."""

    @classmethod
    async def open(cls, port, identifier, *, name="a", recover=None, source="127.0.0.1"):
        self = cls()
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
        self.association = Association(MEGABYTE)
        reference = rtse_apdu.new_reference("1988", identifier, "260101000000Z")
        credentials = None if recover else Credentials(name, b"a-secret")
        request = OpenRequest("1988", reference, Terms(1, 2), credentials, recover)
        self.association.open(request, Selectors(), Selectors())
        try:
            await self.event()
        except Refusal:
            self.writer.close()
            raise
        return self

    async def event(self, stop=lambda: False):
        while (event := self.association.next_event()) is None and not stop():
            self.writer.write(self.association.data_to_send())
            data = await self.reader.read(65536)
            assert data, "the responder hung up"
            self.association.receive_data(data)
        return event

    async def start(self, message):
        self.association.transfer(message)
        await self.event(stop=lambda: self.association.sender.checkpoint)
        return self.association.sender.checkpoint

    async def finish(self, message, checkpoint):
        self.association.transfer(message, checkpoint)
        assert await self.event() == events.Transferred()
        self.writer.close()


async def broken_transfer(port, identifier):
    caller = await Initiator.open(port, identifier)
    checkpoint = await caller.start(SMALL)
    caller.writer.close()
    return checkpoint


@pytest.mark.parametrize(
    ("identifier", "settings", "source"),
    [
        (SECRET, {}, "127.0.0.2"),
        ("mta-a", {"sources": LOOPBACK}, "127.0.0.2"),
    ],
)
async def test_a_caller_from_elsewhere_cannot_recover(identifier, settings, source, caplog):
    caplog.set_level("INFO")
    async with P1Node("b", "a", listen=(port := free_port()), **settings) as b:
        checkpoint = await broken_transfer(port, identifier)
        with pytest.raises(Refusal):
            await Initiator.open(port, "new", recover=checkpoint.reference, source=source)
        # The rightful sender has lost nothing by it.
        await (await Initiator.open(port, "new")).finish(SMALL, checkpoint)
    assert b.received == [SMALL]
    assert "a resumes a transfer" in caplog.text


async def test_a_peer_with_known_sources_recovers_once_by_a_plain_identifier():
    async with P1Node("b", "a", listen=(port := free_port()), sources=LOOPBACK) as b:
        checkpoint = await broken_transfer(port, "mta-a")
        await (await Initiator.open(port, "new", recover=checkpoint.reference)).finish(SMALL, checkpoint)
        with pytest.raises(Refusal):
            await Initiator.open(port, "newer", recover=checkpoint.reference)
    assert b.received == [SMALL]


async def test_a_password_alone_recovers_that_one_transfer_and_no_more():
    async with P1Node("b", "a", listen=(port := free_port())) as b:
        checkpoint = await broken_transfer(port, "mta-a")
        # Being cut again, now under a secret identifier, must not raise its rights.
        first = await Initiator.open(port, SECRET, recover=checkpoint.reference)
        first.association.transfer(SMALL, checkpoint)
        await first.event(stop=lambda: first.association.sender.checkpoint != checkpoint)
        first.writer.close()
        checkpoint = first.association.sender.checkpoint
        caller = await Initiator.open(port, "newer", recover=checkpoint.reference)
        caller.association.transfer(SMALL, checkpoint)
        assert await caller.event() == events.Transferred()
        caller.association.transfer(b"another")
        with pytest.raises(Aborted):
            await caller.event()
        caller.writer.close()
    assert b.received == [SMALL]


async def test_one_peer_cannot_resume_the_transfer_of_another():
    node = P1Node("b", "a", listen=(port := free_port()))
    node.config.peer["c"] = node.config.peer["a"]
    other = ber.tlv(0xA0, bytes(20_000))
    async with node as b:
        checkpoint = await broken_transfer(port, "mta-a")
        await (await Initiator.open(port, "new", name="c")).finish(other, checkpoint)
    assert b.received == [other]


async def test_connections_with_one_identifier_are_never_spliced():
    other = ber.tlv(0xA0, bytes(20_000))
    async with P1Node("b", "a", listen=(port := free_port())) as b:
        live = await Initiator.open(port, "same")
        await live.start(other)
        checkpoint = await broken_transfer(port, "same")
        await (await Initiator.open(port, "new")).finish(SMALL, checkpoint)
        assert await live.event() == events.Transferred()
        live.writer.close()
    assert b.received == [SMALL, other]
