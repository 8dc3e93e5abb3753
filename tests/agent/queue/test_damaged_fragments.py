"""A stored P_Mul fragment that is damaged is neither sent nor delivered."""

import contextlib
import random

import pytest

from tests.agent.channels.pmul.test_channel import for_the_engine, payload, submit
from tests.support.agent import core
from tests.support.gateway import Gateway
from tests.support.multicast import PlayedNode, agent, join, loopback_link
from x400milter.pmul.pdu import Ack, AckEntry, Address

CONTENT = b"\r\n" + b"".join(b"%x\r\n" % random.Random(line).getrandbits(256) for line in range(300))


@pytest.fixture
def a(tmp_path, store):
    return join(Gateway(tmp_path, "a", store=store), loopback_link(), "b")


@pytest.fixture
async def b(a):
    with contextlib.closing(PlayedNode("b", a.settings["pmul"])) as played:
        yield played


async def flip_a_bit(gateway, table, column):
    async with core(gateway) as qmgr:
        ((stored,),) = qmgr.select(f"SELECT {column} FROM {table} WHERE number = 1")
        change = f"UPDATE {table} SET {column} = ? WHERE number = 1"
        flipped = stored[:-1] + bytes([stored[-1] ^ 1])
        await qmgr.store.database.write(lambda db: db.execute(change, (flipped,)))
    return flipped


@pytest.mark.both_stores
async def test_an_outgoing_one_is_made_anew_from_the_content(a, b):
    async with agent(a) as (qmgr, _):
        await submit(qmgr, "<sam@a.example>", "<bob@b.example>", content=CONTENT)
        first = await b.take()
    flipped = await flip_a_bit(a, "pmul_fragments", "data")
    async with agent(a):
        await b.next(Address, lambda pdu: pdu.message != first[0].message)
    assert flipped not in [getattr(pdu, "fragment", None) for pdu in b.heard]


@pytest.mark.both_stores
async def test_an_incoming_one_is_asked_for_again(a, b):
    pdus = b.pdus(7, payload("<bob@b.example>", "<sam@a.example>", content=CONTENT))
    async with agent(a):
        b.send(*pdus[:2], *pdus[3:])
        await b.next(Ack)
    await flip_a_bit(a, "pmul_received", "pdu")
    async with agent(a) as (qmgr, _):
        b.send(pdus[2])
        await b.next(Ack, lambda ack: ack.entries == (AckEntry(b.id, 7, (range(1, 2),)),))
        b.send(pdus[1])
        assert (await for_the_engine(qmgr)).content.endswith(CONTENT)
