"""Moves lifetimes and retries with a clock that was set, once the server agrees with the new time.

That happens when the server is on this host. Several agents may follow one step, so following it again must
never shorten a lifetime.
"""

import asyncio
import math
import time

from msgspec.structs import replace

from x400milter.agent.queue.model import Changes, Lease, Transfer
from x400milter.agent.queue.postgresql.leases import Leases

# ?1 is the step, ?2 the new time and ?3 the lifetime. Before the first attempt, `due` is a deferred delivery.
_START = "greatest({}, CASE WHEN attempts = 0 THEN due END)"
_FORWARD = f"""
    UPDATE transfers SET expires_at = least(expires_at + ?1, deadline)
    WHERE expires_at <= {_START.format("?2::float8 - ?1::float8")} + ?3 + 1
"""
_BACK = f"""
    UPDATE transfers SET expires_at = least(expires_at, {_START.format("?2::float8")} + ?3),
        due = CASE WHEN attempts = 0 THEN due ELSE least(due, ?2) END
"""


class ClockSteps:
    def __init__(self, leases: Leases) -> None:
        self._leases = leases
        self._unfollowed = 0.0
        self._following = asyncio.Lock()
        self._since_lease: dict[tuple[int, int], float] = {}  # by transfer and token

    def note(self, step: float) -> None:
        self._unfollowed += step
        held = self._leases.tokens.items()
        self._since_lease = {lease: self._since_lease.get(lease, 0.0) + step for lease in held}

    async def follow(self, lifetime: float) -> None:
        if self._unfollowed:
            async with self._following:
                if step := self._unfollowed:
                    await self._leases.query(_FORWARD if step > 0 else _BACK, step, time.time(), lifetime)
                    self._unfollowed -= step

    def followed_in(self, changes: Changes, lease: Lease, lifetime: float) -> Changes:
        """What was planned from a lease has the lifetime that was read with it."""
        if not (step := self._since_lease.get((lease.id, self._leases.tokens.get(lease.id, 0)))):
            return changes

        def moved(transfer: Transfer) -> Transfer:
            if transfer.message != lease.transfer.message:
                return transfer
            latest = min(max(time.time(), transfer.due) + lifetime, transfer.deadline or math.inf)
            return replace(transfer, expires_at=min(transfer.expires_at + max(step, 0), latest))

        return replace(changes, transfers=list(map(moved, changes.transfers)))
