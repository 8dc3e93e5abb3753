"""Transfers from and into a spool."""

import os
import random

import pytest

from tests.support.capture import RecordingProxy
from tests.support.environment import free_port, until
from tests.support.p1_peer import P1Node
from x400milter.asn1 import ber
from x400milter.base.limits import MEGABYTE
from x400milter.runtime.spool import Spool, spooled

MESSAGE = ber.tlv(0xA0, random.Random(0).randbytes(4 * MEGABYTE))


@pytest.mark.parametrize("mode", ["1988", "1984"])
async def test_a_cut_transfer_resumes_in_its_spool(config, mode):
    port = free_port()
    receiver = P1Node("b", "a", listen=port)
    receiver.new_buffer = lambda: Spool(config)
    async with receiver:
        with RecordingProxy(port, [2 * MEGABYTE + 90_000]) as proxy:
            async with P1Node("a", "b", call=proxy.port, mode=mode, window=3) as sender:
                sender.send(spooled([MESSAGE], config))
                await until(lambda: sender.confirmed or sender.failures)
    (received,) = receiver.received
    assert isinstance(received, memoryview) and bytes(received) == MESSAGE
    assert [len(each.from_initiator) < 3 * MEGABYTE for each in proxy.conversations] == [True, True]


async def test_the_peer_never_gets_the_end_of_a_damaged_spool(config, monkeypatch):
    port, real = free_port(), os.pwrite
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda f, data, at: real(f, bytes(len(data)) if at else data, at))
        damaged = spooled([MESSAGE], config)
    async with P1Node("b", "a", listen=port) as receiver, P1Node("a", "b", call=port, window=3) as sender:
        sender.send(damaged)
        await until(lambda: sender.confirmed or sender.failures)
    ((_, failure),) = sender.failures
    assert failure.temporary and "check the disk" in failure.text
    assert not receiver.received
