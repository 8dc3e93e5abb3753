"""Opens the queue that the configuration names. The driver for PostgreSQL is loaded only if it is needed."""

from contextlib import AbstractContextManager

from x400milter.agent.queue.snapshot import Snapshot
from x400milter.agent.queue.sqlite.snapshot import read_file
from x400milter.agent.queue.sqlite.store import SqliteStore
from x400milter.agent.queue.store import QueueStore
from x400milter.config.root import Config
from x400milter.runtime.extras import require_extra


def uses_postgresql(config: Config) -> bool:
    """Raises ConfigError if it does, and the driver is missing."""
    if config.queue.database:
        require_extra("postgresql", f"{config.path}: queue.database:")
    return bool(config.queue.database)


def open_store(config: Config) -> QueueStore:
    if not uses_postgresql(config):
        return SqliteStore(config)
    from x400milter.agent.queue.postgresql.store import PostgresStore

    return PostgresStore(config)


def read_queue(config: Config) -> AbstractContextManager[Snapshot]:
    """A queue that has not been made yet reads as empty."""
    if not uses_postgresql(config):
        return read_file(config.gateway.state_dir)
    from x400milter.agent.queue.postgresql.snapshot import read_database

    return read_database(config)
