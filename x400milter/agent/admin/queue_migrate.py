"""`queue migrate`: from the SQLite file to PostgreSQL."""

from x400milter.agent.queue.open import uses_postgresql
from x400milter.base import human
from x400milter.base.errors import ConfigError
from x400milter.config.root import Config


def migrate_queue(config: Config) -> str:
    """What was done."""
    if not uses_postgresql(config):
        raise ConfigError(f"{config.path}: queue.database: must name the database to move the queue to")
    from x400milter.agent.queue.postgresql.migration import migrate

    if not (moved := migrate(config)):
        return "The queue has been moved already."
    what = f"{human.count(moved.queued, 'queued message')} and the history of {moved.history}"
    return f"Moved {what}. The file is kept as {moved.kept_as}, which you may delete. Start the agent."
