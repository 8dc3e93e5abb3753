"""One process that converts mail, in both directions."""

import asyncio
import signal

from x400milter.config.root import Config
from x400milter.engine.delivery import DeliveryToMail
from x400milter.engine.lmtp.entrance import Entrance
from x400milter.engine.lmtp.server import LmtpServer
from x400milter.engine.smtp.relay import Relay
from x400milter.engine.submission import Submission
from x400milter.link.client import AgentLink
from x400milter.mixer.context import MixerContext
from x400milter.runtime import service

STOP_SECONDS = 20
_RELIEF_SECONDS = 1800  # longer than SMTP's time limits let a transaction stall
_UNDER_WAY_SECONDS = 0.5  # for deliveries that the agent sent before it heard that we take no more
_DELIVERIES_AT_ONCE = 8


def run_worker(config: Config, context: MixerContext, entrance: Entrance, relieve: signal.Signals) -> None:
    """On `relieve`, which must be blocked, it finishes what it has begun, and leaves the rest to others."""

    async def work(stop: asyncio.Event) -> None:
        relieved = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(relieve, relieved.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {relieve})
        relay = Relay(config.mail, config.gateway.domain, config.limits)
        async with AgentLink(config) as link, asyncio.TaskGroup() as tasks:
            deliver = DeliveryToMail(config, context, relay, link.find_message_ids).deliver
            server = LmtpServer(config.gateway.domain, Submission(context, link), config.limits)
            submission = tasks.create_task(server.serve(entrance, stop, relieved))
            deliveries = tasks.create_task(link.serve(deliver, _DELIVERIES_AT_ONCE, relay.check))

            async def finish() -> None:
                await asyncio.sleep(0 if stop.is_set() else _UNDER_WAY_SECONDS)
                await asyncio.wait([submission])
                await link.drain(_RELIEF_SECONDS)

            stopped, relief = tasks.create_task(stop.wait()), tasks.create_task(relieved.wait())
            await asyncio.wait([stopped, relief], return_when=asyncio.FIRST_COMPLETED)
            deliveries.cancel()
            await asyncio.wait([deliveries])
            # Without signs of life, the agent would give our deliveries to another worker as well.
            signs_of_life = tasks.create_task(link.serve(deliver, 0))
            finished = tasks.create_task(finish())
            await asyncio.wait(
                [finished, stopped], timeout=_RELIEF_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            await asyncio.wait([finished], timeout=STOP_SECONDS)
            for task in (submission, signs_of_life, finished, stopped, relief):
                task.cancel()
        relay.close()

    service.run("engine", config, work)
