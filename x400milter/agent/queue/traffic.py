"""Counts the messages that came from each peer and went to it, and lists what is behind a count.

A message has come in when it is committed, and has gone out when the peer or the relay has taken it. Reports
are not counted. Hours are numbered from 1970.

Events have no index by time, and a message may leave long after it came. So the first count reads all events.
Its `Tally` says which messages could still leave, and the next count reads only those and the newer ones.
"""

import time
from collections import Counter
from collections.abc import Collection
from typing import Literal

from msgspec import Struct

from x400milter.agent.queue import rows
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.ids import id_at
from x400milter.agent.queue.model import MAIL, TRANSFERRED, State, Transfer

Direction = Literal["in", "out"]
Counts = Counter[tuple[str, Direction, int]]  # by peer and hour

HOUR = 3600
_IDS_IN_HOUR = id_at(HOUR)
_LATE_COMMIT_SECONDS = 300  # an id is made before its commit, and perhaps by another host's clock
_MOST_STRAGGLERS = 1000

# CROSS JOIN makes SQLite start with the events.
_LEFT = (
    "FROM events CROSS JOIN messages WHERE messages.id = message AND kind != 'report'"
    f" AND event IN ('{TRANSFERRED}', 'delivered')"
)
_TAKEN_BY = f"CASE event WHEN 'delivered' THEN '{MAIL}' ELSE substr(detail, 4) END"  # after "to "


class Tally(Struct, frozen=True):
    """The counts of the hours from `first_hour` on. Those before `open_hour` are final."""

    counts: Counts
    first_hour: int
    open_hour: int
    # What leaves from `open_hour` on is one of the stragglers, or has an id of at least `newer`.
    stragglers: tuple[int, ...] = ()
    newer: int = 0


class Traffic:
    def __init__(self, db: Sql) -> None:
        self._db = db

    def tally(self, first_hour: int, earlier: Tally | None = None) -> Tally:
        """It may start before `first_hour`, if the earlier one does."""
        open_hour = max(int(time.time() - _LATE_COMMIT_SECONDS) // HOUR, first_hour)
        if not (earlier and earlier.first_hour <= first_hour and earlier.open_hour <= open_hour):
            earlier = Tally(Counter(), first_hour, first_hour)
        counts = Counter({key: n for key, n in earlier.counts.items() if key[2] < earlier.open_hour})
        start, end_of_final = earlier.open_hour * _IDS_IN_HOUR, open_hour * _IDS_IN_HOUR
        came = (
            f"SELECT origin, id / {_IDS_IN_HOUR}, count(*) FROM messages WHERE id >= ? AND kind != 'report'"
        )
        for peer, hour, number in self._db.execute(f"{came} GROUP BY 1, 2", (start,)):
            counts[peer, "in", hour] = number
        queued = "SELECT DISTINCT message FROM transfers WHERE message < ? ORDER BY message LIMIT ?"
        older = {message for (message,) in self._db.execute(queued, (end_of_final, _MOST_STRAGGLERS + 1))}
        # Said of both tables, since PostgreSQL does not carry a range across a join.
        scopes = [f"message >= {earlier.newer:d} AND messages.id >= {earlier.newer:d}"]
        if earlier.stragglers:
            scopes.append(f"message IN ({', '.join(map(str, earlier.stragglers))})")
        for scope in scopes:
            for peer, hour, straggler, number in self._db.execute(
                f"SELECT {_TAKEN_BY}, events.id / {_IDS_IN_HOUR},"
                " CASE WHEN message < ?1 AND events.id >= ?1 THEN message ELSE 0 END, count(DISTINCT message)"
                f" {_LEFT} AND {scope} AND events.id >= ?2 GROUP BY 1, 2, 3",
                (end_of_final, start),
            ):
                counts[peer, "out", hour] += number
                older.add(straggler)
        *stragglers, newer = [*sorted(older - {0}), end_of_final][: _MOST_STRAGGLERS + 1]
        return Tally(counts, earlier.first_hour, open_hour, tuple(stragglers), newer)

    def messages(self, direction: Direction, peer: str, ids: range, before: int, most: int) -> list[int]:
        """Those counted in this span of time, the newest first, from `before` on. No peer stands for all."""
        if direction == "in":
            query = "SELECT id FROM messages WHERE kind != 'report' AND id >= ?1 AND id < ?2 AND id < ?3"
            query += " AND ?4 IN ('', origin)"
        else:
            query = f"SELECT DISTINCT message {_LEFT} AND events.id >= ?1 AND events.id < ?2 AND message < ?3"
            query += f" AND ?4 IN ('', {_TAKEN_BY})"
        parameters = (ids.start, ids.stop, min(before, ids.stop), peer, most)
        return [message for (message,) in self._db.execute(f"{query} ORDER BY 1 DESC LIMIT ?5", parameters)]

    def waiting(self, peer: str, states: Collection[State], skip: int, most: int) -> list[Transfer]:
        """A part of the queue, the oldest first. No peer stands for all."""
        where = f"? IN ('', hop) AND state IN ({', '.join('?' * len(states))}) ORDER BY message, id"
        return rows.read_transfers(self._db, f"{where} LIMIT ? OFFSET ?", peer, *states, most, skip)

    def next_deferred(self, peer: str) -> list[Transfer]:
        """The one whose error stands for the peer's backlog, if there is one."""
        where = "hop = ? AND state IN ('ready', 'waiting') AND last_error != '' ORDER BY due LIMIT 1"
        return rows.read_transfers(self._db, where, peer)
