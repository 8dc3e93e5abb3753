"""The queue manager, through which channels admit, lease and settle messages (see `ChannelQueue`).
It is also what the store knows of the agent (see `store.Agent`).

Two rules shape this file. Work that changes the queue runs in a task of its own, so that a connection which
drops cannot leave it half done. And the outcome of a transfer is committed however long that takes, with the
lease held meanwhile, because the next hop may have the message already.
"""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from functools import partial

from x400milter.agent.channels.base import Channel, Incoming
from x400milter.agent.formats.base import StoredMessage, search_terms
from x400milter.agent.formats.mule import LATE, MuleMessage
from x400milter.agent.mta.dispatcher import Dispatcher
from x400milter.agent.mta.router import Router
from x400milter.agent.qmgr.admission import Admission
from x400milter.agent.qmgr.message_cache import MessageCache
from x400milter.agent.qmgr.scheduler import Scheduler
from x400milter.agent.queue.ids import queue_id, time_of
from x400milter.agent.queue.model import (
    MAIL,
    NO_MAIL_IDS,
    UNROUTED,
    Changes,
    Lease,
    MailIds,
    Transfer,
)
from x400milter.agent.queue.rows import ContentDamaged
from x400milter.agent.queue.store import QueueStore
from x400milter.asn1.ber import Octets
from x400milter.base import human
from x400milter.base.errors import Error, Refused, Unavailable
from x400milter.base.failure import Failure, try_later
from x400milter.base.text import printable
from x400milter.config.root import Config
from x400milter.link.messages import Contact, Delivered, Outcome, Reachable, Receipt, State
from x400milter.runtime.lookups import CacheMiss, cached_only, run_with_lookups
from x400milter.runtime.offload import offload
from x400milter.runtime.spool import Spool
from x400milter.runtime.tasks import Tasks

log = logging.getLogger(__name__)

Step = Callable[[Changes, Lease, StoredMessage], Awaitable[None]]

_COMMIT_RETRY_SECONDS = 1.0
_MOST_UNCOMMITTED = 32  # confirmed transfers, which a crash would send again


def _note_mail(changes: Changes, message: int, stored: StoredMessage, delivered: Delivered) -> None:
    """So that a message is found by what its recipient saw."""
    if delivered.message_id:
        sender = delivered.as_mail.sender if delivered.as_mail else ""
        changes.mail_ids.append((message, MailIds(sender, delivered.message_id)))
    if delivered.as_mail:
        changes.terms.append((message, search_terms(stored, delivered.as_mail)))
        changes.references += [(message, *reference) for reference in delivered.as_mail.references]
    changes.references += [(message, *reference) for reference in delivered.references]


class QueueManager:
    def __init__(self, router: Router, store: QueueStore) -> None:
        self.store = store
        self.channels: list[Channel] = []
        self.events: Counter[str] = Counter()  # since the start
        self.scheduler = Scheduler(store, router.peers.config.queue, self._wake_channels)
        self.dispatcher = Dispatcher(router, store, self.scheduler.choose)
        self._cache = MessageCache(store)
        self._admission = Admission(store, self.dispatcher, self._cache)
        self._tasks = Tasks("a change to the queue")
        self.damaged_messages = 0  # that are set aside; the timers count them
        router.peers.on_change = self._peers_changed
        self.has_work, self.release = store.has_work, store.release
        self.find_message_ids = store.find_message_ids
        self.lease, self.lease_by_id = store.lease, store.lease_by_id
        self.lease_alongside, self.is_leased = store.lease_alongside, store.is_leased
        self.wait, self.hop_down = self.scheduler.wait, self.scheduler.hop_down
        self.reset_backoff, self.call_refused = self.scheduler.reset_backoff, self.scheduler.call_refused

    @property
    def router(self) -> Router:
        return self.dispatcher.router

    @property
    def config(self) -> Config:
        """With the directory's peers."""
        return self.dispatcher.config

    def reconfigure(self, router: Router) -> None:
        old, self.dispatcher.router = self.router, router
        router.peers.take_over(old.peers)
        self.scheduler.settings = self.config.queue
        self.store.reconfigure(self.config)

    async def start(self) -> None:
        await self.store.start(self)

    def freed(self, transfer: Transfer) -> None:
        self.scheduler.notice(transfer)

    def wake(self, hops: Collection[str] | None = None) -> None:
        self.scheduler.wake(
            {MAIL, UNROUTED, *self.config.peer, *self.scheduler.hops} if hops is None else hops
        )
        if hops is None:
            self.scheduler.alarm.set()

    def clock_was_set(self, step: float) -> None:
        self.scheduler.follow_clock(step)

    def recall(self, transfer: int) -> None:
        for channel in self.channels:
            channel.recall(transfer)

    def adopt_contact(self, hop: str, contact: Contact) -> None:
        self.scheduler.adopt(hop, contact)

    def contacts(self) -> dict[str, Contact]:
        return {
            name: Contact(hop.failures, hop.retry_at, hop.last_error, hop.last_contact, hop.refused_call)
            for name, hop in self.scheduler.hops.items()
        }

    def state(self) -> State:
        engines = sum(channel.engines for channel in self.channels)
        return State(
            self.contacts(), engines, self.store.fault, self.problems(), tuple(self.store.warnings())
        )

    async def reserve_association(self, hop: str, most: int) -> Callable[[], None] | None:
        return await self.store.reserve_association(hop, 1 if self.scheduler.hops[hop].last_error else most)

    def problems(self) -> tuple[str, ...]:
        """Beside the store's own fault."""
        damaged = f"{human.count(self.damaged_messages, 'message')} in the queue failed the checksum"
        damaged += "; check the disk, and see `x400milter queue list --state aside`"
        found = (damaged if self.damaged_messages else "", *(channel.problem() for channel in self.channels))
        return tuple(filter(None, found))

    async def close(self, seconds: float) -> None:
        await self._tasks.finish(seconds)
        await self.store.close()

    def _wake_channels(self, hop: str) -> None:
        for channel in self.channels:
            channel.wake(hop)

    def _peers_changed(self) -> None:
        for channel in self.channels:
            channel.peers_changed(self.config, self.router.peers.complete)

    def hop_up(self, hop: str) -> None:
        self.scheduler.hop_up(hop)
        if self.scheduler.hops[hop].failures:
            self._tasks.start(self.scheduler.forget_failures_if_idle(hop))

    async def resolve(self, address: str, sender: str = "") -> Reachable | Failure:
        return await run_with_lookups(partial(self.router.resolve, address, sender))

    def resolve_ahead(self, addresses: Collection[str], sender: str) -> dict[str, Reachable]:
        reachable = {}
        for address in addresses:
            with contextlib.suppress(CacheMiss):
                if isinstance(
                    answer := cached_only(partial(self.router.resolve, address, sender)), Reachable
                ):
                    reachable[address] = answer
        return reachable

    def new_buffer(self) -> Spool:
        return Spool(self.config)

    async def admit(self, origin: str, *messages: Incoming, mail_ids: MailIds = NO_MAIL_IDS) -> list[Receipt]:
        return await self._tasks.shielded(self._admission.admit(origin, messages, mail_ids))

    async def content(self, lease: Lease, *alongside: Lease) -> Octets:
        positions = [position for each in (lease, *alongside) for position in each.transfer.recipients]
        try:
            stored = await self._cache.open(lease)
            if lease.hop == MAIL:
                self._cache.keep_for_outcome(lease, stored)
            encode = partial(stored.encode_for, lease.hop, positions, lease.transfer.message, self.config)
            return await offload(encode, lease.size)
        except Refused, Unavailable:
            raise
        except ContentDamaged as error:
            raise Refused(try_later(str(error))) from None  # `failed` then meets it too, and sets it aside
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("%s: cannot be prepared for sending", lease.queue_id)
            raise Refused(try_later(f"cannot be prepared for {lease.hop}: {error}")) from None

    async def sent(self, lease: Lease, *, wait: bool = True) -> None:
        self._note_outage(changes := Changes(), lease.transfer)
        self.dispatcher.sent(changes, lease.transfer)
        self.scheduler.hops[lease.hop].failures = 0
        # A full disk must stop the sending: all that is not yet written would go again after a crash.
        if wait or not self.store.can_record or len(self._tasks) >= _MOST_UNCOMMITTED:
            await self._commit(lease, changes)
        else:
            self._tasks.start(self._commit_with_retry(lease, changes, urgent=False))

    def _note_outage(self, changes: Changes, transfer: Transfer) -> None:
        """A hop that is down defers no single message, so only now does the history learn why one waited."""
        ended_at, why = self.scheduler.hops[transfer.hop].last_outage
        if time_of(transfer.message) < ended_at and not transfer.last_error:
            for address in transfer.recipients.values():
                changes.record(transfer.message, address, "waited", f"while {transfer.hop} was down: {why}")

    async def failed(self, lease: Lease, failure: Failure) -> None:
        await self.settle(lease, dict.fromkeys(lease.transfer.recipients, Outcome(failure)))

    async def settle(
        self, lease: Lease, outcomes: dict[int, Outcome], delivered: Delivered | None = None
    ) -> None:
        async def step(changes: Changes, lease: Lease, stored: StoredMessage) -> None:
            if not all(outcome.failure for outcome in outcomes.values()):
                self._note_outage(changes, lease.transfer)
            await self.dispatcher.outcomes(changes, lease, stored, outcomes)
            if delivered:
                _note_mail(changes, lease.transfer.message, stored, delivered)

        await self.advance(lease, step)

    async def set_aside(self, lease: Lease, why: str) -> None:
        changes = Changes(finished=[lease.transfer])
        self.dispatcher.set_aside(changes, lease.transfer, lease.transfer.recipients, why)
        await self._commit(lease, changes)

    async def delay_warning_due(self, lease: Lease) -> float | None:
        stored = await self._cache.open(lease) if lease.form == "mule" else None
        return stored.warn_at(lease.transfer.message) if isinstance(stored, MuleMessage) else None

    async def warn_of_delay(self, lease: Lease, *alongside: Lease) -> None:
        positions = [position for each in (lease, *alongside) for position in each.transfer.recipients]
        stored, own_id = await self._cache.open(lease), self.store.ids.next()
        assert isinstance(stored, MuleMessage)
        if report := stored.warning(
            dict.fromkeys(positions, LATE), lease.transfer.message, own_id, self.config
        ):
            await self.dispatcher.own_report(changes := Changes(), own_id, report, lease.origin)
            await self.store.admit(changes)

    async def advance(self, lease: Lease, step: Step) -> None:
        """Open a leased message, have `step` plan what becomes of it, and commit that."""
        await self._tasks.shielded(self._advance(lease, step))

    async def try_to_advance(self, lease: Lease, step: Step | Changes) -> None:
        """For a transfer that has not been sent. Raises Unavailable, with the lease ended."""
        try:
            changes = step if isinstance(step, Changes) else await self._plan(lease, step)
            await self._tasks.shielded(self.store.settle(lease, changes))
        except Unavailable:
            self.release(lease)
            raise

    async def _commit(self, lease: Lease, changes: Changes) -> None:
        """Commit what was planned for a leased transfer, however long that takes."""
        await self._tasks.shielded(self._commit_with_retry(lease, changes, urgent=True))

    async def _plan(self, lease: Lease, step: Step) -> Changes:
        """A message that cannot be handled is set aside. Raises Unavailable."""
        changes, transfer = Changes(), lease.transfer
        try:
            await step(changes, lease, await self._cache.open(lease))
        except Unavailable:
            raise
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("%s: failed unexpectedly", lease.queue_id)
            why = str(error) if isinstance(error, ContentDamaged) else f"cannot be handled: {error}"
            changes = Changes(finished=[transfer])
            self.dispatcher.set_aside(changes, transfer, transfer.recipients, printable(why))
        return changes

    async def _advance(self, lease: Lease, step: Step) -> None:
        while True:
            try:
                changes = await self._plan(lease, step)
                break
            except Unavailable:
                await asyncio.sleep(_COMMIT_RETRY_SECONDS)
        await self._commit_with_retry(lease, changes, urgent=bool(changes.transfers))

    async def _commit_with_retry(self, lease: Lease, changes: Changes, *, urgent: bool) -> None:
        while True:
            try:
                return await self.store.settle(lease, changes, urgent=urgent)
            except Unavailable:
                await asyncio.sleep(_COMMIT_RETRY_SECONDS)

    def committed(self, changes: Changes) -> None:
        for new in changes.messages:
            ids = new.mail_ids
            names = {
                "mts_id": new.summary.mts_id,
                "message_id": ids.message_id,
                "mta_queue_id": ids.mta_queue_id,
            }
            known = "".join(f" {name}={value}" for name, value in names.items() if value)
            what = f"{new.summary.kind} from {new.origin}, {len(new.content)} bytes"
            fields = {"queue_id": queue_id(new.id), **names}
            log.info("%s: %s%s", fields["queue_id"], what, known, extra={"fields": fields})
        for message, event in changes.events:
            level = logging.WARNING if event.event == "set aside" else logging.INFO
            fields = {"queue_id": queue_id(message), "recipient": event.recipient, "event": event.event}
            log.log(level, "%s: %s: %s %s", *fields.values(), event.detail, extra={"fields": fields})
            self.events[event.event] += 1
