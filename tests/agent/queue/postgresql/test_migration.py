import contextlib
import sqlite3
from pathlib import Path
from random import Random

import pytest

from tests.released.test_queue_formats import put_queue
from tests.support.agent import core, message, queued, send_next
from tests.support.multicast import PlayedNode, agent, join, loopback_link
from x400milter.agent.admin.queue_migrate import migrate_queue
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.postgresql import migration
from x400milter.agent.queue.sqlite.file import queue_file, table_names
from x400milter.base.errors import Unavailable
from x400milter.x400.p1.apdu import encode_apdu


@contextlib.contextmanager
def on_sqlite(gateway):
    url = gateway.settings["queue"].pop("database")
    yield
    gateway.settings["queue"]["database"] = url


def interrupt(*_):
    raise KeyboardInterrupt


async def test_a_queue_moves_whole_with_its_history_repeats_and_p_mul_state(gateway):
    join(gateway, link := loopback_link(), "d", "p1-pmul")
    finished, large = encode_apdu(message("cat@c")), Random(1).randbytes(2_500_000)
    with contextlib.closing(PlayedNode("d", link)) as ship:
        with on_sqlite(gateway):
            async with agent(gateway) as (qmgr, channel):
                first = await qmgr.accept(finished, "b")
                await send_next(qmgr, "c")
                await qmgr.accept(encode_apdu(message("cat@c", content=large)), "b")
                await qmgr.accept(encode_apdu(message("dan@d")), "b")
                await qmgr.accept(b"junk", "b")
                begun = await ship.take()
                await channel.emcon(["d"], True)
                tables = qmgr.look(lambda queue: table_names(queue._db))
            before = qmgr.messages(), qmgr.history()
            counts = {t: qmgr.select(f"SELECT count(*) FROM {t}") for t in tables if t != "contents"}
        gateway.write()
        moved = gateway.run("queue", "migrate")
        assert "Moved 3 queued messages" in moved.stdout + moved.stderr
        async with core(gateway) as qmgr:
            assert (qmgr.messages(), qmgr.history()) == before
            assert {table: qmgr.select(f"SELECT count(*) FROM {table}") for table in counts} == counts
        ship.skip_unread()
        async with agent(gateway) as (qmgr, channel):
            assert await qmgr.accept(finished, "b") == first
            assert bytes((await send_next(qmgr, "c")).content) == large
            await channel.emcon(["d"], False)
            assert await ship.take() == begun


async def test_the_queue_of_release_c5d6cca_moves_although_it_was_restored_and_analyzed(gateway):
    join(gateway, link := loopback_link(), "d")
    gateway.settings["queue"].update(repeats=3e9, history=3e9)
    number, origin, form, content = next(
        row for row in put_queue(gateway, "queue-c5d6cca.sql") if row[1] != "(mail)"
    )
    with contextlib.closing(sqlite3.connect(queue_file(gateway.folder / "state"))) as db:
        db.execute("ANALYZE")
        (begun,) = db.execute("SELECT message FROM pmul_sending").fetchone()
    assert migrate_queue(gateway.config()).startswith("Moved 7 queued messages")
    with contextlib.closing(PlayedNode("d", link)) as ship:
        async with agent(gateway) as (qmgr, channel):
            assert await qmgr.accept(content, origin, form) == queue_id(number)
            await channel.emcon((), False)
            address, _, sent = await ship.take()
    assert (address.message, sent[-9:]) == (begun, b"Order 4\r\n")


@pytest.mark.parametrize(("owner", "step"), [(migration, "_copy_contents"), (Path, "rename")])
async def test_it_can_be_run_again_after_an_interruption(gateway, monkeypatch, owner, step):
    with on_sqlite(gateway):
        async with core(gateway) as qmgr:
            await qmgr.accept(encode_apdu(message("cat@c")), "b")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, interrupt)
        migrate_queue(gateway.config())
    assert migrate_queue(gateway.config()).startswith("Moved 1 queued message")
    assert migrate_queue(gateway.config()) == "The queue has been moved already."
    async with core(gateway) as qmgr:
        assert len(queued(qmgr)) == 1


async def test_a_queue_in_use_is_not_moved(gateway):
    config = gateway.config()
    with on_sqlite(gateway):
        async with core(gateway):
            with pytest.raises(Unavailable, match="another agent"):
                migrate_queue(config)
