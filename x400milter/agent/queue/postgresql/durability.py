"""The settings of the server with which a commit that it has acknowledged could be lost."""

from collections.abc import Iterator

import psycopg

from x400milter.agent.queue.postgresql.server import Server
from x400milter.config.root import Config

_SETTINGS = ("fsync", "full_page_writes", "synchronous_commit", "synchronous_standby_names")


def durability_warnings(config: Config) -> Iterator[str]:
    """Raises ConfigError for a wrong URL."""
    server = Server(config)
    try:
        with psycopg.connect(autocommit=True, **server.options) as connection:
            query = "SELECT name, setting FROM pg_settings WHERE name = ANY (%s)"
            settings = dict(connection.execute(query, (list(_SETTINGS),)).fetchall())
            [(standbys,)] = connection.execute("SELECT count(*) FROM pg_stat_replication").fetchall()
    except psycopg.Error as error:
        yield f"the server's settings are not checked, since {server.unavailable(error)}"
        return
    for name in ("fsync", "full_page_writes"):
        if settings[name] == "off":
            yield f"the server has {name} = off, so a power cut can lose mail or damage the queue"
    if (level := settings["synchronous_commit"]) not in ("on", "remote_apply"):
        yield f"the server has synchronous_commit = {level}, which can lose a commit; we turn it on"
    if not settings["synchronous_standby_names"] and (standbys or len(server.hosts) > 1):
        yield "the server's synchronous_standby_names is empty, so a promoted standby may lack accepted mail"
