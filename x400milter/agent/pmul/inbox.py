"""From the receiver to the queue: fragments are saved, and whole messages put in custody."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from random import Random

from x400milter.agent import mule_trace
from x400milter.agent.custody import Custody
from x400milter.agent.forms import open_parcel
from x400milter.agent.mule_parcel import OversizedMuleParcel
from x400milter.agent.parcels import sized
from x400milter.agent.pmul.journal import Journal
from x400milter.agent.pmul.peers import SHARED, Peers, link_of
from x400milter.agent.pmul.share import our_share
from x400milter.agent.router import MAIL
from x400milter.agent.rows import Changes
from x400milter.config.pmul import IPv4
from x400milter.config.root import Config
from x400milter.errors import DecodeError, Error, Unavailable
from x400milter.link.messages import Form
from x400milter.mail.mule import read_payload, write_stored
from x400milter.pmul import wrapper
from x400milter.pmul.pdu import Ack, Address, Data, decode, encode
from x400milter.pmul.receiver import Arrival, Finished, Key, Receiver
from x400milter.text import printable

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_AT_ONCE = 4  # each may inflate to limits.message_size
_MOST_INFLATION = 1032  # of deflate
_THIS_MESSAGE = "WHERE source = ? AND message = ?"


class Inbox:
    """The receiver's events."""

    def __init__(
        self, node: int, config: Config, custody: Custody, journal: Journal, wake: Callable[[], None]
    ) -> None:
        self.receiver = Receiver(node, link_of(config.pmul), self, config.pmul.unfinished_bytes, Random())
        self.peers = Peers(config)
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
                await self._take(arrival)
            except Unavailable as error:
                log.warning(
                    "pmul: message %d from %s must wait: %s", arrival.key[1], IPv4(arrival.key[0]), error
                )
                asyncio.get_running_loop().call_later(_RETRY_SECONDS, self.arrived, arrival)
            else:
                self.receiver.stored(arrival.key, time.time())
                self._wake()

    async def _take(self, arrival: Arrival) -> None:
        """Return once the message is committed, if only for the operator. Raises Unavailable."""
        source = arrival.key[0]
        origin = self.peers.names.get(source, [str(IPv4(source))])[0]
        form: Form = "mule" if self.peers.speaking(source, wrapper.MULE) else "x400"
        kept = arrival.message
        try:
            limit = self._custody.planner.config.limits.message_size
            content_type, kept = await sized(
                len(kept) * _MOST_INFLATION, partial(wrapper.unwrap, kept, limit)
            )
            if not (peer := self.peers.speaking(source, content_type)):
                raise DecodeError(f"its content type {content_type} is not that of the peer's protocol")
            origin, form = peer, "mule" if content_type == wrapper.MULE else "x400"
            if form == "mule":
                kept = await sized(len(kept), partial(self._received_mail, kept, arrival, origin))
            if content := await self._without_others(kept, form, arrival, origin):
                await self._custody.accept(content, origin, form)
        except Unavailable:
            raise
        except Exception as error:
            if isinstance(error, wrapper.TooLarge) and await self._reported(error, arrival):
                return
            if not isinstance(error, Error):
                log.exception("a message from %s failed unexpectedly", origin)
            changes = Changes()
            self._custody.planner.unreadable(
                changes, form, kept, origin, printable(f"cannot be read: {error}")
            )
            await self._custody.commit(changes)

    async def _reported(self, error: wrapper.TooLarge, arrival: Arrival) -> bool:
        """Whether the originator could be told, for all our recipients, that the message is too large."""
        if not (origin := self.peers.speaking(arrival.key[0], error.content_type)):
            return False
        if error.content_type == wrapper.P1:
            size = len(arrival.message)
            return not self._is_shared(arrival) and await self._custody.refuse_oversized(
                error.start, size, origin
            )
        try:
            start = self._received_mail(error.start, arrival, origin)
            if not (ours := await self._without_others(start, "mule", arrival, origin)):
                return False
            parcel = OversizedMuleParcel(ours, self._custody.planner.config.limits)
        except DecodeError:
            return False
        if told := all(map(parcel.reportable, parcel.recipients)):
            await self._custody.refuse(parcel, origin)
        return told

    def _is_shared(self, arrival: Arrival) -> bool:
        return arrival.nodes != {self._node} or bool(arrival.key[1] & SHARED)

    def _received_mail(self, content: bytes, arrival: Arrival, origin: str) -> bytes:
        (source, message), now = arrival.key, datetime.now(UTC)
        gateway = self._custody.planner.config.gateway
        trace = mule_trace.arrival_field(origin, str(IPv4(source)), message, gateway, now)
        heard = datetime.fromtimestamp(int(arrival.first_heard), UTC)
        return write_stored(read_payload(content, heard).with_field(trace), heard)

    async def _without_others(
        self, content: bytes, form: Form, arrival: Arrival, origin: str
    ) -> bytes | None:
        """Other nodes' recipients are neither relayed nor reported (RFC 8494 3, step 3)."""
        source, message = arrival.key
        if not self._is_shared(arrival):
            return content
        config, router = self._custody.planner.config, self._custody.planner.router
        parcel = await sized(len(content), partial(open_parcel, form, content, config.limits))
        heard = [name for node in (source, *arrival.nodes) for name in self.peers.names.get(node, ())]
        if parcel.summary.kind == "report" and parcel.summary.form == "x400":
            return content  # its one destination is routed by where its subject came from
        if ours := await router.run(partial(our_share, parcel, origin, heard, router)):
            return await sized(len(content), partial(parcel.for_hop, MAIL, ours, 0, config))
        if message & SHARED:  # then the sender routes some recipient to us, and nobody else would notice
            raise DecodeError("it was sent to this node, which serves none of its recipients")
        log.warning(
            "pmul: message %d from %s is dropped: all its recipients are other nodes'", message, origin
        )
        return None
