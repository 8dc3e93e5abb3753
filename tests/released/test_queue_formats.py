"""A queue that any release wrote opens whole. Each released format adds its own file to this folder."""

import contextlib
import sqlite3
import zlib
from pathlib import Path

import pytest

from tests.support.agent import core, message, queued, send_next
from tests.support.gateway import Gateway
from tests.support.multicast import PlayedNode, agent, join, loopback_link
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.sqlite.file import queue_file
from x400milter.agent.queue.sqlite.schema import STEPS
from x400milter.engine.fingerprint import fingerprint_of
from x400milter.link.messages import Item, Submit
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.x400.p1.apdu import encode_apdu

RELEASED_FORMATS = (1,)


@pytest.fixture
def gateway(tmp_path):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b", relay_to=["c"])
    gateway.add_peer("c")
    return gateway


def put_queue(gateway, dump):
    (gateway.folder / "state").mkdir()
    with contextlib.closing(sqlite3.connect(queue_file(gateway.folder / "state"))) as db:
        db.executescript((Path(__file__).parent / dump).read_text())
        query = "SELECT messages.id, origin, form, data FROM messages JOIN contents ON message = messages.id"
        return db.execute(query).fetchall()


def columns(db):
    query = "SELECT t.name, c.name, c.type FROM sqlite_schema t, pragma_table_info(t.name) c"
    return sorted(db.execute(query))


@pytest.mark.parametrize("version", RELEASED_FORMATS)
async def test_an_earlier_queue_opens_whole(gateway, version):
    gateway.settings["pmul"] = {"node_id": "192.0.2.1", "interface": "127.0.0.1"}
    gateway.settings["peer"]["ship"] = {
        "protocol": "mule",
        "node_id": "192.0.2.2",
        "routes": ["ship.example"],
    }
    put_queue(gateway, f"queue-format-{version}.sql")
    async with core(gateway) as qmgr:
        db = qmgr.store.database.reader
        with contextlib.closing(sqlite3.connect(":memory:")) as new:
            new.create_function("crc32", 1, zlib.crc32)
            new.create_function("short_form", 1, str)
            new.create_function("recipients_checksum", 2, max)
            new.executescript("".join(STEPS))
            assert columns(db) == columns(new)
        states = [(peer, state) for peer, state, _ in queued(qmgr)]
        assert states == [("c", "ready"), ("b", "ready"), ("(unrouted)", "aside"), ("ship", "ready")]
        assert "failed" in [event.event for event in qmgr.history()]
        assert b"Order 1" in bytes((await send_next(qmgr, "c")).content)
        assert (await send_next(qmgr, "b")).recipients[0].supplementary_information == "5.1.1 unknown"
        assert b"Order 2" in await qmgr.content(await qmgr.lease("ship"))
        (aside,) = qmgr.transfers(state="aside")
        assert qmgr.stored_content(aside) == b"junk"


async def test_the_queue_of_release_c5d6cca_still_knows_its_repeats(gateway):
    join(gateway, loopback_link(), "d")
    gateway.settings["queue"].update(repeats=3e9, history=3e9)
    stored = put_queue(gateway, "queue-c5d6cca.sql")
    from_peers = [row for row in stored if row[1] != "(mail)"]
    first_mail = next(number for number, origin, *_ in stored if origin == "(mail)")
    mail = Mail(
        Envelope("ann@a.example", (Recipient("bob@b.example"),)), b"Message-ID: <1@a.example>\r\n\r\nTen.\r\n"
    )
    async with core(gateway) as qmgr:
        before = queued(qmgr)
        assert (len(before), len(from_peers)) == (8, 5)
        for number, origin, form, content in from_peers:
            assert await qmgr.accept(content, origin, form) == queue_id(number)
        again = Submit((Item("x400", fingerprint_of(mail).fingerprint),))
        (receipt,) = await qmgr.submit(again, [encode_apdu(message("bob@b", sender="ann@a"))])
        assert receipt.queue_id == queue_id(first_mail)
        assert queued(qmgr) == before


async def test_a_transmission_that_release_c5d6cca_began_goes_on(gateway):
    link = loopback_link()
    join(gateway, link, "d")
    put_queue(gateway, "queue-c5d6cca.sql")
    with contextlib.closing(sqlite3.connect(queue_file(gateway.folder / "state"))) as db:
        (begun,) = db.execute("SELECT message FROM pmul_sending").fetchone()
    with contextlib.closing(PlayedNode("d", link)) as d:
        async with agent(gateway) as (_, channel):
            await channel.emcon((), False)
            address, _, content = await d.take()
    assert address.message == begun
    assert content.endswith(b"Order 4\r\n")


def test_commands_read_a_released_queue_without_changing_it(gateway):
    put_queue(gateway, "queue-c5d6cca.sql")
    before = queue_file(gateway.folder / "state").read_bytes()
    gateway.write()
    assert len(gateway.queue()) == 7
    assert "queued for b" in gateway.run("track", "<1@a.example>").stdout
    assert "with 7 queued messages" in gateway.run("backup", str(gateway.folder / "copy")).stdout
    assert queue_file(gateway.folder / "state").read_bytes() == before
