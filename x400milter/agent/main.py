"""Starts, reloads and stops the agent."""

import asyncio
import logging
import signal

from x400milter.agent.admin.queue_actions import act
from x400milter.agent.channels.base import Channel
from x400milter.agent.channels.mail import MailChannel
from x400milter.agent.channels.p1.channel import P1Channel
from x400milter.agent.channels.pmul.channel import PmulChannel
from x400milter.agent.monitor.service import Monitor
from x400milter.agent.mta.router import Router
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.qmgr.timers import Timers
from x400milter.agent.queue.database import Database
from x400milter.base.errors import Error
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.link.messages import Act, Contact, Done, Emcon, Message, OperatorRequest, State
from x400milter.runtime import logs, service
from x400milter.x400.p1 import apdu as p1

log = logging.getLogger(__name__)

_STOP_SECONDS = 10.0


def run(config: Config) -> None:
    service.run("agent", config, lambda stop: Agent(config).serve(stop))


class Agent:
    def __init__(self, config: Config) -> None:
        self._first = config
        self._custody = QueueManager(config, Database(service.state_dir(config)))
        self._housekeeping = Timers(self._custody)
        self._engines = MailChannel(self._custody, self._operate)
        self._p1 = P1Channel(config, self._custody)
        self._custody.planner.peers.on_change = self._p1.peers_changed
        self._pmul = PmulChannel(config, self._custody)
        self._channels: list[Channel] = [
            self._p1,
            self._pmul,
            Monitor(self._custody, self.state),
        ]

    async def serve(self, stop: asyncio.Event) -> None:
        p1.compile_modules()
        try:
            await self._housekeeping.drop_lost_hops()
            for channel in self._channels:
                await channel.start()
            self._engines.server.start()
            # A task that fails ends the agent, so that it is restarted rather than left half alive.
            async with asyncio.TaskGroup() as group:
                jobs = (
                    self._housekeeping.run(),
                    self._engines.run(),
                    self._pmul.run(),
                    self._reload_on_sighup(),
                )
                tasks = [group.create_task(job) for job in jobs]
                await asyncio.sleep(0)
                log.info("ready")
                service.notify("READY=1")
                await stop.wait()
                service.notify("STOPPING=1")
                for task in tasks:
                    task.cancel()
        finally:
            await asyncio.gather(*(c.stop() for c in self._channels), self._engines.close(_STOP_SECONDS))
            await self._custody.close(_STOP_SECONDS)
        log.info("stopped")

    def state(self) -> State:
        hops = {
            name: Contact(hop.failures, hop.retry_at, hop.last_error, hop.last_contact)
            for name, hop in self._custody.scheduler.hops.items()
        }
        return State(hops, self._engines.count, self._custody.database.fault)

    async def _operate(self, request: OperatorRequest) -> Message:
        if isinstance(request, Emcon):
            await self._pmul.emcon(request.peers, request.silent)
            return Done()
        return await act(self._custody, request) if isinstance(request, Act) else self.state()

    async def _reload_on_sighup(self) -> None:
        asked = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)
        while await asked.wait():
            asked.clear()
            try:
                config = await asyncio.to_thread(load, self._first.path)
                self._adopt(config, await asyncio.to_thread(Router, config))
            except Error as error:
                log.error("the old configuration stays in force: %s", error)
                continue
            for hop in list(self._custody.scheduler.hops):
                self._custody.scheduler.end_backoff(hop)  # the change may be the cure
            try:
                await self._housekeeping.drop_lost_hops()
            except Error as error:
                log.error("mail for peers that are gone keeps its route until the next reload: %s", error)
            log.info("reloaded %s", config.path)

    def _adopt(self, config: Config, router: Router) -> None:
        """All of the new configuration, or none."""
        old, config = self._custody.planner.config, self._custody.planner.peers.added_to(config)
        for number, channel in enumerate(self._channels):
            try:
                channel.reconfigure(config)
            except Error:
                for changed in self._channels[:number]:
                    changed.reconfigure(old)
                raise
        self._custody.reconfigure(config, router)
        self._engines.server.reconfigure(config)
        logs.start("agent", config.log)
        for section, key in (("gateway", "state_dir"), ("link", "listen"), ("link", "key_file")):
            if getattr(getattr(config, section), key) != getattr(getattr(self._first, section), key):
                log.warning("the new %s.%s needs a restart", section, key)
