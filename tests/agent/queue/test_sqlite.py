"""What only the queue in a file has: its lock, its room and its commits."""

import asyncio
import sqlite3
import stat

import pytest

from tests.support.agent import core, message, queued, send_next
from tests.support.environment import until
from x400milter.agent.queue.sqlite.database import SqliteDatabase
from x400milter.agent.queue.sqlite.file import queue_file
from x400milter.base.errors import Error, Unavailable
from x400milter.x400.p1.apdu import encode_apdu


async def test_a_full_queue_refuses_for_the_time_being_and_only_what_does_not_fit(qmgr):
    def room(pages):
        return qmgr.execute(f"PRAGMA max_page_count = {pages}")

    await room(60)
    large, small = encode_apdu(message("cat@c", text=b"x" * 500_000)), encode_apdu(message("dan@d"))
    results = await asyncio.gather(qmgr.accept(large, "b"), qmgr.accept(small, "b"), return_exceptions=True)
    assert [type(result) for result in results] == [Unavailable, str]
    await room(10_000)
    await qmgr.accept(large, "b")
    assert [peer for peer, *_ in queued(qmgr)] == ["d", "c"]


async def test_one_agent_has_the_queue_and_its_files_are_private(qmgr):
    folder = qmgr.config.gateway.state_dir
    with pytest.raises(Unavailable, match="another agent"):
        SqliteDatabase(qmgr.config)
    assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}


async def test_a_queue_of_a_later_release_is_left_alone(config):
    await SqliteDatabase(config).close()
    db = sqlite3.connect(queue_file(config.gateway.state_dir))
    db.execute("PRAGMA user_version = 99")
    db.close()
    with pytest.raises(Error, match="has format 99"):
        SqliteDatabase(config)


async def test_a_fault_after_one_commit_stops_no_other(qmgr, caplog):
    async with asyncio.timeout(30):
        await qmgr.store.database.write(lambda db: None, then=lambda _: 1 / 0)
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
    assert len(queued(qmgr)) == 1
    assert "ZeroDivisionError" in caplog.text


async def test_a_new_agent_waits_for_one_that_is_stopping(config):
    old = SqliteDatabase(config)
    old.announce_stop()

    def succeed():
        new = SqliteDatabase(config)
        with pytest.raises(Unavailable, match="another agent"):
            SqliteDatabase(config)
        asyncio.run(new.close())

    starting = asyncio.create_task(asyncio.to_thread(succeed))
    await asyncio.wait([starting], timeout=0.1)
    assert not starting.done()
    await old.close()
    await starting


async def test_a_commit_waits_for_the_disk(qmgr):
    [(mode,)] = await qmgr.store.database.write(lambda db: db.execute("PRAGMA synchronous").fetchall())
    assert mode >= 2  # FULL or EXTRA. In WAL mode, NORMAL can lose the last commits in a power cut.


async def test_the_file_shrinks_when_history_is_forgotten(gateway):
    gateway.settings["queue"].update(history=0.05, repeats=0.05)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", text=b"x" * 400_000)), "b")
        assert qmgr.select("PRAGMA page_count")[0][0] > 100
        await send_next(qmgr, "c")
        await until(lambda: qmgr.select("PRAGMA page_count")[0][0] < 50)
