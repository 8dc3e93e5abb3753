"""Hands deliveries to the engines' workers, and commits their outcomes.

Each worker says how many deliveries it takes at a time, and repeats which ones it holds. It keeps an outcome
until we answer that it is committed. So a delivery outlives a restart of the agent, and one that a lost
worker held goes to another. A lease is always in one worker's `holds` or in `_settling`, and is never
dropped because the queue is away.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from msgspec.structs import replace

from x400milter.agent.channels.base import Channel, ChannelQueue
from x400milter.agent.channels.mail import losses
from x400milter.agent.channels.mail.relay import RelayState
from x400milter.agent.channels.mail.requests import Operator, Requests
from x400milter.agent.channels.mail.worker import Delivery, Worker
from x400milter.agent.channels.unavailable import QueuePause
from x400milter.agent.queue.model import MAIL, Lease
from x400milter.base.errors import Error, Refused, Unavailable
from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.config.root import Config
from x400milter.link.messages import (
    PIECES,
    AnyMessage,
    Deliver,
    Delivered,
    Done,
    Ready,
    RelayIsBack,
)
from x400milter.link.server import Caller, LinkServer
from x400milter.runtime.budget import DELIVERING, MemoryBudget
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)

# After a restart, engines need a moment to say which deliveries they still hold.
_GATHER_SECONDS = 0.5
_WATCH_SECONDS = 0.25
_IDLE_WATCH_SECONDS = 2.0
_RECONNECT_SECONDS = 15.0  # an engine on another host may be alive although its connection broke
_SILENT_SECONDS = 300.0
_STOP_SECONDS = 10.0
_QUEUE_RETRY_SECONDS = 1.0
_EMPTYING_SECONDS = 5.0  # for each attempt so far: how long a suspect may keep other mail from a busy worker
_LINK_BROKE = try_later("the link to the engine broke before the whole message had crossed it", "4.4.2")


class MailChannel(Channel):
    def __init__(self, config: Config, queue: ChannelQueue, operator: Operator) -> None:
        self._config, self._queue = config, queue
        self._server = LinkServer(config, self._received)
        self._requests = Requests(config, queue, self._server, operator)
        self._workers: dict[Caller, Worker] = {}
        self._budget = MemoryBudget(DELIVERING)
        self._look = asyncio.Event()  # there may be mail, or room for it
        self._tasks = Tasks("a delivery")
        self._claiming = asyncio.Lock()  # so that nothing is handed out while its outcome is being looked up
        self._settling: set[int] = set()
        self._unasked: dict[tuple[Caller, int], Delivered] = {}  # outcomes for which we have no lease yet
        self._relay = RelayState(queue)
        self._pause = QueuePause("the delivery of mail")
        self._stopping = False

    @property
    def engines(self) -> int:
        """The workers that take deliveries, and give signs of life."""
        now = time.monotonic()
        return sum(worker.is_working(now) for worker in self._workers.values())

    def problem(self) -> str:
        if not self.engines and any(worker.slots for worker in self._workers.values()):
            return "every engine worker has stopped answering"
        return ""

    async def start(self) -> None:
        self._server.start()

    async def run(self) -> None:
        """Hand out deliveries. Requests and outcomes are served until `stop`."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch())
            tasks.create_task(self._relay.check(self._server, self._workers.values()))
            if await self._pause.retry(partial(self._queue.has_work, MAIL)):
                await asyncio.sleep(_GATHER_SECONDS)
            while True:
                self._look.clear()
                if not await self._pause.retry(self._hand_out):
                    await self._look.wait()

    async def stop(self, seconds: float = _STOP_SECONDS) -> None:
        self._stopping = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._tasks or any(worker.holds for worker in self._workers.values()):
                    self._drop_lost_workers()
                    await asyncio.sleep(0.02)
        self._server.close()
        await self._tasks.finish(0)
        for worker in list(self._workers.values()):
            self._drop(worker)

    def reconfigure(self, config: Config) -> None:
        self._config = self._requests.config = config
        self._server.reconfigure(config)
        for worker in [each for each in self._workers.values() if not self._server.allows(each.caller)]:
            self._drop(worker)

    def peers_changed(self, config: Config, complete: bool) -> None:
        self._config = config

    def wake(self, hop: str) -> None:
        if hop == MAIL:
            self._look.set()

    def _free_workers(self, size: int = 0) -> list[Worker]:
        """None while commits lag, as on a full disk: what is not committed would go again after a crash."""
        now, small, workers = time.monotonic(), size <= MEMORY_SLOT_THRESHOLD, self._workers.values()
        if len(self._settling) > sum(worker.slots for worker in workers):
            return []
        return [worker for worker in workers if worker.has_room(now) and (small or worker.takes_large)]

    async def _hand_out(self) -> bool:
        """Give a worker the next message that there is room for. False if there is none."""
        async with self._claiming:
            await self._claim_what_workers_hold()
            if not (free := self._free_workers()):
                return False
            largest = None if any(worker.takes_large for worker in free) else MEMORY_SLOT_THRESHOLD
            if not (lease := await self._queue.lease(MAIL, largest=largest)):
                return False
            for caller, number in self._unasked:
                if number == lease.id:  # it has been delivered already
                    self._commit_outcomes(caller, lease, self._unasked.pop((caller, number)))
                    return True
            # Either may have changed while we waited for the lease.
            free = self._free_workers(lease.size)
            if not free or any(lease.id in worker.unclaimed for worker in self._workers.values()):
                self._queue.release(lease)
                return False
            worker = min(free, key=lambda worker: len(worker.holds))
            delivery = worker.hold(lease)
            delivery.alone = losses.is_suspect(lease)
        self._workers[worker.caller] = self._workers.pop(worker.caller)  # they take turns
        self._tasks.start(self._hand_over(worker, delivery))
        return True

    async def _hand_over(self, worker: Worker, delivery: Delivery) -> None:
        lease = delivery.lease
        try:
            if delivery.alone:
                await _wait_until_alone(worker, lease)
            if not worker.has(delivery):
                return
            content = await self._queue.content(lease)
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("%s: cannot be prepared for delivery", lease.queue_id)
            if worker.has(delivery):
                failure = error.failure if isinstance(error, Refused) else try_later(str(error))
                self._fail(worker.give_up(lease.id), failure)
            return
        if not worker.has(delivery) or delivery.sent:
            return
        peer = self._config.peer.get(lease.origin)
        request = Deliver(lease.queue_id, lease.form, peer.effective_profile if peer else DEFAULT_PROFILE)
        contents = [content]
        if PIECES in worker.ready.features and worker.pieces.are_needed_for(contents):
            delivery.offer = worker.pieces.offer(contents)
            request, contents = replace(request, in_pieces=delivery.offer.label), []
        delivery.sent = self._server.send(worker.caller, lease.id, request, contents)
        if not delivery.sent:
            worker.connected = False
            self._queue.release(worker.give_up(lease.id))

    def _received(self, caller: Caller, number: int, message: AnyMessage, contents: list[bytes]) -> None:
        if worker := self._workers.get(caller):
            worker.heard_at = time.monotonic()
        if isinstance(message, Ready):
            self._ready(caller, message)
        elif isinstance(message, RelayIsBack):
            self._relay.answered(worker)
        elif not isinstance(message, Delivered):
            self._tasks.start(self._requests.answer(caller, number, message, contents))
        elif worker and number in worker.holds:
            self._commit_outcomes(caller, worker.give_up(number), message)
        elif number not in self._settling and (caller, number) not in self._unasked:
            self._unasked[caller, number] = message
            self._tasks.start(self._delivered_unasked(caller, number, message))

    def _ready(self, caller: Caller, ready: Ready) -> None:
        if not (worker := self._workers.get(caller)):
            worker = self._workers[caller] = Worker(caller, self._server.pieces(caller), self._budget)
            for earlier in list(self._workers.values()):
                if ready.worker and earlier.ready.worker == ready.worker:  # only its connection was lost
                    for number in earlier.holds.keys() & ready.working:
                        worker.hold(earlier.give_up(number))
                    self._drop(earlier)
        worker.ready, worker.connected = ready, True
        worker.unclaimed = set(ready.working) - worker.holds.keys() - self._settling
        for number in worker.holds.keys() & ready.working:
            worker.holds[number].sent = True
            worker.withdraw_offer(number)
        self._look.set()

    async def _claim_what_workers_hold(self) -> None:
        while worker := next((each for each in self._workers.values() if each.unclaimed), None):
            number = min(worker.unclaimed)
            lease = await self._claim(number)
            if lease and self._workers.get(worker.caller) is worker:
                worker.hold(lease).sent = True
            elif lease:
                self._queue.release(lease)
            worker.unclaimed.discard(number)

    async def _claim(self, number: int, delivered: Delivered | None = None) -> Lease | None:
        """Take over a delivery: from the worker that holds it, or from before our restart."""
        for worker in self._workers.values():
            if number in worker.holds:
                return worker.give_up(number)
        if not (lease := await self._queue.lease_by_id(number)):
            return None
        state, outcomes = lease.transfer.state, delivered.outcomes if delivered else {}
        # A worker that was given up may be alive, and may have delivered what has been deferred since.
        succeeded = any(p in outcomes and not outcomes[p].failure for p in lease.transfer.recipients)
        if state == "ready" and lease.hop == MAIL:
            return lease
        if state == "waiting" and (succeeded or losses.is_suspect(lease)):
            return lease
        self._queue.release(lease)  # its outcome is committed already
        return None

    async def _delivered_unasked(self, caller: Caller, number: int, delivered: Delivered) -> None:
        """The worker repeats its outcome until we answer. But it may die first, so we keep trying."""
        try:
            while (caller, number) in self._unasked:
                with contextlib.suppress(Unavailable):
                    if await self._take_outcome(caller, number, delivered):
                        return
                if self._stopping:
                    return
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            self._unasked.pop((caller, number), None)

    async def _take_outcome(self, caller: Caller, number: int, delivered: Delivered) -> bool:
        """False if the transfer is leased, perhaps still to the agent that we were before a restart."""
        async with self._claiming:
            taken = True
            if lease := await self._claim(number, delivered):
                self._commit_outcomes(caller, lease, delivered)
            elif taken := not await self._queue.is_leased(number):
                self._server.send(caller, number, Done())
            if worker := self._workers.get(caller):
                worker.unclaimed.discard(number)
            return taken

    def _commit_outcomes(self, caller: Caller, lease: Lease, delivered: Delivered) -> None:
        async def commit() -> None:
            await self._queue.settle(lease, delivered.outcomes, delivered)
            self._server.send(caller, lease.id, Done())

        self._settle(lease, commit)
        self._relay.note(self._workers.get(caller), delivered, self._config.queue)

    def _fail(self, lease: Lease, failure: Failure) -> None:
        self._settle(lease, partial(self._queue.failed, lease, failure))

    def _settle(self, lease: Lease, commit: Callable[[], Awaitable[None]]) -> None:
        """End a lease with `commit`, however long the queue is away."""

        async def settle() -> None:
            try:
                await self._pause.retry(commit)
            except Exception:
                log.exception("%s: its outcome cannot be recorded", lease.queue_id)
                await asyncio.sleep(_QUEUE_RETRY_SECONDS)
                self._queue.release(lease)
            finally:
                self._settling.discard(lease.id)
                self._look.set()

        self._settling.add(lease.id)
        self._tasks.start(settle())

    async def _watch(self) -> None:
        while True:
            due = time.monotonic() + _WATCH_SECONDS
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            if (late := now - due) > _IDLE_WATCH_SECONDS:  # we were frozen, so the silence was not theirs
                for worker in self._workers.values():
                    worker.heard_at = min(worker.heard_at + late, now)
            self._drop_lost_workers()
            if self._free_workers():  # a pause may have ended, or the disk may have room again
                self._look.set()

    def _drop_lost_workers(self) -> None:
        now = time.monotonic()
        for worker in list(self._workers.values()):
            if self._is_lost(worker, now):
                self._drop(worker, died=not (worker.stopping or self._stopping))
            for number in worker.stalled(now):
                self._fail(worker.give_up(number), _LINK_BROKE)

    def _is_lost(self, worker: Worker, now: float) -> bool:
        if now >= worker.heard_at + _SILENT_SECONDS:
            return True
        if not worker.holds and now < worker.reached_at + _IDLE_WATCH_SECONDS:
            return False
        worker.connected = self._server.reaches(worker.caller)
        if worker.connected:
            worker.reached_at = now
            return False
        return worker.caller.local or now >= worker.reached_at + _RECONNECT_SECONDS

    def _drop(self, worker: Worker, died: bool = False) -> None:
        del self._workers[worker.caller]
        sent = sum(delivery.sent for delivery in worker.holds.values())
        if sent and not self._stopping:
            log.warning("an engine was lost during %d deliveries; they will be tried again", sent)
        for delivery in list(worker.holds.values()):
            cut_off = delivery.crossing and not worker.caller.local  # more likely the network's doing
            lease = worker.give_up(delivery.lease.id)
            if not (died and delivery.sent):
                self._queue.release(lease)
            elif cut_off:
                self._fail(lease, _LINK_BROKE)
            else:
                self._settle(lease, partial(losses.count_death, self._queue, lease, alone=sent == 1))


async def _wait_until_alone(worker: Worker, lease: Lease) -> None:
    """Raises Refused if the worker's other deliveries take too long."""
    try:
        async with asyncio.timeout(_EMPTYING_SECONDS * max(lease.transfer.attempts, 1)):
            await worker.emptied.wait()
    except TimeoutError:
        raise Refused(losses.still_suspect(lease)) from None
