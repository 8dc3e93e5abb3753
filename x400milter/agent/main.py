"""Puts the agent together, and starts, reloads and stops it."""

import asyncio
import gc
import logging
import signal
import sys

from x400milter.agent.admin.queue_actions import act, by
from x400milter.agent.admin.resend import dismiss, resend
from x400milter.agent.channels.base import Channel
from x400milter.agent.channels.mail import MailChannel
from x400milter.agent.channels.p1.channel import P1Channel
from x400milter.agent.channels.pmul.channel import PmulChannel
from x400milter.agent.monitor.service import Monitor
from x400milter.agent.mta.router import Router
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.timers import Timers
from x400milter.agent.queue.open import open_store
from x400milter.base.errors import Error
from x400milter.config.load import load
from x400milter.config.reload import restart_warnings
from x400milter.config.root import Config
from x400milter.link.messages import Act, Dismiss, Done, Emcon, Message, OperatorRequest, Reached, Resend
from x400milter.runtime import logs, service
from x400milter.x400.p1 import apdu

log = logging.getLogger(__name__)

_STOP_SECONDS = 10.0
_SWITCH_SECONDS_WHILE_LOADING = 0.0002


def run(config: Config) -> None:
    service.run("agent", config, lambda stop: Agent(config).serve(stop))


def _load_beside_mail(config: Config) -> Router:
    """For a thread. Large files keep it busy for seconds."""
    # After each system call the event loop waits this long for the GIL, and a mail takes dozens of them.
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS_WHILE_LOADING)
    try:
        router = Router(config)
        gc.collect()  # goes through the new tables now, which halves the pause for freeing the old ones
        return router
    finally:
        sys.setswitchinterval(usual)


class Agent:
    def __init__(self, config: Config) -> None:
        self._started_with = config
        store = open_store(config)
        self._manager = manager = QueueManager(Router(config), store)
        self._timers = Timers(manager)
        self._pmul = PmulChannel(config, manager, store.pmul)
        self._mail = MailChannel(config, manager, self._operate)
        p1 = P1Channel(config, manager)
        manager.channels += [p1, self._pmul, self._mail]
        # In the order in which they start. Engines come last, so that they never meet half an agent.
        self._parts: list[Channel | Monitor] = [p1, self._pmul, Monitor(manager, manager.state), self._mail]

    async def serve(self, stop: asyncio.Event) -> None:
        apdu.compile_modules()
        try:
            await self._manager.start()
            await self._timers.start()
            for part in self._parts:
                await part.start()
            # A task that fails ends the agent, so that it is restarted rather than left half alive.
            async with asyncio.TaskGroup() as group:
                jobs = (self._timers.run(), self._reload_on_sighup(), *(part.run() for part in self._parts))
                tasks = [group.create_task(job) for job in jobs]
                await asyncio.sleep(0)
                log.info("ready")
                service.notify("READY=1")
                await stop.wait()
                service.notify("STOPPING=1")
                for task in tasks:
                    task.cancel()
        finally:
            self._manager.store.announce_stop()
            await asyncio.gather(*(part.stop() for part in self._parts))
            await self._manager.close(_STOP_SECONDS)
        log.info("stopped")

    async def _operate(self, request: OperatorRequest) -> Message:
        if isinstance(request, Emcon):
            await self._pmul.emcon(request.peers, request.silent)
            log.info("pmul: EMCON was set %s", by(request.operator))
            return Done()
        if isinstance(request, Reached):
            self._manager.hop_up(request.peer)
            return Done()
        if isinstance(request, Resend):
            return await resend(self._manager, request)
        if isinstance(request, Dismiss):
            return await dismiss(self._manager, request)
        return await act(self._manager, request) if isinstance(request, Act) else self._manager.state()

    async def _reload_on_sighup(self) -> None:
        asked = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)
        while await asked.wait():
            asked.clear()
            try:
                config = await asyncio.to_thread(load, self._started_with.path)
                warnings = restart_warnings("agent", self._started_with, config)
                self._adopt(config, await asyncio.to_thread(_load_beside_mail, config))
            except Error as error:
                log.error("the old configuration stays in force: %s", error)
                continue
            for warning in warnings:
                log.warning("%s", warning)
            for hop in list(self._manager.scheduler.hops):
                self._manager.scheduler.end_backoff(hop)  # the change may be the cure
            try:
                await self._timers.follow_peers()
            except Error as error:
                log.error("mail for peers that are gone keeps its route for now: %s", error)
            # The old router has cycles, and the collector would leave its tables for many reloads.
            gc.collect()
            log.info("reloaded %s", config.path)

    def _adopt(self, config: Config, router: Router) -> None:
        """All of the new configuration, or none."""
        old, config = self._manager.config, self._manager.router.peers.added_to(config)
        for number, part in enumerate(self._parts):
            try:
                part.reconfigure(config)
            except Error:
                for changed in self._parts[:number]:
                    changed.reconfigure(old)
                raise
        self._manager.reconfigure(router)
        logs.start("agent", config.log)
