"""Takes custody of messages and gives it up, each time in one commit."""

import asyncio
import contextlib
import hashlib
import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from x400milter.agent.channels.base import Lease
from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.formats.open import open_message
from x400milter.agent.formats.x400.oversized import open_oversized
from x400milter.agent.mta.dispatcher import NOBODY, OWN_REPORT, Dispatcher
from x400milter.agent.mta.router import MAIL, Router
from x400milter.agent.qmgr.message_cache import MessageCache, sized
from x400milter.agent.qmgr.scheduler import Scheduler
from x400milter.agent.queue import model
from x400milter.agent.queue.database import Database
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import Changes, MailIds, Transfer
from x400milter.base.errors import DecodeError, Error, Refused, Unavailable
from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import THREAD_THRESHOLD
from x400milter.base.text import printable
from x400milter.config.root import Config
from x400milter.link.messages import Form, Outcome, Receipt, Submit

log = logging.getLogger(__name__)

T = TypeVar("T")
Step = Callable[[Changes, Transfer, StoredMessage], Awaitable[None]]

_COMMIT_RETRY_SECONDS = 1.0
_MOST_UNWRITTEN = 32


class QueueManager:
    """The `Exchange` of the channels, and the same for the engines."""

    def __init__(self, config: Config, database: Database) -> None:
        self.database = database
        self.scheduler = Scheduler(database, config.queue)
        self.parcels = MessageCache(database)
        self.planner = Dispatcher(config, database.reader, self.scheduler, self.parcels)
        self._arriving: dict[bytes, asyncio.Event] = {}
        self._settling: set[asyncio.Future[Any]] = set()
        self.events: Counter[str] = Counter()  # since the start
        self.wait = self.scheduler.wait
        self.has_work = self.scheduler.has_work
        self.hop_up = self.scheduler.hop_up
        self.hop_down = self.scheduler.hop_down

    def reconfigure(self, config: Config, router: Router) -> None:
        self.planner.peers.reconfigure(router)
        self.scheduler.settings = config.queue

    async def accept(self, content: bytes, peer: str, form: Form = "x400") -> str:
        return await self._see_through(self._accept(content, peer, form))

    async def _accept(self, content: bytes, peer: str, form: Form) -> str:
        try:
            parcel = await sized(
                len(content), partial(open_message, form, content, self.planner.config.limits)
            )
            if not parcel.recipients:
                raise DecodeError(NOBODY)
            fingerprint = await sized(len(content), parcel.fingerprint)
            return (await self._admit([(parcel, fingerprint)], peer, MailIds()))[0].queue_id
        except Unavailable:
            raise
        except Exception as error:
            # Refusing would leave it at the head of the peer's queue for ever.
            return await self.keep_unreadable(content, peer, form, error)

    async def keep_unreadable(self, content: bytes, peer: str, form: Form, error: Exception) -> str:
        """Set it aside for the operator, and return its queue ID. Raises Unavailable."""
        if not isinstance(error, Error):
            log.error("a message from %s failed unexpectedly", peer, exc_info=error)
        changes = Changes()
        message = self.planner.unreadable(changes, form, content, peer, printable(f"cannot be read: {error}"))
        await self.commit(changes)
        return queue_id(message)

    async def refuse_oversized(self, start: bytes, size: int, peer: str) -> bool:
        parcel = await sized(len(start), partial(open_oversized, start, size, self.planner.config.limits))
        if parcel:
            await self.refuse(parcel, peer)
        return parcel is not None

    async def refuse(self, parcel: StoredMessage, peer: str) -> None:
        """Commit the report on a message that turns down all of its recipients."""
        await self._see_through(self._admit([(parcel, parcel.fingerprint())], peer, MailIds()))

    async def submit(self, request: Submit, contents: Sequence[bytes]) -> list[Receipt]:
        limits = self.planner.config.limits
        parcels = [
            (
                await sized(
                    len(content), partial(open_message, item.form, content, limits, from_engine=True)
                ),
                item.fingerprint,
            )
            for item, content in zip(request.items, contents, strict=True)
        ]
        return await self._admit(
            parcels, MAIL, MailIds(request.sender, request.message_id, request.mta_queue_id)
        )

    async def _admit(
        self, parcels: list[tuple[StoredMessage, bytes]], origin: str, labels: MailIds
    ) -> list[Receipt]:
        changes = Changes()
        receipts = []
        async with self._alone(parcels[0][1]):
            for parcel, fingerprint in parcels:
                digests = {
                    position: hashlib.sha256(
                        f"{parcel.summary.kind} {address}".encode() + fingerprint
                    ).digest()[:20]
                    for position, address in parcel.recipients.items()
                }
                earlier = {p: model.first_seen(self.database.reader, digest) for p, digest in digests.items()}
                fresh = [position for position, first in earlier.items() if first is None]
                if first := next(filter(None, earlier.values()), None):
                    log.info("%s: a repeat from %s is dropped", queue_id(first), origin)
                    if not fresh:
                        receipts.append(Receipt(queue_id(first)))
                        continue
                message, refused = await self.planner.arrival(changes, parcel, fresh, origin, labels)
                changes.seen += [
                    (digests[position], message) for position in fresh if position not in refused
                ]
                self.parcels.keep(message, parcel, origin)
                receipts.append(Receipt(queue_id(message), refused))
            if changes.arrivals:
                await self.commit(changes)
        return receipts

    @contextlib.asynccontextmanager
    async def _alone(self, fingerprint: bytes) -> AsyncIterator[None]:
        """A repeat that comes while the original is not yet committed waits for it."""
        while other := self._arriving.get(fingerprint):
            await other.wait()
        self._arriving[fingerprint] = asyncio.Event()
        try:
            yield
        finally:
            self._arriving.pop(fingerprint).set()

    async def commit(self, changes: Changes, *, urgent: bool = True) -> None:
        """Raises Unavailable."""
        large = any(len(arrival.content) >= THREAD_THRESHOLD for arrival in changes.arrivals)
        try:
            await self.database.write(
                changes.apply, large=large, urgent=urgent, then=partial(self._committed, changes)
            )
        except Unavailable as error:
            log.error("%s", error)
            raise

    def _committed(self, changes: Changes) -> None:
        for leg in changes.transfers:
            self.scheduler.notice(leg)
        for arrival in changes.arrivals:
            summary, labels = arrival.summary, arrival.labels
            names = {
                "mts_id": summary.mts_id,
                "message_id": labels.message_id,
                "mta_queue_id": labels.mta_queue_id,
            }
            known = "".join(f" {name}={value}" for name, value in names.items() if value)
            what = f"{summary.kind} from {arrival.origin}, {len(arrival.content)} bytes"
            fields = {"queue_id": queue_id(arrival.id), **names}
            log.info("%s: %s%s", fields["queue_id"], what, known, extra={"fields": fields})
        for message, _, event in changes.events:
            level = logging.WARNING if event.event == "set aside" else logging.INFO
            fields = {"queue_id": queue_id(message), "recipient": event.recipient, "event": event.event}
            log.log(level, "%s: %s: %s %s", *fields.values(), event.detail, extra={"fields": fields})
            self.events[event.event] += 1

    def take(self, hop: str) -> Lease | None:
        leg = self.scheduler.take(hop)
        return self.transfer(leg) if leg else None

    def transfer(self, leg: Transfer) -> Lease:
        stored = self.parcels.stored(leg.message)
        name = queue_id(leg.message)
        return Lease(leg.id, name, leg.hop, stored.form, leg.urgency, leg.expires_at, stored.size)

    def put_back(self, transfer: Lease) -> None:
        self.scheduler.release(transfer.id)

    async def content(self, transfer: Lease) -> bytes:
        leg = self.scheduler.reserved[transfer.id]
        try:
            parcel = await self.parcels.open(leg.message)
            prepare = partial(parcel.encode_for, leg.hop, leg.recipients, leg.message, self.planner.config)
            return await sized(transfer.size, prepare)
        except Refused:
            raise
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("%s: cannot be prepared", transfer.queue_id)
            raise Refused(try_later(f"cannot be prepared for {leg.hop}: {error}")) from None

    async def sent(self, transfer: Lease, *, wait: bool = True) -> None:
        changes = Changes()
        leg = self.scheduler.reserved[transfer.id]
        self.planner.sent(changes, leg)
        self.scheduler.hops[leg.hop].failures = 0
        # A full disk must stop the sending: all that is not yet written would go again after a crash.
        if wait or self.database.fault or len(self._settling) >= _MOST_UNWRITTEN:
            await self.finish(leg, changes)
        else:
            self._begin(self._insist(leg.id, changes, urgent=False))

    async def failed(self, transfer: Lease, failure: Failure) -> None:
        leg = self.scheduler.reserved[transfer.id]
        await self.settle(leg, dict.fromkeys(leg.recipients, Outcome(failure)))

    async def settle(self, leg: Transfer, outcomes: dict[int, Outcome], message_id: str = "") -> None:
        """Commit the outcomes of a reserved transfer, and end the reservation."""

        async def step(changes: Changes, leg: Transfer, parcel: StoredMessage) -> None:
            await self.planner.outcomes(changes, leg, parcel, outcomes)
            if message_id:
                changes.message_ids.append((message_id, leg.message))

        await self.advance(leg, step)

    async def tell_originator(
        self, message: int, write: Callable[[int, int, Config], StoredMessage | None]
    ) -> None:
        """Queue a report that ends no transfer. `write` is given the message's id, and its own."""
        changes = Changes()
        if report := write(message, self.planner.ids.next(), self.planner.config):
            author = OWN_REPORT + self.parcels.stored(message).origin
            await self.planner.arrival(changes, report, list(report.recipients), author, MailIds())
            await self.commit(changes)

    async def advance(self, leg: Transfer, step: Step) -> None:
        """Plan a step for a reserved transfer, commit it, and end the reservation."""
        await self._see_through(self._advance(leg, step))

    async def finish(self, leg: Transfer, changes: Changes) -> None:
        """Commit what was planned for a reserved transfer, and end the reservation."""
        await self._see_through(self._insist(leg.id, changes))

    async def _advance(self, leg: Transfer, step: Step) -> None:
        changes = Changes()
        try:
            await step(changes, leg, await self.parcels.open(leg.message))
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("%s: failed unexpectedly", queue_id(leg.message))
            changes = Changes(finished=[leg])
            self.planner.set_aside(changes, leg, leg.recipients, printable(f"cannot be handled: {error}"))
        await self._insist(leg.id, changes, urgent=bool(changes.transfers))

    async def _insist(self, number: int, changes: Changes, *, urgent: bool = True) -> None:
        """The next hop has the message. Until the disk has room to say so, it must not be sent again."""
        while True:
            try:
                await self.commit(changes, urgent=urgent)
                break
            except Unavailable:
                await asyncio.sleep(_COMMIT_RETRY_SECONDS)
        del self.scheduler.reserved[number]
        for leg in changes.transfers:  # the first notice came while it was still reserved
            self.scheduler.notice(leg)

    async def _see_through(self, work: Awaitable[T]) -> T:
        """A connection that drops must not leave a commit half done, or a transfer reserved."""
        return await asyncio.shield(self._begin(work))

    def _begin(self, work: Awaitable[T]) -> asyncio.Future[T]:
        task = asyncio.ensure_future(work)
        self._settling.add(task)
        task.add_done_callback(self._settling.discard)
        return task

    async def close(self, seconds: float) -> None:
        if self._settling:
            await asyncio.wait(self._settling, timeout=seconds)
        for task in self._settling:
            task.cancel()
        await self.database.close()
