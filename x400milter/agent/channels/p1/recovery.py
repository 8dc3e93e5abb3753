"""Incoming transfers that were cut off, kept until their senders come back."""

import asyncio
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from x400milter.agent.channels.p1.authentication import CallOrigin
from x400milter.agent.channels.p1.connection import Connection
from x400milter.osi.receiver import Unfinished
from x400milter.osi.spdu import Reference

SECRET_OCTETS = 16
_SECRET = re.compile(rb"[0-9a-f]{%d}" % (2 * SECRET_OCTETS))
_MOST_KEPT = 64


def is_secret(reference: Reference) -> bool:
    """Whether an identifier is random, as ours are. Most MTAs use their name and the time."""
    return bool(_SECRET.fullmatch(reference.contents[0]))


@dataclass(eq=False, slots=True)
class Owner:
    """An incoming association, live or lost."""

    hop: str
    origin: CallOrigin
    reference: Reference
    connection: Connection | None
    proven: bool  # False if it was recovered by an identifier that others could guess
    kept: Unfinished | None = None
    expiry: asyncio.TimerHandle | None = None
    ambiguous: bool = False

    def can_resume(self, reference: Reference) -> bool:
        unfinished = self.connection.association.receiver.unfinished if self.connection else self.kept
        if self.ambiguous or not unfinished or not unfinished.resumable:
            return False
        return any(connection == reference.contents for connection, _ in unfinished.names)


class Recovery:
    def __init__(self) -> None:
        self._owners: list[Owner] = []

    @contextmanager
    def watching(self, owner: Owner, seconds: float, budget: int) -> Iterator[None]:
        """Keep what the association leaves unfinished, for so long and within so many octets in all."""
        if not seconds:
            yield
            return
        for other in self._owners:
            # Two connections in one second can share an identifier; their messages must never be spliced.
            if other.hop == owner.hop and other.reference == owner.reference:
                other.ambiguous = owner.ambiguous = True
        self._owners.append(owner)
        try:
            yield
        finally:
            if owner in self._owners:
                self._keep(owner, seconds, budget)

    def claim(
        self, reference: Reference, rightful: Callable[[Owner], bool]
    ) -> tuple[Owner, Unfinished] | None:
        """Hand over an unfinished transfer, and say whose it was."""
        found = [owner for owner in self._owners if owner.can_resume(reference) and rightful(owner)]
        if len(found) != 1:
            return None
        owner = found[0]
        if owner.connection:  # the sender saw the break before we did
            owner.kept = owner.connection.association.receiver.surrender()
            owner.connection.cut()
        unfinished = owner.kept
        self._drop(owner)
        return (owner, unfinished) if unfinished else None

    def clear(self) -> None:
        for owner in self._owners.copy():
            self._drop(owner)

    def _keep(self, owner: Owner, seconds: float, budget: int) -> None:
        assert owner.connection
        owner.kept, owner.connection = owner.connection.association.receiver.surrender(), None
        if not owner.kept or not owner.kept.resumable:
            self._drop(owner)
            return
        owner.expiry = asyncio.get_running_loop().call_later(seconds, self._drop, owner)
        kept = [(each, len(each.kept.data)) for each in self._owners if each.kept]
        while len(kept) > _MOST_KEPT or sum(size for _, size in kept) > budget:
            self._drop(kept.pop(0)[0])

    def _drop(self, owner: Owner) -> None:
        self._owners.remove(owner)
        owner.kept = None
        if owner.expiry:
            owner.expiry.cancel()
