"""PostgreSQL on loopback, from the unpacked package."""

import atexit
import functools
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.support.environment import UNPACKED, children, free_port, program, wait_for

USER, PASSWORD = "gateway", "database-secret"
_numbers = itertools.count(1)


def _command(name, *arguments):
    """The server refuses to run as root. In a user namespace it is not, and can still read our folders."""
    if not (found := sorted(UNPACKED.glob(f"usr/lib/postgresql/*/bin/{name}"))):
        pytest.skip("PostgreSQL is not unpacked; run make test")
    as_nobody = [program("unshare"), "--map-user=65534", "--map-group=65534"] if os.geteuid() == 0 else []
    return [*as_nobody, found[-1], *map(str, arguments)]


def run_tool(name, *arguments):
    done = subprocess.run(_command(name, *arguments), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def url_of(database, *ports):
    return f"postgresql://{USER}:{PASSWORD}@{','.join(f'127.0.0.1:{port}' for port in ports)}/{database}"


class Postgres:
    """`settings` are those of postgresql.conf. A standby is a copy of `primary`, which must be running."""

    def __init__(self, folder, primary=None, **settings):
        self.folder, self.port, self.settings = folder, free_port(), settings
        self._data, self.process = folder / "data", None
        folder.mkdir(parents=True, exist_ok=True)
        if primary:
            source = f"host=127.0.0.1 port={primary.port} user=postgres application_name=standby"
            run_tool("pg_basebackup", "-D", self._data, "-d", source, "-R", "-N", "-c", "fast")
        else:
            run_tool(
                "initdb", "-D", self._data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "-N", "--no-locale"
            )
            rules = ("all postgres", "trust"), ("replication postgres", "trust"), ("all all", "scram-sha-256")
            (self._data / "pg_hba.conf").write_text(
                "".join(f"host {w} 127.0.0.1/32 {how}\n" for w, how in rules)
            )

    def start(self):
        settings = {"port": self.port, "listen_addresses": "127.0.0.1", "unix_socket_directories": ""}
        settings |= {"dynamic_shared_memory_type": "mmap", "shared_memory_type": "mmap"} | self.settings
        options = [f"--{name}={value}" for name, value in settings.items()]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(_command("postgres", "-D", self._data, *options), stderr=log)

        def ready():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            try:
                return self.sql("SELECT 1")
            except psycopg.OperationalError:
                return False

        wait_for(ready, "PostgreSQL to start")
        return self

    def sql(self, statement, database="postgres"):
        """As the administrator."""
        options = {"host": "127.0.0.1", "port": self.port, "user": "postgres", "dbname": database}
        with psycopg.connect(autocommit=True, options="-c search_path=x400milter", **options) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def new_database(self, options=""):
        """Its name. The owner has no other rights."""
        if not self.sql(f"SELECT 1 FROM pg_roles WHERE rolname = '{USER}'"):
            self.sql(f"CREATE ROLE {USER} LOGIN PASSWORD '{PASSWORD}'")
        self.sql(f"CREATE DATABASE {(name := f'queue{next(_numbers)}')} OWNER {USER} {options}")
        return name

    def new_url(self):
        return url_of(self.new_database(), self.port)

    def cut_connections(self):
        return len(
            self.sql(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{USER}'")
        )

    def wait_for_standby(self):
        """From then on, a commit is acknowledged only when the standby has it."""
        self.sql("ALTER SYSTEM SET synchronous_standby_names = 'standby'")
        self.sql("SELECT pg_reload_conf()")
        wait_for(
            lambda: self.sql("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"), "the standby"
        )

    def promote(self):
        assert self.sql("SELECT pg_promote()") == [(True,)]

    def kill(self):
        """As a power cut does: no process of the server gets to say or write anything more."""
        pid = self.process.pid
        os.kill(pid, signal.SIGSTOP)
        for child in children(pid):
            os.kill(child, signal.SIGKILL)
        self.stop(signal.SIGKILL)

    def stop(self, how=signal.SIGQUIT):
        if self.process and self.process.poll() is None:
            self.process.send_signal(how)
            self.process.wait(60)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


@functools.cache
def common_server():
    """For all tests of this process that neither stop it nor need its commits to outlast a crash."""
    folder = Path(tempfile.mkdtemp(prefix="x400milter-postgresql-"))
    atexit.register(shutil.rmtree, folder)
    server = Postgres(folder, fsync="off").start()
    atexit.register(server.stop)
    return server
