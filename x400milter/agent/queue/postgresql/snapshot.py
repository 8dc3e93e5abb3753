"""A snapshot of the queue on PostgreSQL, which also knows the agents of the site."""

import contextlib
from collections.abc import Iterator

import msgspec
import psycopg

from x400milter.agent.queue import rows
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.postgresql import schema
from x400milter.agent.queue.postgresql.database import Translating
from x400milter.agent.queue.postgresql.server import Server
from x400milter.agent.queue.postgresql.session import FORGOTTEN, LEASE_SECONDS
from x400milter.agent.queue.snapshot import AgentRecord, Snapshot
from x400milter.agent.queue.sqlite.snapshot import read_nothing
from x400milter.base.errors import Error
from x400milter.config.root import Config
from x400milter.link.messages import Contact, State


def read_content(db: Sql, message: int) -> Iterator[bytes]:
    """In pieces. After the last one, raises ContentDamaged if they are not what was stored."""
    size, checksum = db.execute("SELECT size, checksum FROM messages WHERE id = ?", (message,)).fetchone()
    query = "SELECT data FROM contents WHERE message = ? AND piece = ?"
    numbers = range(-(-size // rows.PIECE))
    return rows.checked((data for n in numbers for (data,) in db.execute(query, (message, n))), checksum)


def _by_position(column: str, part: str) -> tuple[str, str]:
    """PostgreSQL's LIKE takes half as long again."""
    return f"strpos({column}, ?) > 0", part


class DatabaseSnapshot(Snapshot):
    _contains = staticmethod(_by_position)

    def content(self, message: int) -> Iterator[bytes]:
        return read_content(self._db, message)

    def agents(self) -> list[AgentRecord]:
        found = self._db.execute(
            "SELECT name, condition, extract(epoch FROM heard_at)::float8,"
            " heard_at > now() - make_interval(secs => ?), state, id IN (SELECT agent FROM pmul_term)"
            f" FROM agents WHERE NOT ({FORGOTTEN}) ORDER BY name",
            (LEASE_SECONDS,),
        )
        return [
            AgentRecord(
                name=name,
                running=condition == "running" and recent,
                stopped=condition == "stopped",
                heard_at=heard_at,
                state=msgspec.json.decode(state, type=State),
                is_pmul_node=bool(is_node),
            )
            for name, condition, heard_at, recent, state, is_node in found
        ]

    def contacts(self) -> dict[str, Contact]:
        found = self._db.execute("SELECT hop, contact FROM contacts")
        return {hop: msgspec.json.decode(text, type=Contact) for hop, text in found}


@contextlib.contextmanager
def read_database(config: Config) -> Iterator[Snapshot]:
    server = Server(config)
    try:
        with server.connect() as connection:
            if not (version := schema.format_of(connection)):
                with read_nothing() as empty:
                    yield empty
                return
            if version < len(schema.STEPS):
                raise Error(
                    f"the queue's database has the older format {version}; start an agent to upgrade it"
                )
            connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield DatabaseSnapshot(Translating(connection))
    except psycopg.Error as error:
        raise server.unavailable(error) from None
