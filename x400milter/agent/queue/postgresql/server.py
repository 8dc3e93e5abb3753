"""How to reach the server that `queue.database` names, and how to speak of it without its password."""

import contextlib
import os
import re
import socket
from functools import lru_cache
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from x400milter.agent.queue.postgresql.schema import SCHEMA
from x400milter.base.errors import ConfigError, Unavailable
from x400milter.config.root import Config

# A host that has lost its power sends no reset. The URL may set other values.
_DEFAULTS = {
    "target_session_attrs": "read-write",  # of the listed hosts, the one that is the primary now
    "application_name": "x400milter",
    "client_encoding": "UTF8",
    "connect_timeout": "4",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "12000",
}
# The server must notice that we have gone, or our locks would stay, and connections that wait would pile up.
SESSION = f"""
    SET search_path = {SCHEMA}; SET jit = off; SET statement_timeout = 0; SET lock_timeout = 0;
    SET default_transaction_isolation = 'read committed';
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4;
    SELECT set_config(name, '2s', false) FROM pg_settings WHERE name = 'client_connection_check_interval';
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') IN ('off', 'local', 'remote_write');
"""
_MARK = re.compile(r"\?(\d*)")
_NOCASE = re.compile(r"([\w.]+) = (\S+) COLLATE NOCASE")


class Server:
    """Raises ConfigError."""

    def __init__(self, config: Config) -> None:
        # libpq would quote the text, and an unescaped character can make a password pass for a host or a
        # port.
        wrong = ConfigError(
            f"{config.path}: queue.database: must be like postgresql://USER:PASSWORD@HOST1,HOST2/DATABASE,"
            " with @, /, : and % in a password written as %40, %2F, %3A and %25"
        )
        try:
            given = {
                key: str(value) for key, value in conninfo_to_dict(config.queue.database.reveal()).items()
            }
        except psycopg.Error, ValueError:
            raise wrong from None
        if "@" in given.get("host", "") + given.get("dbname", "") or re.search(
            "[^0-9,]", given.get("port", "")
        ):
            raise wrong
        self.options: dict[str, Any] = _DEFAULTS | given
        self.hosts = given.get("host", "").split(",")

    def connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(autocommit=True, **self.options)
        try:
            connection.execute(SESSION.encode())
        except BaseException:
            connection.close()
            raise
        return connection

    def unavailable(self, error: BaseException) -> Unavailable:
        words = (error.diag.message_primary if isinstance(error, psycopg.Error) else None) or str(error)
        if password := self.options.get("password"):
            words = words.replace(password, "...")
        return Unavailable(f"the queue's database cannot be used: {' '.join(words.split())[:400]}")


def abort(connection: psycopg.BaseConnection[Any]) -> None:
    """Make whatever waits on the connection fail at once. A cancel request would need a live server."""
    with (
        contextlib.suppress(psycopg.Error, OSError),
        socket.socket(fileno=os.dup(connection.fileno())) as copy,
    ):
        copy.shutdown(socket.SHUT_RDWR)


@lru_cache(maxsize=256)
def translated(query: str) -> bytes:
    """SQL as `queue.database` describes it, for parameters by the names of `named`."""
    count = 0

    def mark(found: re.Match[str]) -> str:
        nonlocal count
        count = int(found[1] or count + 1)
        return f"%({count})s"

    return _MARK.sub(mark, _NOCASE.sub(r"lower(\1) = lower(\2)", query).replace("%", "%%")).encode()


def without_nul(value: Any) -> Any:
    """PostgreSQL's text cannot hold one."""
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value


def named(parameters: Any) -> dict[str, Any]:
    return {str(number): without_nul(value) for number, value in enumerate(parameters, 1)}
