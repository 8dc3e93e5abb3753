"""The log that a killed agent leaves: damage in it is told from a power cut, and salvage reads past it."""

import asyncio
import random
import shutil

import pytest

from tests.agent.queue.test_damage import assert_refused, drain, run
from tests.support.agent import core, message
from x400milter.agent.queue.open import read_queue
from x400milter.agent.queue.search import HistorySearch
from x400milter.agent.queue.sqlite.file import queue_file
from x400milter.agent.queue.sqlite.wal import Log, log_of
from x400milter.x400.p1.apdu import encode_apdu

ORDERS, HEADER, FRAME = 10, 32, 24 + 4096


@pytest.fixture
def file(gateway):
    return queue_file(gateway.folder / "state")


async def order(qmgr, number):
    await qmgr.accept(encode_apdu(message("cat@c", text=b"order %d: pay 1000 " % number * 40)), "b")


@pytest.fixture
async def logs(gateway, file):
    """Leaves the files as a kill would. Gives the log before and after the last commit."""
    async with core(gateway) as qmgr:
        qmgr.store.database._empty_log = lambda: qmgr.execute("SELECT 1")
        for number in range(ORDERS):
            before = log_of(file).read_bytes() if number == ORDERS - 1 else b""
            await order(qmgr, number)
        octets, after = file.read_bytes(), log_of(file).read_bytes()
    file.write_bytes(octets)
    log_of(file).write_bytes(after)
    return before, after


def poke(file, offset, octets):
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(octets)


@pytest.mark.parametrize(
    ("offset", "octets"),
    [
        (17, b"flip"),
        (0, bytes(512)),
        (HEADER + 3 * FRAME + 8, b"salt"),
        (HEADER + 3 * FRAME + 16, b"checksum"),
        (HEADER + 3 * FRAME + 500, b"page"),
    ],
)
async def test_damage_is_reported_and_salvage_reads_past_it(gateway, file, logs, offset, octets):
    poke(log_of(file), offset, octets)
    damaged = log_of(file).read_bytes()
    assert_refused(gateway, "of its log")
    said = run(gateway, "queue", "salvage").stdout
    assert "log of the latest changes was damaged" in said
    assert next(file.parent.glob("damaged-*-wal")).read_bytes() == damaged
    assert len(set((await drain(gateway))[0])) == ORDERS


async def test_a_power_cut_is_not_taken_for_damage(gateway, file, logs):
    """Any of the last commit's sectors may have reached the disk."""
    before, after = (log[: len(logs[1].rstrip(b"\0")) + FRAME] for log in logs)
    written = [at for at in range(0, len(after), 512) if before[at : at + 512] != after[at : at + 512]]
    chance = random.Random(1)
    for count in (1, 1, 1, 2, 3, 10, 20):
        log_of(file).write_bytes(after)
        for at in [written[0], *chance.sample(written, count)]:
            poke(log_of(file), at, before[at : at + 512])
        assert Log(file).damaged_at is None
    assert len((await drain(gateway))[0]) == ORDERS - 1


@pytest.mark.parametrize("harm", ["none", "first page", "empty", "gone"])
async def test_salvage_saves_what_a_sound_log_holds(gateway, file, logs, harm):
    if harm == "gone":
        file.unlink()
        assert_refused(gateway, "the file is gone")
    elif harm == "empty":
        file.write_bytes(b"")
    elif harm == "first page":
        poke(file, 0, bytes(4096))
    assert f"Saved {ORDERS} queued messages whole" in run(gateway, "queue", "salvage").stdout
    assert len(set((await drain(gateway))[0])) == ORDERS


async def test_an_idle_agent_keeps_no_mail_in_the_log_once_a_reader_has_gone(gateway, file, tmp_path):
    async with core(gateway) as qmgr:
        with read_queue(qmgr.config) as reader:
            reader.search(HistorySearch(), 1)
            await order(qmgr, 1)
            for _ in range(3):
                await qmgr.store.database.check()
        for _ in range(10):
            await qmgr.store.database.check()
            await asyncio.sleep(0.01)  # for the agent's own first readings to end
        log = log_of(file).read_bytes()
        for _ in range(3):
            await qmgr.store.database.check()
        assert log_of(file).read_bytes() == log
        shutil.copy(file, tmp_path / "file")
    shutil.copy(tmp_path / "file", file)
    log_of(file).write_bytes(log)
    poke(log_of(file), HEADER + 500, b"harm")
    assert len((await drain(gateway))[0]) == 1
