"""Shares `p1.connections` among the peers that call us.

While there is room, a peer may have any number of associations. After that, a caller takes the place of an
association of the peer that has most, so that no peer can shut out the others.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from x400milter.agent.channels.p1.association import BoundAssociation

log = logging.getLogger(__name__)


class Callers:
    def __init__(self) -> None:
        self._hops: dict[BoundAssociation, str] = {}

    def __len__(self) -> int:
        return len(self._hops)

    def __contains__(self, hop: str) -> bool:
        return hop in self._hops.values()

    @contextmanager
    def counting(self, association: BoundAssociation, hop: str) -> Iterator[None]:
        self._hops[association] = hop
        try:
            yield
        finally:
            self._hops.pop(association, None)

    def make_room(self, hop: str, limit: int) -> bool:
        """Whether this peer may have one more association."""
        if len(self._hops) < limit:
            return True
        held = Counter(self._hops.values())

        def must_yield(association: BoundAssociation) -> bool:
            # With a lead of one, two peers would only take the place from each other in turn.
            lead = held[self._hops[association]] - held[hop]
            return lead > 1 or (not held[hop] and not association.busy)

        def order(association: BoundAssociation) -> tuple[bool, int, float]:
            return association.busy, -held[self._hops[association]], association.idle_since

        if not (yielding := min(filter(must_yield, self._hops), key=order, default=None)):
            return False
        other = self._hops.pop(yielding)
        log.warning("p1: p1.connections is reached, so a connection of %s is closed to let %s in", other, hop)
        yielding.dismiss()
        return True
