"""Slows down callers who guess. Nobody is locked out, since a peer may share their address."""

import asyncio
import time
from ipaddress import IPv4Address, IPv6Address

_FREE_FAILURES = 30
_INTERVAL = 0.5  # seconds between further ones
_MOST_KEPT = 4096


def _key(address: IPv4Address | IPv6Address) -> bytes:
    return address.packed[:8]  # an IPv6 host has a /64 to call from


class Throttle:
    def __init__(self) -> None:
        self._forgiven_at: dict[bytes, float] = {}

    async def turn(self, address: IPv4Address | IPv6Address) -> None:
        """Wait until a bind may be judged. Delaying only refusals would tell a guesser enough."""
        while (pause := self._debt(address) - _FREE_FAILURES * _INTERVAL) > 0:
            await asyncio.sleep(pause)

    def failed(self, address: IPv4Address | IPv6Address) -> None:
        debt = self._debt(address) + _INTERVAL
        self._forgiven_at.pop(_key(address), None)
        self._forgiven_at[_key(address)] = time.monotonic() + debt
        if len(self._forgiven_at) > _MOST_KEPT:
            del self._forgiven_at[next(iter(self._forgiven_at))]

    def _debt(self, address: IPv4Address | IPv6Address) -> float:
        return max(self._forgiven_at.get(_key(address), 0) - time.monotonic(), 0)
