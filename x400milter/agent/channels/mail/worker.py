"""What the agent knows of one engine worker, as long as its connection lasts."""

import asyncio
import time

from x400milter.agent.queue.model import Lease
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.link.messages import Ready
from x400milter.link.pieces import STALLED_SECONDS, Offer, Pieces
from x400milter.link.server import Caller
from x400milter.runtime.budget import MemoryBudget, Slot

QUIET_SECONDS = 12.0  # two signs of life are missing
RELAY_FAILURES = 3  # in a row before it pauses; fewer may be the doing of one message


class Delivery:
    """A leased transfer that is one worker's."""

    def __init__(self, lease: Lease, memory: Slot | None) -> None:
        self.lease, self.memory = lease, memory
        self.sent = False
        self.alone = False  # it gets the worker to itself
        self.offer: Offer | None = None  # until the worker says that it has the content

    @property
    def crossing(self) -> bool:
        """Whether some of its pieces are still to be fetched."""
        return bool(self.offer and self.offer.left)


class Worker:
    def __init__(self, caller: Caller, pieces: Pieces, budget: MemoryBudget) -> None:
        self.caller, self.pieces = caller, pieces
        self.ready = Ready(0)  # the last that it sent
        self.holds: dict[int, Delivery] = {}
        self.unclaimed: set[int] = set()  # it says that it holds these, and we have no lease for it yet
        self.emptied = asyncio.Event()  # it holds one delivery at most
        self.connected = True
        self.heard_at = self.reached_at = time.monotonic()
        self.relay_failures = 0
        self.paused_until = 0.0
        self._budget = budget

    @property
    def slots(self) -> int:
        return self.ready.slots if self.connected else 0

    @property
    def stopping(self) -> bool:
        return not self.ready.slots

    @property
    def relay_is_down(self) -> bool:
        return self.relay_failures >= RELAY_FAILURES

    @property
    def takes_large(self) -> bool:
        return self._budget.has_room(self.caller)

    def is_working(self, now: float) -> bool:
        return self.slots > 0 and now < self.heard_at + QUIET_SECONDS

    def has_room(self, now: float) -> bool:
        """While its relay is down it tries one message now and then, and the backlog stays untouched."""
        single = self.relay_is_down or any(delivery.alone for delivery in self.holds.values())
        room = len(self.holds) < (1 if single else self.slots)
        return room and self.paused_until <= now and self.is_working(now)

    def pause(self, seconds: float) -> None:
        self.paused_until = time.monotonic() + seconds

    def resume(self) -> None:
        self.relay_failures, self.paused_until = 0, 0.0

    def hold(self, lease: Lease) -> Delivery:
        memory = self._budget.add(lease.size, self.caller) if lease.size > MEMORY_SLOT_THRESHOLD else None
        delivery = self.holds[lease.id] = Delivery(lease, memory)
        if len(self.holds) > 1:
            self.emptied.clear()
        else:
            self.emptied.set()
        return delivery

    def has(self, delivery: Delivery) -> bool:
        return self.holds.get(delivery.lease.id) is delivery

    def withdraw_offer(self, transfer: int) -> None:
        if (delivery := self.holds.get(transfer)) and delivery.offer:
            self.pieces.withdraw(delivery.offer)
            delivery.offer = None

    def give_up(self, transfer: int) -> Lease:
        self.withdraw_offer(transfer)
        delivery = self.holds.pop(transfer)
        if delivery.memory:
            delivery.memory.release()
        if len(self.holds) <= 1:
            self.emptied.set()
        return delivery.lease

    def stalled(self, now: float) -> list[int]:
        """The deliveries that it has stopped fetching."""
        return [
            number
            for number, each in self.holds.items()
            if each.offer and now > self.pieces.progress_at(each.offer) + STALLED_SECONDS
        ]
