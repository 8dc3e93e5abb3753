"""Serves the engines: answers their requests, and hands them what is for mail."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from x400milter.agent.channels.base import Lease
from x400milter.agent.mta.router import MAIL
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.scheduler import retry_delay
from x400milter.base.errors import Error, LimitExceeded, Refused
from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import MEGABYTE, MEMORY_SLOT_THRESHOLD
from x400milter.base.profile import DEFAULT_PROFILE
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

log = logging.getLogger(__name__)

# After a restart, engines need a moment to say which deliveries they still hold.
_GATHER_SECONDS = 0.5
_WATCH_SECONDS = 0.25
_IDLE_WATCH_SECONDS = 2.0
_RECONNECT_SECONDS = 15.0  # an engine on another host may be alive although its connection broke
_QUIET_SECONDS = 12.0  # two signs of life are missing, so it gets nothing more
_SILENT_SECONDS = 300.0
_RELAY_DOWN = "4.4.1"
_RELAY_FAILURES = 3  # in a row; fewer may be the doing of one message
_LONGEST_PAUSE = 5.0  # a try costs one conversion, and a relay that is back should not wait for mail
_BULKY_BYTES_IN_ALL = 128 * MEGABYTE  # the message that passes this mark is the last
_BULKY_FOR_ONE_ENGINE = 2


class _Engine:
    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self.slots = 0
        self.holds: dict[int, Lease] = {}
        self.heard_at = self.reached_at = time.monotonic()
        self.relay_failures = 0
        self.paused_until = 0.0

    @property
    def relay_is_down(self) -> bool:
        return self.relay_failures >= _RELAY_FAILURES

    @property
    def bulky_sizes(self) -> list[int]:
        return [lease.size for lease in self.holds.values() if lease.size > MEMORY_SLOT_THRESHOLD]

    def has_room(self, now: float) -> bool:
        """While its relay is down it tries one message now and then, and the backlog stays untouched."""
        slots = min(self.slots, 1) if self.relay_is_down else self.slots
        return len(self.holds) < slots and self.paused_until <= now < self.heard_at + _QUIET_SECONDS


class MailChannel:
    def __init__(
        self, custody: QueueManager, operator: Callable[[OperatorRequest], Awaitable[Message]]
    ) -> None:
        self._operator = operator
        self._custody = custody
        self._scheduler = custody.scheduler
        self.server = LinkServer(custody.planner.config, self._received)
        self._engines: dict[Caller, _Engine] = {}
        self._room = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._settling: set[int] = set()

    async def run(self) -> None:
        """Hand out deliveries until cancelled. Requests and outcomes are served until `close`."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch())
            if self._scheduler.has_work(MAIL):
                await asyncio.sleep(_GATHER_SECONDS)
            while True:
                await self._scheduler.wait(MAIL)
                await self._hand_out()

    async def _hand_out(self) -> None:
        """Give an engine the next message that there is room for, or wait for a change."""
        self._room.clear()
        if not (free := self._free_engines()):
            await self._room.wait()
            return
        roomy = self._with_room_for_bulk(free)
        if leg := self._scheduler.take(MAIL, None if roomy else MEMORY_SLOT_THRESHOLD):
            lease = self._custody.transfer(leg)
            engine = min(
                roomy if lease.size > MEMORY_SLOT_THRESHOLD else free, key=lambda engine: len(engine.holds)
            )
            engine.holds[lease.id] = lease
            self._engines[engine.caller] = self._engines.pop(engine.caller)  # they take turns
            self._spawn(self._hand_over(engine, lease))
        elif not roomy:
            await self._room_or_more_mail()

    async def _room_or_more_mail(self) -> None:
        more_mail = self._scheduler.hops[MAIL].changed
        more_mail.clear()
        waits = [asyncio.create_task(event.wait()) for event in (self._room, more_mail)]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()

    async def close(self, seconds: float) -> None:
        self._custody.database.announce_stop()
        deadline = time.monotonic() + seconds
        while (self._tasks or self._held()) and time.monotonic() < deadline:
            self._drop_lost_engines()
            await asyncio.sleep(0.02)
        self.server.close()

    @property
    def count(self) -> int:
        return sum(engine.slots > 0 for engine in self._engines.values())

    def _held(self) -> list[Lease]:
        return [lease for engine in self._engines.values() for lease in engine.holds.values()]

    def _free_engines(self) -> list[_Engine]:
        now = time.monotonic()
        return [engine for engine in self._engines.values() if engine.has_room(now)]

    def _with_room_for_bulk(self, free: list[_Engine]) -> list[_Engine]:
        if sum(sum(engine.bulky_sizes) for engine in self._engines.values()) >= _BULKY_BYTES_IN_ALL:
            return []
        return [engine for engine in free if len(engine.bulky_sizes) < _BULKY_FOR_ONE_ENGINE]

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a delivery failed unexpectedly", exc_info=error)

    def _received(self, caller: Caller, number: int, message: AnyMessage, contents: list[bytes]) -> None:
        if isinstance(message, Ready):
            self._ready(caller, message)
        elif isinstance(message, Delivered):
            self._delivered(caller, number, message)
        else:
            self._spawn(self._answer(caller, number, message, contents))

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
        self.server.send(caller, number, answer)

    async def _serve(self, request: AnyMessage, contents: list[bytes]) -> Message:
        if isinstance(request, Submit):
            return Submitted(tuple(await self._custody.submit(request, contents)))
        if isinstance(request, Resolve):
            router = self._custody.planner.router
            answer = await router.run(lambda: router.resolve(request.address))
            return Resolved(Unreachable(answer) if isinstance(answer, Failure) else answer)
        raise Error(f"{type(request).__name__} is not a request that an engine may make")

    def _ready(self, caller: Caller, ready: Ready) -> None:
        engine = self._engines.setdefault(caller, _Engine(caller))
        engine.slots, engine.heard_at = ready.slots, time.monotonic()
        for number in ready.working:
            if number not in engine.holds and (lease := self._claim(number)):
                engine.holds[number] = lease
        self._room.set()

    def _claim(self, number: int) -> Lease | None:
        """Take over a delivery: from the engine that holds it, or from before our restart."""
        for engine in self._engines.values():
            if lease := engine.holds.pop(number, None):
                return lease
        leg = self._scheduler.reserve(number)
        if leg and (leg.hop != MAIL or leg.state != "ready"):  # its outcome is committed already
            self._scheduler.release(number)
            return None
        return self._custody.transfer(leg) if leg else None

    def _delivered(self, caller: Caller, number: int, delivered: Delivered) -> None:
        if number in self._settling:
            return
        if not self._claim(number) and not self._claim_late(number, delivered):
            if number not in self._scheduler.reserved:  # or else the engine repeats it
                self.server.send(caller, number, Done())
            return
        if engine := self._engines.get(caller):
            self._note_relay(engine, delivered)
        self._settling.add(number)
        self._spawn(self._settle(caller, number, delivered))

    def _claim_late(self, number: int, delivered: Delivered) -> bool:
        """An engine that was given up may have delivered what another has deferred since."""
        if not (leg := self._scheduler.reserve(number)):
            return False
        outcomes = [delivered.outcomes.get(position) for position in leg.recipients]
        if leg.state == "waiting" and any(outcome and not outcome.failure for outcome in outcomes):
            return True
        self._scheduler.release(number)
        return False

    def _note_relay(self, engine: _Engine, delivered: Delivered) -> None:
        failures = [outcome.failure for outcome in delivered.outcomes.values()]
        down = next((failure for failure in failures if failure and failure.status == _RELAY_DOWN), None)
        if down and all(failures):
            engine.relay_failures += 1
        else:
            engine.relay_failures, engine.paused_until = 0, 0.0
        if engine.relay_is_down:
            delay = retry_delay(self._scheduler.settings, engine.relay_failures - _RELAY_FAILURES + 1)
            engine.paused_until = time.monotonic() + min(delay, _LONGEST_PAUSE)
        # For the reports on what expires without ever being tried.
        all_down = all(each.relay_is_down for each in self._engines.values())
        self._scheduler.hops[MAIL].last_error = str(down) if down and all_down else ""

    async def _settle(self, caller: Caller, number: int, delivered: Delivered) -> None:
        await self._custody.settle(self._scheduler.reserved[number], delivered.outcomes, delivered.message_id)
        self._settling.discard(number)
        self.server.send(caller, number, Done())
        self._room.set()

    async def _hand_over(self, engine: _Engine, lease: Lease) -> None:
        if lease.id not in engine.holds:
            return
        try:
            message = self._scheduler.reserved[lease.id].message
            origin = self._custody.parcels.stored(message).origin
            content = await self._custody.content(lease)
        except (Refused, sqlite3.Error) as error:
            if engine.holds.pop(lease.id, None):
                unread = try_later(f"the queue cannot be read: {error}")
                await self._custody.failed(lease, error.failure if isinstance(error, Refused) else unread)
            self._room.set()
            return
        if lease.id not in engine.holds:
            return
        peer = self._custody.planner.config.peer.get(origin)
        request = Deliver(lease.queue_id, lease.form, peer.effective_profile if peer else DEFAULT_PROFILE)
        if not self.server.send(engine.caller, lease.id, request, [content]):
            engine.slots = 0
            self._custody.put_back(engine.holds.pop(lease.id))

    async def _watch(self) -> None:
        """ZeroMQ tells a ROUTER that a connection has gone only when it sends."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._drop_lost_engines()
            if self._free_engines():  # its pause may have ended
                self._room.set()

    def _drop_lost_engines(self) -> None:
        now = time.monotonic()
        for caller, engine in list(self._engines.items()):
            if now < engine.heard_at + _SILENT_SECONDS:
                if not engine.holds and now < engine.reached_at + _IDLE_WATCH_SECONDS:
                    continue
                if self.server.send(caller, 0, Done()):
                    engine.reached_at = now
                    continue
                engine.slots = 0
                if not caller.local and now < engine.reached_at + _RECONNECT_SECONDS:
                    continue
            del self._engines[caller]
            if engine.holds:
                log.warning("an engine has gone with %d deliveries; they are tried again", len(engine.holds))
            while engine.holds:  # emptied, since a hand-over may still be reading one
                self._custody.put_back(engine.holds.popitem()[1])
            self._room.set()
