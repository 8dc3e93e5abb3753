"""A damaged queue declines mail, says so, and gives up what can be saved."""

import contextlib
import json
import sqlite3

import pytest
from click.testing import CliRunner

from tests.support.agent import core, message, next_lease, queued, send_next
from tests.support.environment import until
from x400milter.agent.queue.open import open_store
from x400milter.agent.queue.sqlite.file import queue_file
from x400milter.base.errors import Refused, Unavailable
from x400milter.cli.root import root
from x400milter.x400.p1.apdu import encode_apdu

ORDERS = 60


def run(gateway, *arguments):
    return CliRunner().invoke(root, [*arguments, "-c", str(gateway.config_path)], catch_exceptions=False)


@pytest.fixture
async def file(gateway):
    """Of a stopped agent, with orders for c."""
    async with core(gateway) as qmgr:
        for number in range(ORDERS):
            await qmgr.accept(encode_apdu(message("cat@c", text=b"order %d: pay 1000 " % number * 40)), "b")
    return queue_file(gateway.folder / "state")


def pages_of(file, name, kind="leaf"):
    with contextlib.closing(sqlite3.connect(file)) as db:
        query = "SELECT pageno FROM dbstat WHERE name = ? AND pagetype = ? ORDER BY path"
        return [page for (page,) in db.execute(query, (name, kind))]


def zero(file, page):
    with file.open("r+b") as opened:
        opened.seek((page - 1) * 4096)
        opened.write(bytes(4096))


async def drain(gateway):
    async with core(gateway) as qmgr:
        sent = []
        while await qmgr.has_work("c"):
            sent.append(bytes((await send_next(qmgr, "c")).content))
        return sent, queued(qmgr)


async def test_a_flipped_bit_is_never_sent_or_backed_up(gateway, file):
    file.write_bytes(file.read_bytes().replace(b"order 0: pay 1000", b"order 0: pay 9000", 1))
    backup = run(gateway, "backup", str(gateway.folder / "copy"))
    assert (backup.exit_code, "damaged" in backup.stderr) == (65, True)
    assert not (gateway.folder / "copy").exists()
    async with core(gateway) as qmgr:
        with pytest.raises(Refused) as refused:
            await qmgr.content(lease := await next_lease(qmgr, "c"))
        await qmgr.failed(lease, refused.value.failure)
        assert [state for _, state, _ in queued(qmgr)] == ["aside"] + ["ready"] * (ORDERS - 1)
        assert "1 message in the queue failed the checksum" in (await until(qmgr.problems))[0]
        assert b"order 1:" in bytes((await send_next(qmgr, "c")).content)
    exported = run(gateway, "queue", "export", "--state", "aside", "--out-dir", str(gateway.folder / "out"))
    assert exported.exit_code == 65
    assert b"pay 9000" in next((gateway.folder / "out").iterdir()).read_bytes()


async def test_a_page_that_is_destroyed_under_the_agent_declines_good_mail(gateway, file):
    (page,) = pages_of(file, "seen")
    async with core(gateway) as qmgr:
        zero(file, page)
        await qmgr.execute("PRAGMA shrink_memory")
        for _ in range(2):
            with pytest.raises(Unavailable, match=r"is damaged.*queue salvage"):
                await qmgr.accept(encode_apdu(message("cat@c")), "b")
        assert "is damaged" in qmgr.store.fault
        assert await qmgr.lease("c") is None
        assert len(qmgr.transfers()) == ORDERS


async def test_damage_where_no_mail_looks_is_found_too(gateway, file, monkeypatch):
    monkeypatch.setattr("x400milter.agent.queue.sqlite.store._SHORTEST_SEARCH_PAUSE", 0.01)
    page = pages_of(file, "events")[0]
    async with core(gateway) as qmgr:
        zero(file, page)
        assert "is damaged" in await until(lambda: qmgr.store.fault)


@pytest.mark.parametrize("harm", [lambda file: file.write_bytes(b""), lambda file: file.unlink()])
async def test_a_file_that_goes_under_the_agent_is_noticed_without_mail(gateway, file, harm):
    async with core(gateway) as qmgr:
        harm(file)
        assert "is damaged" in await until(lambda: qmgr.store.fault)
        with pytest.raises(Unavailable, match="is damaged"):
            await qmgr.accept(encode_apdu(message("cat@c")), "b")


@pytest.mark.parametrize("harm", ["empty", "first page", "contents", "cut short"])
def test_every_command_names_the_damage(gateway, file, harm):
    if harm in ("empty", "cut short"):
        file.write_bytes(file.read_bytes()[: 0 if harm == "empty" else -3 * 4096])
    else:
        zero(file, 1 if harm == "first page" else pages_of(file, "contents")[3])
    with pytest.raises(Unavailable, match="is damaged"):
        open_store(gateway.config())
    status = run(gateway, "status", "--json")
    assert (status.exit_code, "queue salvage" in json.loads(status.stdout)["problems"][-1]) == (69, True)
    backup = run(gateway, "backup", str(gateway.folder / "copy"))
    assert (backup.exit_code, "is damaged" in backup.stderr) == (75, True)
    if harm == "empty":
        salvaged = run(gateway, "queue", "salvage")
        assert (salvaged.exit_code, "nothing could be read" in salvaged.stderr) == (65, True)
        assert (file.read_bytes(), list(file.parent.glob("damaged-*"))) == (b"", [])
        return
    assert run(gateway, "queue", "salvage").exit_code == 0
    assert json.loads(run(gateway, "status", "--json").stdout)["problems"] == ["the agent is not running"]
    assert len(list(file.parent.glob("damaged-*.sqlite"))) == 1


@pytest.mark.parametrize("name", ["transfers_ready", "seen", "events"])
async def test_salvage_saves_all_mail_when_no_page_of_it_is_hit(gateway, file, name):
    zero(file, pages_of(file, name)[0])
    assert f"Saved {ORDERS} queued messages whole" in run(gateway, "queue", "salvage").stdout
    sent, left = await drain(gateway)
    assert (len(set(sent)), left) == (ORDERS, [])


async def test_salvage_loses_only_the_contents_on_a_destroyed_page_and_names_them(gateway, file):
    page = pages_of(file, "contents")[5]
    octets = file.read_bytes()[(page - 1) * 4096 : page * 4096]
    on_it = {number for number in range(ORDERS) if b"order %d:" % number in octets}
    zero(file, page)
    said = " ".join(run(gateway, "queue", "salvage").stdout.split())
    lost = said.partition("shows: ")[2].partition(" Some rows")[0].split()
    sent, _ = await drain(gateway)
    assert len(lost) == len(on_it) == ORDERS - len(sent) > 0
    assert "lost: its content was destroyed" in run(gateway, "track", lost[0]).stdout


@pytest.mark.parametrize("name", ["transfers", "messages"])
async def test_salvage_sets_aside_a_content_whose_rows_are_gone(gateway, file, name):
    zero(file, pages_of(file, name)[0])
    assert "aside" in run(gateway, "queue", "salvage").stdout
    sent, left = await drain(gateway)
    assert (len(sent) + len(left), {state for _, state, _ in left}) == (ORDERS, {"aside"})
    assert sent


ROW_FLIPS = [(b'{"0"', b'{"1"'), (b"readyc", b"reaeyc")]


def flip(file, page, old, new):
    with file.open("r+b") as opened:
        opened.seek(file.read_bytes().index(old, (page - 1) * 4096, page * 4096))
        opened.write(new)


def assert_refused(gateway, why):
    with pytest.raises(Unavailable, match=f"is damaged.*{why}"):
        open_store(gateway.config())
    assert why in json.loads(run(gateway, "status", "--json").stdout)["problems"][-1]
    assert run(gateway, "backup", str(gateway.folder / "copy")).exit_code
    assert not (gateway.folder / "copy").exists()


@pytest.mark.parametrize(("old", "new"), ROW_FLIPS)
async def test_a_flipped_bit_in_a_transfer_is_found_and_its_mail_set_aside(gateway, file, old, new):
    flip(file, pages_of(file, "transfers")[0], old, new)
    assert_refused(gateway, "a transfer")
    assert "Set 1 message aside" in run(gateway, "queue", "salvage").stdout
    sent, left = await drain(gateway)
    assert (len(sent), [state for _, state, _ in left]) == (ORDERS - 1, ["aside"])


@pytest.mark.parametrize("change", ["state = 'reaey'", "recipients = replace(recipients, '0', '1')"])
async def test_a_damaged_transfer_is_found_under_the_agent(gateway, file, change, monkeypatch):
    monkeypatch.setattr("x400milter.agent.queue.sqlite.store._SHORTEST_SEARCH_PAUSE", 0.01)
    async with core(gateway) as qmgr:
        await qmgr.execute(f"UPDATE transfers SET {change}")
        assert "a transfer" in await until(lambda: qmgr.store.fault)


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"last_error", b"last_erros"), (b"TABLE contents", b"TABLD contents"), (b"format 3\0", bytes(9))],
)
async def test_salvage_saves_all_mail_when_the_schema_or_header_is_hit(gateway, file, old, new):
    file.write_bytes(file.read_bytes().replace(old, new))
    assert_refused(gateway, "salvage")
    assert f"Saved {ORDERS} queued messages whole" in run(gateway, "queue", "salvage").stdout
    sent, left = await drain(gateway)
    assert (len(set(sent)), left) == (ORDERS, [])


async def test_salvage_saves_all_mail_without_the_first_page(gateway, file):
    zero(file, 1)
    assert f"Saved {ORDERS} queued messages whole" in run(gateway, "queue", "salvage").stdout
    assert len(set((await drain(gateway))[0])) == ORDERS


async def test_a_queue_that_was_deleted_is_warned_of_once(gateway, file, caplog):
    assert "is gone" not in caplog.text
    file.unlink()
    for _ in range(2):
        assert await drain(gateway) == ([], [])
    assert caplog.text.count("is gone") == 1


async def test_salvage_needs_the_agent_stopped(qmgr, gateway):
    assert "another agent" in run(gateway, "queue", "salvage").stderr


@pytest.mark.parametrize("command", ["queue list", "queue bounce --all", "queue salvage", "backup copy"])
def test_a_queue_that_cannot_be_reached_does_not_pass_for_none(gateway, file, command, monkeypatch):
    monkeypatch.chdir(gateway.folder)
    file.parent.rename("elsewhere")
    file.parent.symlink_to(file.parent)  # unlike a closed folder, this stops root too
    result = run(gateway, *command.split())
    assert result.exit_code != 0
    assert "Too many levels of symbolic links" in result.stderr
