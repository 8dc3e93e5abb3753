"""The channel to the engines: it answers their requests, and hands them what is for mail.

Each engine worker says how many deliveries it takes at a time, and repeats which ones it holds. It keeps an
outcome until we answer that it is committed. So a delivery outlives a restart of the agent, and one that a
lost engine held goes to another.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from x400milter.agent.channels.base import Channel, ChannelQueue, Incoming
from x400milter.agent.queue.model import MAIL, Lease, MailIds
from x400milter.base.errors import Error, LimitExceeded, Refused
from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.config.root import Config
from x400milter.link.messages import (
    AnyMessage,
    Deliver,
    Delivered,
    Done,
    Failed,
    Message,
    OperatorRequest,
    Ready,
    Resolve,
    Resolved,
    Submit,
    Submitted,
    Unreachable,
)
from x400milter.link.server import Caller, LinkServer
from x400milter.runtime.budget import DELIVERING, MemoryBudget, Slot
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)

Operator = Callable[[OperatorRequest], Awaitable[Message]]

# After a restart, engines need a moment to say which deliveries they still hold.
_GATHER_SECONDS = 0.5
_WATCH_SECONDS = 0.25
_IDLE_WATCH_SECONDS = 2.0
_RECONNECT_SECONDS = 15.0  # an engine on another host may be alive although its connection broke
_QUIET_SECONDS = 12.0  # two signs of life are missing, so it gets nothing more
_SILENT_SECONDS = 300.0
_STOP_SECONDS = 10.0
_RELAY_DOWN = "4.4.1"
_RELAY_FAILURES = 3  # in a row; fewer may be the doing of one message
_LONGEST_PAUSE = 5.0  # a try costs one conversion, and a relay that is back should not wait for mail


class _Engine:
    """One worker, as long as its connection lasts."""

    def __init__(self, caller: Caller, budget: MemoryBudget) -> None:
        self.caller = caller
        self.slots = 0
        self.holds: dict[int, Lease] = {}
        self.heard_at = self.reached_at = time.monotonic()
        self.relay_failures = 0
        self.paused_until = 0.0
        self._budget = budget
        self._memory: dict[int, Slot] = {}

    @property
    def relay_is_down(self) -> bool:
        return self.relay_failures >= _RELAY_FAILURES

    def has_room(self, now: float) -> bool:
        """While its relay is down it tries one message now and then, and the backlog stays untouched."""
        slots = min(self.slots, 1) if self.relay_is_down else self.slots
        return len(self.holds) < slots and self.paused_until <= now < self.heard_at + _QUIET_SECONDS

    @property
    def takes_large(self) -> bool:
        return self._budget.has_room(self.caller)

    def hold(self, lease: Lease) -> None:
        self.holds[lease.id] = lease
        if lease.size > MEMORY_SLOT_THRESHOLD:
            self._memory[lease.id] = self._budget.add(lease.size, self.caller)

    def give_up(self, transfer: int) -> Lease | None:
        if slot := self._memory.pop(transfer, None):
            slot.release()
        return self.holds.pop(transfer, None)


class MailChannel(Channel):
    """Commands use the same socket as the engines. Their requests go to `operator`."""

    def __init__(self, config: Config, queue: ChannelQueue, operator: Operator) -> None:
        self._config, self._queue, self._operator = config, queue, operator
        self._server = LinkServer(config, self._received)
        self._engines: dict[Caller, _Engine] = {}
        self._budget = MemoryBudget(DELIVERING)
        self._look = asyncio.Event()  # there may be mail, or room for it
        self._tasks = Tasks("a delivery")
        self._claiming = asyncio.Lock()  # so that what an engine says is acted on in order
        self._settling: set[int] = set()

    @property
    def engines(self) -> int:
        """The workers that take deliveries."""
        return sum(engine.slots > 0 for engine in self._engines.values())

    async def start(self) -> None:
        self._server.start()

    async def run(self) -> None:
        """Hand out deliveries. Requests and outcomes are served until `stop`."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch())
            if await self._queue.has_work(MAIL):
                await asyncio.sleep(_GATHER_SECONDS)
            while True:
                self._look.clear()
                if not await self._hand_out():
                    await self._look.wait()

    async def stop(self, seconds: float = _STOP_SECONDS) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._tasks or any(engine.holds for engine in self._engines.values()):
                    self._drop_lost_engines()
                    await asyncio.sleep(0.02)
        self._server.close()

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._server.reconfigure(config)

    def peers_changed(self, config: Config, complete: bool) -> None:
        self._config = config

    def wake(self, hop: str) -> None:
        if hop == MAIL:
            self._look.set()

    def _free_engines(self, size: int = 0) -> list[_Engine]:
        now, small = time.monotonic(), size <= MEMORY_SLOT_THRESHOLD
        return [e for e in self._engines.values() if e.has_room(now) and (small or e.takes_large)]

    async def _hand_out(self) -> bool:
        """Give an engine the next message that there is room for. False if there is none."""
        async with self._claiming:
            if not (free := self._free_engines()):
                return False
            largest = None if any(engine.takes_large for engine in free) else MEMORY_SLOT_THRESHOLD
            if not (lease := await self._queue.lease(MAIL, largest=largest)):
                return False
            if not (free := self._free_engines(lease.size)):  # it has gone meanwhile
                self._queue.release(lease)
                return False
            engine = min(free, key=lambda engine: len(engine.holds))
            engine.hold(lease)
        self._engines[engine.caller] = self._engines.pop(engine.caller)  # they take turns
        self._tasks.start(self._hand_over(engine, lease))
        return True

    async def _hand_over(self, engine: _Engine, lease: Lease) -> None:
        if lease.id not in engine.holds:
            return
        try:
            content = await self._queue.content(lease)
        except Refused as error:
            if engine.give_up(lease.id):
                await self._queue.failed(lease, error.failure)
            self._look.set()
            return
        if lease.id not in engine.holds:
            return
        peer = self._config.peer.get(lease.origin)
        request = Deliver(lease.queue_id, lease.form, peer.effective_profile if peer else DEFAULT_PROFILE)
        if not self._server.send(engine.caller, lease.id, request, [content]):
            engine.slots = 0
            engine.give_up(lease.id)
            self._queue.release(lease)

    def _received(self, caller: Caller, number: int, message: AnyMessage, contents: list[bytes]) -> None:
        if isinstance(message, Ready):
            self._tasks.start(self._ready(caller, message))
        elif not isinstance(message, Delivered):
            self._tasks.start(self._answer(caller, number, message, contents))
        elif number not in self._settling:
            self._tasks.start(self._delivered(caller, number, message))

    async def _answer(self, caller: Caller, number: int, request: AnyMessage, contents: list[bytes]) -> None:
        try:
            if isinstance(request, OperatorRequest) and caller.local:
                answer = await self._operator(request)
            else:
                answer = await self._serve(request, contents)
        except LimitExceeded as error:  # a mail just under a limit may be past it in X.400, and will stay so
            answer = Failed(error.failure)
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("a request failed unexpectedly")
            answer = Failed(try_later(f"the X.400 agent cannot do that now: {error}"))
        self._server.send(caller, number, answer)

    async def _serve(self, request: AnyMessage, contents: list[bytes]) -> Message:
        if isinstance(request, Submit):
            items = zip(request.items, contents, strict=True)
            messages = [Incoming(content, item.form, item.fingerprint) for item, content in items]
            mail_ids = MailIds(request.sender, request.message_id, request.mta_queue_id)
            return Submitted(tuple(await self._queue.admit(MAIL, *messages, mail_ids=mail_ids)))
        if isinstance(request, Resolve):
            answer = await self._queue.resolve(request.address)
            return Resolved(Unreachable(answer) if isinstance(answer, Failure) else answer)
        raise Error(f"{type(request).__name__} is not a request that an engine may make")

    async def _ready(self, caller: Caller, ready: Ready) -> None:
        async with self._claiming:
            engine = self._engines.setdefault(caller, _Engine(caller, self._budget))
            engine.slots, engine.heard_at = ready.slots, time.monotonic()
            for number in ready.working:
                if number not in engine.holds and (lease := await self._claim(number)):
                    engine.hold(lease)
        self._look.set()

    async def _claim(self, number: int, delivered: Delivered | None = None) -> Lease | None:
        """Take over a delivery: from the engine that holds it, or from before our restart."""
        for engine in self._engines.values():
            if lease := engine.give_up(number):
                return lease
        if not (lease := await self._queue.lease_by_id(number)):
            return None
        state, outcomes = lease.transfer.state, delivered.outcomes if delivered else {}
        # An engine that was given up may have delivered what another has deferred since.
        succeeded = any(p in outcomes and not outcomes[p].failure for p in lease.transfer.recipients)
        if (state == "ready" and lease.hop == MAIL) or (state == "waiting" and succeeded):
            return lease
        self._queue.release(lease)  # its outcome is committed already
        return None

    async def _delivered(self, caller: Caller, number: int, delivered: Delivered) -> None:
        async with self._claiming:
            if not (lease := await self._claim(number, delivered)):
                if not await self._queue.is_leased(number):  # or else the engine repeats it
                    self._server.send(caller, number, Done())
                return
            self._settling.add(number)
        if engine := self._engines.get(caller):
            self._note_relay(engine, delivered)
        await self._queue.settle(lease, delivered.outcomes, delivered.message_id)
        self._settling.discard(number)
        self._server.send(caller, number, Done())
        self._look.set()

    def _note_relay(self, engine: _Engine, delivered: Delivered) -> None:
        failures = [outcome.failure for outcome in delivered.outcomes.values()]
        down = next((failure for failure in failures if failure and failure.status == _RELAY_DOWN), None)
        if down and all(failures):
            engine.relay_failures += 1
        else:
            engine.relay_failures, engine.paused_until = 0, 0.0
        if engine.relay_is_down:
            delay = self._config.queue.retry_delay(engine.relay_failures - _RELAY_FAILURES + 1)
            engine.paused_until = time.monotonic() + min(delay, _LONGEST_PAUSE)
        # For the reports on what expires without ever being tried.
        all_down = all(each.relay_is_down for each in self._engines.values())
        self._queue.reset_backoff(MAIL, str(down) if down and all_down else "")

    async def _watch(self) -> None:
        """ZeroMQ tells a ROUTER that a connection has gone only when it sends."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._drop_lost_engines()
            if self._free_engines():  # its pause may have ended
                self._look.set()

    def _drop_lost_engines(self) -> None:
        now = time.monotonic()
        for caller, engine in list(self._engines.items()):
            if now < engine.heard_at + _SILENT_SECONDS:
                if not engine.holds and now < engine.reached_at + _IDLE_WATCH_SECONDS:
                    continue
                if self._server.send(caller, 0, Done()):
                    engine.reached_at = now
                    continue
                engine.slots = 0
                if not caller.local and now < engine.reached_at + _RECONNECT_SECONDS:
                    continue
            del self._engines[caller]
            if engine.holds:
                log.warning("an engine has gone with %d deliveries; they are tried again", len(engine.holds))
            for lease in list(engine.holds.values()):
                engine.give_up(lease.id)  # a hand-over may still be reading it
                self._queue.release(lease)
