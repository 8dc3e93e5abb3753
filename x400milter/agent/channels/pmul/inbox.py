"""From the receiver to the queue: fragments are saved, and whole messages put in custody."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from random import Random

from x400milter.agent.channels.pmul.nodes import Nodes, link_of
from x400milter.agent.channels.pmul.unwrapping import Unwrapping
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.pmul_journal import Journal
from x400milter.base.errors import DecodeError, Unavailable
from x400milter.config.pmul import IPv4
from x400milter.config.root import Config
from x400milter.pmul.pdu import Ack, Address, Data, decode, encode
from x400milter.pmul.receiver import Arrival, Finished, Key, Receiver

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_AT_ONCE = 4  # each may inflate to limits.message_size
_THIS_MESSAGE = "WHERE source = ? AND message = ?"


class Inbox:
    """The receiver's events."""

    def __init__(
        self, node: int, config: Config, custody: QueueManager, journal: Journal, wake: Callable[[], None]
    ) -> None:
        self.receiver = Receiver(node, link_of(config.pmul), self, config.pmul.unfinished_bytes, Random())
        self.peers = Nodes(config)
        self._node = node
        self._custody = custody
        self._journal = journal
        self._wake = wake
        self._arrivals: asyncio.Queue[Arrival] = asyncio.Queue()
        self._restoring = False

    def restore(self) -> None:
        db, now = self._custody.database.reader, time.time()
        for source, message, priority, expiry, confirmed in db.execute("SELECT * FROM pmul_finished"):
            self.receiver.restore((source, message), Finished(priority, expiry, bool(confirmed)), now)
        self._restoring = True
        for (octets,) in db.execute("SELECT pdu FROM pmul_received ORDER BY source, message, number"):
            with contextlib.suppress(DecodeError):
                if not isinstance(pdu := decode(octets), Ack):
                    self.receiver.receive(pdu, now)
        self._restoring = False
        # The receiver passed over what has expired or is not for our present ID.
        for key in db.execute("SELECT DISTINCT source, message FROM pmul_received").fetchall():
            if not self.receiver.holds(key):
                self._journal.add(f"DELETE FROM pmul_received {_THIS_MESSAGE}", *key)

    def keep(self, pdu: Address | Data) -> None:
        if not self._restoring and not self._journal.congested:
            row = (pdu.source, pdu.message, pdu.number if isinstance(pdu, Data) else 0, encode(pdu))
            self._journal.add("REPLACE INTO pmul_received VALUES (?, ?, ?, ?)", *row)

    def arrived(self, arrival: Arrival) -> None:
        self._arrivals.put_nowait(arrival)

    def finished(self, key: Key, state: Finished) -> None:
        self._journal.add(f"DELETE FROM pmul_received {_THIS_MESSAGE}", *key)
        row = (*key, state.priority, state.expiry, state.confirmed)
        self._journal.add("REPLACE INTO pmul_finished VALUES (?, ?, ?, ?, ?)", *row)

    def forget(self, key: Key, why: str) -> None:
        if why:
            log.warning("pmul: the unfinished message %d from %s is dropped: %s", key[1], IPv4(key[0]), why)
        if not self._journal.congested:
            for table in ("pmul_received", "pmul_finished"):
                self._journal.add(f"DELETE FROM {table} {_THIS_MESSAGE}", *key)

    async def run(self) -> None:
        await asyncio.gather(*(self._take_arrivals() for _ in range(_AT_ONCE)))

    async def _take_arrivals(self) -> None:
        while True:
            arrival = await self._arrivals.get()
            try:
                await Unwrapping(arrival, self._node, self.peers, self._custody).run()
            except Unavailable as error:
                log.warning(
                    "pmul: message %d from %s must wait: %s", arrival.key[1], IPv4(arrival.key[0]), error
                )
                asyncio.get_running_loop().call_later(_RETRY_SECONDS, self.arrived, arrival)
            else:
                self.receiver.stored(arrival.key, time.time())
                self._wake()
