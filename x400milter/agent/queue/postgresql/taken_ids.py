"""The ids in the queue that the clock has yet to reach, as after it was set back.

`Ids` cannot wait for the server, so they are read ahead of it. Usually there are none.
"""

import math
import time
from collections import deque

from x400milter.agent.queue.ids import id_at
from x400milter.agent.queue.postgresql.database import PostgresDatabase
from x400milter.agent.queue.postgresql.schema import MOST_AGENTS
from x400milter.base.errors import Unavailable

_READ_AHEAD = 20_000
_MOST_UNCOMMITTED = 10_000
# The pieces of a large content are there before its message.
_NEXT = """
    (SELECT id FROM messages WHERE id >= %(first)s ORDER BY id LIMIT %(most)s)
    UNION (SELECT id FROM transfers WHERE id >= %(first)s ORDER BY id LIMIT %(most)s)
    UNION (SELECT DISTINCT message FROM contents WHERE message >= %(first)s ORDER BY message LIMIT %(most)s)
    ORDER BY id LIMIT %(most)s
"""


class TakenIds:
    """All ids here are without an agent's number."""

    def __init__(self, database: PostgresDatabase) -> None:
        self._database = database
        self._taken: set[int] = set()
        self._made: deque[int] = deque(maxlen=_MOST_UNCOMMITTED)
        self._first, self._end = 0, 0.0  # between these, `_taken` is complete
        self._read_at = 0.0

    def is_taken(self, number: int) -> bool:
        """A free one is expected to be used. Raises Unavailable."""
        if not self._first <= number < self._end:
            self._read_at = 0
            raise Unavailable("this host's clock was set back, and the queue's IDs are being read")
        self._first = number + 1
        if number in self._taken:
            return True
        self._made.append(number)
        return False

    async def keep_ahead(self) -> None:
        if id_at(time.time()) >= self._read_at:
            await self.read()

    async def read(self) -> None:
        first = _without_agent(id_at(time.time()))
        wanted = {"first": first, "most": _READ_AHEAD}
        rows = await self._database.run(lambda db: db.execute(_NEXT, wanted).fetchall(), regardless=True)
        found = [_without_agent(number) for (number,) in rows]
        self._first, self._taken = first, {*found, *self._made}
        self._read_at = self._end = math.inf
        if len(found) == _READ_AHEAD:
            self._read_at, self._end = found[_READ_AHEAD // 2], found[-1]


def _without_agent(number: int) -> int:
    return number - number % MOST_AGENTS
