"""Whether the relay is up, as the workers' outcomes show it. While it is not, the hop has a last error."""

import asyncio
import time
from collections.abc import Collection

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.channels.mail.worker import RELAY_FAILURES, Worker
from x400milter.agent.queue.model import MAIL
from x400milter.config.queue import QueueSection
from x400milter.link.messages import RELAY_CHECK, CheckRelay, Delivered
from x400milter.link.server import LinkServer

_RELAY_DOWN = "4.4.1"
_LONGEST_PAUSE = 5.0  # a try costs one conversion, and a relay that is back should not wait for mail
_CHECK_SECONDS = 5.0


class RelayState:
    def __init__(self, queue: ChannelQueue) -> None:
        self._queue = queue
        self._down = False

    def note(self, worker: Worker | None, delivered: Delivered, settings: QueueSection) -> None:
        failures = [outcome.failure for outcome in delivered.outcomes.values()]
        if not all(failures):
            self.answered(worker)
        elif down := next((each for each in failures if each and each.status == _RELAY_DOWN), None):
            self._down = True
            self._queue.reset_backoff(MAIL, str(down))
            if worker:
                worker.relay_failures += 1
                if worker.relay_is_down:
                    delay = settings.retry_delay(worker.relay_failures - RELAY_FAILURES + 1)
                    worker.pause(min(delay, _LONGEST_PAUSE))
        elif worker:  # the error stays, since the message may have failed before the relay was tried
            worker.resume()

    def answered(self, worker: Worker | None) -> None:
        self._down = False
        self._queue.reset_backoff(MAIL)
        self._queue.hop_up(MAIL)
        if worker:
            worker.resume()

    async def check(self, server: LinkServer, workers: Collection[Worker]) -> None:
        """Have a relay that is down tried now and then: no mail may be due that would show it to be back."""
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            now = time.monotonic()
            able = [each for each in workers if RELAY_CHECK in each.ready.features and each.is_working(now)]
            if self._down and able:
                server.send(max(able, key=lambda worker: worker.relay_failures).caller, 0, CheckRelay())
