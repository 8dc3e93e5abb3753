"""Opens associations to one peer, for mail that waits or to poll it."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from functools import partial

from x400milter.agent.channels.p1.association import BoundAssociation
from x400milter.agent.channels.p1.connect import Connector
from x400milter.agent.channels.p1.connection import Connection
from x400milter.agent.channels.p1.hop import Hop
from x400milter.base.errors import Unavailable
from x400milter.osi.errors import LayerError
from x400milter.osi.spdu import Reference
from x400milter.runtime.tasks import Tasks

_ONE_MORE_AFTER = 60.0  # seconds, once the peer has refused a further association
_AFTER_A_FAULT = 1.0  # seconds; the back-off itself may be what failed
_RESERVE_AGAIN_AFTER = 0.25  # seconds
_INTERNAL_ERROR = "an internal error; see the log"

log = logging.getLogger(__name__)


class Initiator:
    """Dials one call at a time, so that a dead peer costs one attempt for each back-off."""

    def __init__(self, hop: Hop, tasks: Tasks) -> None:
        self._hop, self._tasks, self._queue = hop, tasks, hop.shared.queue
        self._open: set[asyncio.Task[None]] = set()
        self._now = asyncio.get_running_loop().time
        self._next_poll = self._now()
        self._poll_timer: asyncio.Timeout | None = None

    async def run(self) -> None:
        while True:
            give_up: Callable[[], None] | None = None
            try:
                await self._until_needed()
                if not (give_up := await self._reserve()):
                    continue
                connection = await self._dial()
            except LayerError as error:
                await self._not_reached(str(error))
            except Exception:
                log.exception("p1: calling %s failed unexpectedly", self._hop.name)
                await self._not_reached(_INTERNAL_ERROR)
                await asyncio.sleep(_AFTER_A_FAULT)
            else:
                self._queue.hop_up(self._hop.name)
                task = self._tasks.start(self._converse(connection))
                self._open.add(task)
                task.add_done_callback(self._open.discard)
                task.add_done_callback(partial(lambda end, task: end(), give_up))
                give_up = None
                await asyncio.sleep(0)  # it asks for its first message before we look for more
            finally:
                if give_up:
                    give_up()
            self._next_poll = self._now() + self._hop.peer.poll

    async def _reserve(self) -> Callable[[], None] | None:
        """The peer's limit on associations holds for all agents of the site together."""
        with contextlib.suppress(Unavailable):
            if give_up := await self._queue.reserve_association(self._hop.name, self._hop.peer.associations):
                return give_up
        await asyncio.sleep(_RESERVE_AGAIN_AFTER)
        return None

    async def _until_needed(self) -> None:
        hop = self._hop
        while True:
            if len(self._open) >= hop.peer.associations:
                await asyncio.wait(self._open, return_when=asyncio.FIRST_COMPLETED)
                continue
            try:
                async with asyncio.timeout_at(self._next_poll if hop.peer.poll else None) as timer:
                    self._poll_timer = timer
                    await hop.all_busy.wait()
                    await hop.outbox.wait()
            except TimeoutError:
                if not self._open:
                    return
                self._next_poll = self._now() + hop.peer.poll
                continue
            finally:
                self._poll_timer = None
            # An association may become free while the queue is asked.
            if hop.all_busy.is_set() and await hop.outbox.has_work() and hop.all_busy.is_set():
                return
            await asyncio.sleep(0)

    def _poll_now(self) -> None:
        self._next_poll = self._now()
        if self._hop.peer.poll and self._poll_timer and not self._poll_timer.expired():
            self._poll_timer.reschedule(self._next_poll)

    async def _dial(self, recover: Reference | None = None) -> Connection:
        hop, shared = self._hop, self._hop.shared
        connector = Connector(shared.config, shared.client_tls, hop.name, hop.peer, shared.queue.new_buffer)
        return await connector.dial(recover)

    async def _not_reached(self, why: str) -> None:
        if self._open:
            log.debug("p1: %s takes no further association: %s", self._hop.name, why)
            await asyncio.wait(self._open, timeout=_ONE_MORE_AFTER, return_when=asyncio.FIRST_COMPLETED)
        else:
            self._hop.outbox.clear_suspects()
            self._queue.hop_down(self._hop.name, why)

    async def _converse(self, connection: Connection) -> None:
        association = BoundAssociation(self._hop, connection, self._dial)
        try:
            await association.run()
        except Exception:
            self._queue.hop_down(self._hop.name, _INTERNAL_ERROR)
            raise
        else:
            if association.ended_early:  # no message can be blamed, so nothing else would slow the calls down
                self._queue.hop_down(self._hop.name, association.ended_early)
        finally:
            await association.close()
        if association.peer_has_more and (task := asyncio.current_task()):
            self._open.discard(task)
            self._poll_now()
