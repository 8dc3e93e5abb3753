"""From the receiver to the queue: fragments are saved, and a whole message is admitted before its Ack."""

import contextlib
import logging
import time
from collections.abc import Callable
from functools import partial
from random import Random

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.channels.pmul.nodes import Nodes, link_of
from x400milter.agent.channels.pmul.unwrapping import Unwrapping
from x400milter.agent.channels.unavailable import QueuePause
from x400milter.agent.queue.pmul_store import PmulStore
from x400milter.base.errors import DecodeError
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.config.pmul import IPv4
from x400milter.config.root import Config
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import Address, Data, decode, encode
from x400milter.pmul.receiver import Arrival, Finished, Key, Receiver
from x400milter.runtime.budget import PMUL_UNWRAPPING, PMUL_UNWRAPPING_SMALL, MemoryBudget
from x400milter.runtime.offload import offload
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)


class Inbox:
    """It has the methods of `ReceiverEvents`. `poll_soon` is called when there may be an Ack to send."""

    def __init__(
        self,
        node: int,
        config: Config,
        queue: ChannelQueue,
        store: PmulStore,
        tasks: Tasks,
        poll_soon: Callable[[], None],
    ) -> None:
        room = config.pmul.unfinished_bytes
        self.receiver = Receiver(node, link_of(config.pmul), self, room, Random(), lambda _: time.time())
        self._pause = QueuePause("pmul: incoming mail")
        self._node, self._queue, self._store = node, queue, store
        self._tasks, self._poll_soon = tasks, poll_soon
        self._large, self._small = MemoryBudget(PMUL_UNWRAPPING), MemoryBudget(PMUL_UNWRAPPING_SMALL)
        self._saved: set[Key] = set()  # the messages of which the store has something
        self._restoring = False
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._config, self._nodes = config, Nodes(config)
        self.receiver.room = config.pmul.unfinished_bytes

    async def restore(self) -> None:
        """Raises Unavailable, and may then be called again."""
        now = time.monotonic()
        finished = await self._store.all_finished()
        for key, state in finished.items():
            self._saved.add(key)
            self.receiver.restore(key, state, now)
        self._restoring = True
        for key in await self._store.unfinished():
            self._saved.add(key)
            for octets in await self._store.received_pdus(key):
                with contextlib.suppress(DecodeError):
                    pdu = decode(octets)
                    if isinstance(pdu, Data) or (isinstance(pdu, Address) and pdu.expiry > time.time()):
                        self.receiver.receive(pdu, now)
            if not self.receiver.holds(key):  # it has expired, or is not for our present ID
                self._store.drop_received(key)
                if key not in finished:
                    self._saved.discard(key)
        self._restoring = False

    def keep(self, pdu: Address | Data) -> None:
        if not self._restoring:
            key, number = (pdu.source, pdu.message), pdu.number if isinstance(pdu, Data) else 0
            if self._store.note_received(key, number, encode(pdu)):
                self._saved.add(key)

    def arrived(self, arrival: Arrival) -> None:
        self._tasks.start(self._admit(arrival))

    def finished(self, key: Key, state: Finished) -> None:
        self._saved.add(key)
        self._store.note_finished(key, state)

    def forget(self, key: Key, why: str) -> None:
        if why:
            log.warning("pmul: the unfinished message %d from %s is dropped: %s", key[1], IPv4(key[0]), why)
        if key in self._saved:  # or a flood would pile up deletions while the disk is behind
            self._saved.remove(key)
            self._store.forget(key)

    async def _admit(self, arrival: Arrival) -> None:
        size, large = len(arrival.message), False
        with contextlib.suppress(Exception):  # unwrapping meets it too, and sets the message aside
            large = await offload(
                partial(wrapper.inflates_past, arrival.message, MEMORY_SLOT_THRESHOLD), size
            )

        async def attempt() -> None:
            with await (self._large if large else self._small).take(size):
                await Unwrapping(arrival, self._node, self._nodes, self._config).admit(self._queue)

        await self._pause.retry(attempt)
        self.receiver.stored(arrival.key, time.monotonic())
        self._poll_soon()
