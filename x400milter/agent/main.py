"""Starts and stops the agent."""

import asyncio
import logging
from functools import partial

from x400milter import service
from x400milter.agent.custody import Custody
from x400milter.agent.database import Database
from x400milter.agent.engines import Engines
from x400milter.agent.housekeeping import Housekeeping
from x400milter.agent.p1.channel import P1Channel
from x400milter.config.root import Config

log = logging.getLogger(__name__)

_STOP_SECONDS = 10.0


def run(config: Config) -> None:
    service.run("agent", config, partial(serve, config))


async def serve(config: Config, stop: asyncio.Event) -> None:
    custody = Custody(config, Database(service.state_dir(config)))
    housekeeping = Housekeeping(custody)
    engines = Engines(custody)
    p1 = P1Channel(config, custody)
    try:
        await housekeeping.drop_lost_hops()
        await p1.start()
        engines.server.start()
        log.info("ready")
        service.notify("READY=1")
        # A task that fails ends the agent, so that it is restarted rather than left half alive.
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(housekeeping.run()), group.create_task(engines.run())]
            await stop.wait()
            for task in tasks:
                task.cancel()
    finally:
        await asyncio.gather(p1.stop(), engines.close(_STOP_SECONDS))
        await custody.close(_STOP_SECONDS)
    log.info("stopped")
