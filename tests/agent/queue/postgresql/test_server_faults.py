"""A server that is away, loses an answer, is replaced by its standby, or is set up badly."""

import asyncio
import contextlib

import pytest

from chaos.proxy import Proxy
from tests.support.agent import core, message, next_lease, queued, send_next
from tests.support.environment import free_port, until
from tests.support.postgresql import PASSWORD, Postgres, common_server, url_of
from x400milter.agent.queue.postgresql import connection as connections
from x400milter.agent.queue.postgresql import session
from x400milter.agent.queue.postgresql.connection import InDoubt
from x400milter.base.errors import Error, Unavailable
from x400milter.x400.p1.apdu import encode_apdu


def database_of(gateway):
    return gateway.settings["queue"]["database"].rpartition("/")[2]


def break_next_commit(qmgr, *, after_it_is_done):
    connection = qmgr.store._committer._connection
    query = connection.query

    async def broken(*arguments):
        connection.query = query
        if after_it_is_done:
            await query(*arguments)
        await connection.close()
        raise InDoubt("the connection was cut")

    connection.query = broken


@pytest.mark.parametrize("done", [True, False])
async def test_a_commit_without_an_answer_is_found_out(qmgr, done):
    break_next_commit(qmgr, after_it_is_done=done)
    queue_id = await qmgr.accept(encode_apdu(message("cat@c")), "b")
    assert [each.queue_id for each in qmgr.transfers()] == [queue_id]
    lease = await next_lease(qmgr, "c")
    break_next_commit(qmgr, after_it_is_done=done)
    await qmgr.sent(lease)
    assert [event.event for event in qmgr.history()] == ["queued", "transferred"]
    assert qmgr.events == {"queued": 1, "transferred": 1}


async def test_a_commit_that_was_given_up_cannot_arrive_late(qmgr):
    connection, late = qmgr.store._committer._connection, []
    query = connection.query

    async def delayed(*arguments):
        connection.query = query
        late.extend(arguments)
        raise InDoubt("the connection was cut")

    connection.query = delayed
    await qmgr.accept(encode_apdu(message("cat@c")), "b")
    with pytest.raises(Unavailable, match="given up"):
        await query(*late)


async def test_nothing_is_confirmed_while_the_database_is_away(gateway, caplog):
    with contextlib.closing(Proxy(common_server().port)) as proxy:
        gateway.settings["queue"]["database"] = url_of(database_of(gateway), proxy.port)
        async with core(gateway) as qmgr:
            await qmgr.accept(encode_apdu(message("cat@c")), "b")
            await qmgr.accept(encode_apdu(message("dan@d")), "b")
            lease = await next_lease(qmgr, "c")
            proxy.targets = ()
            proxy.cut()
            await until(lambda: "database cannot be used" in qmgr.store.fault)
            with pytest.raises(Unavailable):
                await qmgr.accept(encode_apdu(message("cy@c")), "b")
            assert await qmgr.lease("d") is None
            recording = asyncio.create_task(qmgr.sent(lease))
            assert not (await asyncio.wait([recording], timeout=0.2))[0]
            proxy.targets = (common_server().port,)
            await recording
            await send_next(qmgr, "d")
            assert queued(qmgr) == []
    assert PASSWORD not in caplog.text


async def test_one_try_is_enough_to_join_again_after_every_connection_was_cut(qmgr):
    await asyncio.gather(*(qmgr.execute("SELECT pg_sleep(0.05)") for _ in range(3)))  # each thread connects
    join, tries = qmgr.store._join, []
    qmgr.store._join = lambda: tries.append(1) or join()
    qmgr.store._abort()
    await until(lambda: qmgr.store._session.joins == 2)
    assert tries == [1]


async def test_agents_follow_a_promoted_standby(gateway, tmp_path):
    with Postgres(tmp_path / "primary") as primary:
        database = primary.new_database()
        with Postgres(tmp_path / "standby", primary) as standby:
            primary.wait_for_standby()
            gateway.settings["queue"]["database"] = url_of(database, standby.port, primary.port)
            async with core(gateway) as qmgr:
                await qmgr.accept(apdu := encode_apdu(message("cat@c")), "b")
                lease = await next_lease(qmgr, "c")
                primary.kill()
                await until(lambda: qmgr.store.fault)
                standby.promote()
                await qmgr.sent(lease)
                assert await qmgr.accept(apdu, "b") == lease.queue_id
                assert queued(qmgr) == []


async def test_a_database_of_a_later_release_is_left_alone(gateway):
    async with core(gateway) as qmgr:
        common_server().sql("UPDATE format SET version = 99", database_of(gateway))
        await until(lambda: "has format 99" in qmgr.store.fault)
    with pytest.raises(Error, match="has format 99"):
        async with core(gateway):
            pass


async def test_tables_that_go_under_the_agent_are_warned_of(gateway, qmgr, caplog):
    common_server().sql("ALTER SCHEMA x400milter RENAME TO gone", database_of(gateway))
    await until(lambda: "tables are gone, with any mail" in caplog.text and not qmgr.store.fault)


def test_config_check_warns_of_settings_that_lose_commits(gateway):
    database, port = database_of(gateway), common_server().port
    common_server().sql(f"ALTER DATABASE {database} SET synchronous_commit = off")
    gateway.settings["queue"]["database"] = url_of(database, port, free_port())
    gateway.write()
    checked = gateway.run("config", "check")
    assert checked.returncode == 0
    for words in ("fsync = off", "synchronous_commit = off", "synchronous_standby_names is empty"):
        assert words in checked.stderr


async def test_our_commits_are_synchronous_whatever_the_server_says(gateway):
    common_server().sql(f"ALTER DATABASE {database_of(gateway)} SET synchronous_commit = off")
    async with core(gateway) as qmgr:
        assert await qmgr.store._committer._connection.query("SHOW synchronous_commit") == [("on",)]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://gateway:hunter2@127.0.0.1:{port}/x400",
        "postgresql://gateway:a@hunter2@127.0.0.1:{port}/x400",
        "postgresql://gateway:hunter2/a@127.0.0.1:{port}/x400",
        "postgresql://gateway:%hunter2@127.0.0.1:{port}/x400",
        "postgres:/gateway:hunter2@127.0.0.1:{port}/x400",
    ],
)
def test_no_command_shows_the_password(gateway, url):
    gateway.settings["queue"]["database"] = url.format(port=common_server().port)
    gateway.write()
    for command in (
        (["status"], ["config", "check"]) if "a@" in url else (["queue", "list"], ["config", "show"])
    ):
        done = gateway.run(*command)
        assert "database" in done.stdout + done.stderr
        assert "hunter2" not in done.stdout + done.stderr
        assert "Traceback" not in done.stderr


def test_backup_says_what_to_use(gateway):
    gateway.write()
    done = gateway.run("backup", str(gateway.folder / "copy"))
    assert done.returncode and "pg_dump" in done.stderr


async def test_a_standby_that_is_down_is_named_and_no_connections_pile_up(gateway, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_ANSWER_SECONDS", 0.3)
    with Postgres(tmp_path / "primary", fsync="off") as primary:
        gateway.settings["queue"]["database"] = primary.new_url()
        async with core(gateway) as qmgr:
            primary.sql("ALTER SYSTEM SET synchronous_standby_names = 'standby'")
            primary.sql("SELECT pg_reload_conf()")
            primary.cut_connections()
            await until(lambda: "standby may be down" in qmgr.store.fault)
            waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
            first = await until(lambda: primary.sql(waiting))
            await until(lambda: first[0] not in primary.sql(waiting))
            primary.sql("ALTER SYSTEM RESET synchronous_standby_names")
            primary.sql("SELECT pg_reload_conf()")
            await until(lambda: not qmgr.store.fault)


async def test_a_standby_that_is_down_is_named_although_no_new_mail_comes(gateway, tmp_path, monkeypatch):
    monkeypatch.setattr(connections, "_SLOW_SECONDS", 0.3)
    with Postgres(tmp_path / "primary", fsync="off") as primary:
        gateway.settings["queue"]["database"] = primary.new_url()
        async with core(gateway) as qmgr:
            await qmgr.accept(encode_apdu(message("cat@c")), "b")
            primary.sql("ALTER SYSTEM SET synchronous_standby_names = 'standby'")
            primary.sql("SELECT pg_reload_conf()")

            async def send_again_and_again():  # the server takes a moment to read the setting
                while not qmgr.store.fault:
                    if lease := await next_lease(qmgr, "c"):
                        qmgr.release(lease)

            sending = asyncio.create_task(send_again_and_again())
            await until(lambda: qmgr.store.fault)
            assert "standby may be down" in qmgr.state().fault
            primary.sql("ALTER SYSTEM RESET synchronous_standby_names")
            primary.sql("SELECT pg_reload_conf()")
            sending.cancel()
            await until(lambda: not qmgr.store.fault)
            assert await next_lease(qmgr, "c")


async def test_a_nul_can_be_stored_in_a_database_without_an_encoding(gateway):
    database = common_server().new_database("ENCODING SQL_ASCII TEMPLATE template0")
    gateway.settings["queue"]["database"] = url_of(database, common_server().port)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
        await asyncio.wait_for(qmgr.set_aside(await next_lease(qmgr, "c"), "K\xf6ln\0"), 30)
        assert [each.last_error for each in qmgr.transfers()] == ["K\xf6ln\ufffd"]


async def test_a_p_mul_message_whose_commit_is_repeated_is_stored_once(qmgr):
    assert await qmgr.store.pmul.become_node()
    write = qmgr.store.database.write

    async def twice(change, **options):
        await write(change)
        return await write(change)

    qmgr.store.database.write = twice
    sending = await qmgr.store.pmul.add_sending(b"x", 100, 6, 2**31, {7: 1}, None)
    assert await qmgr.store.pmul.all_sending() == [sending]
