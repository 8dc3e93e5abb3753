"""One process that converts mail, in both directions."""

import asyncio
import socket

from x400milter.config.root import Config
from x400milter.engine.delivery import Delivery
from x400milter.engine.lmtp.server import LmtpServer
from x400milter.engine.smtp.relay import Relay
from x400milter.engine.submission import Submission
from x400milter.link.client import AgentLink
from x400milter.mixer.context import MixerContext
from x400milter.runtime import service

STOP_SECONDS = 20
_DELIVERIES_AT_ONCE = 8


def run_worker(config: Config, context: MixerContext, listener: socket.socket) -> None:
    async def work(stop: asyncio.Event) -> None:
        relay = Relay(config.mail, config.gateway.domain, config.limits)
        async with AgentLink(config) as link, asyncio.TaskGroup() as tasks:
            server = LmtpServer(config.gateway.domain, Submission(context, link), config.limits)
            submission = tasks.create_task(server.serve(listener, stop))
            deliveries = tasks.create_task(
                link.serve(Delivery(config, context, relay).deliver, _DELIVERIES_AT_ONCE)
            )
            await stop.wait()
            deliveries.cancel()
            await asyncio.gather(link.drain(STOP_SECONDS), asyncio.wait([submission], timeout=STOP_SECONDS))
            submission.cancel()
        relay.close()

    service.run("engine", config, work)
