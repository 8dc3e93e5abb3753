"""Bounds the memory that large messages take.

A message is held whole while it is worked on. So at each stage below, a large one needs a slot first, and
waits without one: in its sender's socket, or in the queue. The stages do not share their slots, or two
gateways could each fill them with outgoing mail and wait for the other to receive it.
"""

import asyncio
import math
import threading
from collections.abc import Hashable

from msgspec import Struct

from x400milter.base.limits import MEGABYTE


class Allowance(Struct, frozen=True):
    slots: float = math.inf
    for_one_holder: float = math.inf  # a peer or an engine, which must not take them all
    octets: float = math.inf  # no slot is given once so many are held


LMTP_RECEIVING = Allowance(slots=2)  # in each worker
MILTER_DIVERTING = Allowance(slots=2)  # the others stay with the MTA, whose transport brings them
P1_RECEIVING = P1_SENDING = Allowance(slots=8, for_one_holder=3)
PMUL_UNWRAPPING = Allowance(slots=2)
PMUL_UNWRAPPING_SMALL = Allowance(slots=4)  # a few datagrams can inflate to a megabyte
SUBMITTING = Allowance(for_one_holder=2, octets=256 * MEGABYTE)  # from engines that send in pieces
DELIVERING = Allowance(for_one_holder=2, octets=128 * MEGABYTE)
WAITING_FOR_LOOKUPS = Allowance(slots=128, octets=256 * MEGABYTE)  # of any size


class Slot:
    def __init__(self, budget: MemoryBudget, size: int, holder: Hashable) -> None:
        self._budget, self.size, self.holder = budget, size, holder

    def release(self) -> None:
        """Releasing it again does nothing."""
        self._budget._release(self)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.release()


class MemoryBudget:
    """The slots of one stage. Threads may share it, as long as none of them waits in `take`."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._taken: set[Slot] = set()
        self._waiting: dict[Slot, asyncio.Event] = {}
        self._lock = threading.Lock()

    def has_room(self, holder: Hashable = None) -> bool:
        allowance, taken = self._allowance, self._taken
        return (
            len(taken) < allowance.slots
            and sum(slot.size for slot in taken) < allowance.octets
            and sum(slot.holder == holder for slot in taken) < allowance.for_one_holder
        )

    def add(self, size: int, holder: Hashable = None) -> Slot:
        """Count a message that is in memory already, whether or not there is room."""
        self._taken.add(slot := Slot(self, size, holder))
        return slot

    def try_take(self, size: int, holder: Hashable = None) -> Slot | None:
        with self._lock:
            return self.add(size, holder) if self.has_room(holder) else None

    async def take(self, size: int, holder: Hashable = None) -> Slot:
        """Wait for a slot. They are given in the order in which they were asked for."""
        if slot := self.try_take(size, holder):
            return slot
        slot = Slot(self, size, holder)
        granted = self._waiting[slot] = asyncio.Event()
        try:
            await granted.wait()
        except asyncio.CancelledError:
            slot.release()
            raise
        return slot

    def _release(self, slot: Slot) -> None:
        with self._lock:
            self._taken.discard(slot)
            self._waiting.pop(slot, None)
            while first := next((each for each in self._waiting if self.has_room(each.holder)), None):
                self._taken.add(first)
                self._waiting.pop(first).set()
