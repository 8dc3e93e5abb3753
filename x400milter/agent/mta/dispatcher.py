"""Works out what an arrival or an outcome does to the queue. Nothing here commits."""

import time
from functools import partial
from sqlite3 import Connection

from msgspec.structs import replace

from x400milter.agent.formats.base import Event, Origin, StoredMessage, Summary
from x400milter.agent.formats.x400.message import X400Message, X400Report
from x400milter.agent.mta.peers import PeerRegistry
from x400milter.agent.mta.router import MAIL, UNROUTED, Hops, Router, RouteResult
from x400milter.agent.qmgr.message_cache import MessageCache, sized
from x400milter.agent.qmgr.scheduler import Scheduler, retry_delay
from x400milter.agent.queue import model
from x400milter.agent.queue.ids import Ids, queue_id
from x400milter.agent.queue.model import Changes, MailIds, NewMessage, Transfer
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Failure, try_later
from x400milter.config.root import Config
from x400milter.link.messages import Form, Outcome
from x400milter.routing.query import Redirected
from x400milter.runtime.lookups import CacheMiss, cached_only

OWN_REPORT = "(report for) "  # our own report's origin is this, and then that of its subject
NOBODY = "no recipient has the responsibility bit set"
_COPIED = "copied"  # the first event of a message that we made for redirected recipients
_PATIENCE = 15.0  # seconds of look-ups for one transfer, before its other recipients wait for another turn
_NO_OUTCOME = Outcome(try_later("the engine gave no outcome"))


class Dispatcher:
    def __init__(self, config: Config, db: Connection, scheduler: Scheduler, parcels: MessageCache) -> None:
        self._parcels = parcels
        self._db = db
        self._scheduler = scheduler
        self.ids = Ids(model.last_id(db))
        self.peers = PeerRegistry(Router(config))

    @property
    def router(self) -> Router:
        return self.peers.router

    @property
    def config(self) -> Config:
        return self.peers.config

    def record(self, changes: Changes, message: int, event: Event) -> None:
        changes.events.append((message, self.ids.next(), event))

    async def arrival(
        self, changes: Changes, stored: StoredMessage, positions: list[int], origin: str, labels: MailIds
    ) -> tuple[int, dict[int, Failure]]:
        """The new message's id, and the refusals that the mail system must answer for itself."""
        message = self.ids.next()
        transfer = self._start(
            changes, NewMessage(message, origin, stored.summary, labels, stored.content), stored
        )
        refused = await self._route(changes, transfer, stored, positions, self._origin(stored, origin))
        if origin != MAIL:
            await self._finish(changes, transfer, stored, origin, {p: Outcome(f) for p, f in refused.items()})
            return message, {}
        for position, failure in refused.items():
            self.record(changes, message, Event(stored.recipients[position], "refused", str(failure)))
        return message, refused

    def unreadable(self, changes: Changes, form: Form, content: bytes, origin: str, why: str) -> int:
        """Keep what names no originator to report to."""
        message = self.ids.next()
        arrival = NewMessage(message, origin, Summary(form=form, kind="unreadable"), MailIds(), content)
        self.set_aside(changes, self._start(changes, arrival, None), {0: ""}, why)
        return message

    def sent(self, changes: Changes, transfer: Transfer) -> None:
        changes.finished.append(transfer)
        for address in transfer.recipients.values():
            self.record(changes, transfer.message, Event(address, "transferred", f"to {transfer.hop}"))

    async def outcomes(
        self, changes: Changes, transfer: Transfer, stored: StoredMessage, outcomes: dict[int, Outcome]
    ) -> None:
        """Recipients that failed for the time being stay in the transfer."""
        final: dict[int, Outcome] = {}
        later: dict[int, Failure] = {}
        for position in transfer.recipients:
            outcome = outcomes.get(position, _NO_OUTCOME)
            if outcome.failure and outcome.failure.temporary:
                later[position] = outcome.failure
            else:
                final[position] = outcome
        if later:
            self.defer(changes, transfer, later)
        else:
            changes.finished.append(transfer)
        await self._finish(changes, transfer, stored, self._parcels.stored(transfer.message).origin, final)

    async def route_again(self, changes: Changes, transfer: Transfer, stored: StoredMessage) -> None:
        """The rules apply again too, since an operator may retry what they set aside."""
        origin, summary = self._parcels.stored(transfer.message).origin, stored.summary
        changes.finished.append(transfer)
        # What could not be read at first has no recipients on record.
        positions = [p for p in transfer.recipients if transfer.recipients[p]] or list(stored.recipients)
        if not positions:
            raise DecodeError(NOBODY)
        expires_at = min(transfer.expires_at, summary.not_after or transfer.expires_at)
        transfer = replace(transfer, due=summary.not_before, expires_at=expires_at)
        query = "SELECT 1 FROM events WHERE message = ? AND event = ?"
        copied = self._db.execute(query, (transfer.message, _COPIED)).fetchone() is not None
        source = replace(self._origin(stored, origin), redirected=copied)
        refused = await self._route(changes, transfer, stored, positions, source, patience=_PATIENCE)
        await self._finish(changes, transfer, stored, origin, {p: Outcome(f) for p, f in refused.items()})

    def defer(self, changes: Changes, transfer: Transfer, failures: dict[int, Failure]) -> None:
        recipients = {position: transfer.recipients[position] for position in failures}
        error = str(next(iter(failures.values())))
        if error != transfer.last_error:  # or five days of retries would fill the history
            for position, failure in failures.items():
                self.record(changes, transfer.message, Event(recipients[position], "deferred", str(failure)))
        attempts = transfer.attempts + 1
        due = max(transfer.due, time.time() + retry_delay(self.config.queue, attempts))
        hop = transfer.hop
        if transfer.routes:
            hops = transfer.routes.split()
            hop = hops[(hops.index(hop) + 1) % len(hops)]
        changes.transfers.append(
            replace(
                transfer,
                state="waiting",
                hop=hop,
                due=due,
                attempts=attempts,
                last_error=error,
                recipients=recipients,
            )
        )

    def set_aside(self, changes: Changes, transfer: Transfer, recipients: dict[int, str], why: str) -> None:
        aside = replace(
            transfer, id=self.ids.next(), state="aside", routes=None, last_error=why, recipients=recipients
        )
        changes.transfers.append(aside)
        for address in recipients.values():
            self.record(changes, transfer.message, Event(address, "set aside", why))

    def _origin(self, stored: StoredMessage, name: str) -> Origin:
        if name.startswith(OWN_REPORT):
            return Origin(name, name.removeprefix(OWN_REPORT))
        if stored.summary.kind != "report" or name == MAIL:
            return Origin(name)
        return Origin(name, model.origin_of_subject(self._db, stored.summary.mts_id, stored.recipients[0]))

    def _start(self, changes: Changes, arrival: NewMessage, stored: StoredMessage | None) -> Transfer:
        """Add a message, and return the pattern for its transfers."""
        changes.arrivals.append(arrival)
        for event in stored.report_events() if stored else ():
            self.record(changes, arrival.id, event)
        summary = arrival.summary
        expires_at = max(time.time(), summary.not_before) + self.config.queue.lifetime
        if summary.not_after is not None:
            expires_at = min(expires_at, summary.not_after)
        return Transfer(
            id=arrival.id,
            message=arrival.id,
            hop=UNROUTED,
            urgency=summary.urgency,
            due=summary.not_before,
            expires_at=expires_at,
            recipients={},
        )

    async def _answers(
        self,
        router: Router,
        stored: StoredMessage,
        positions: list[int],
        origin: Origin,
        seed: int,
        patience: float,
    ) -> dict[int, RouteResult]:
        """A recipient whose look-up is not to be waited for now goes to UNROUTED."""
        # A copy has passed the rules as its original, and its trace would now look like a loop.
        exempt = origin.redirected or origin.name.startswith(OWN_REPORT)
        answers: dict[int, RouteResult] = {} if exempt else dict(stored.check(origin.name, self.config))
        deadline = time.monotonic() + patience
        for position in positions:
            if position not in answers:
                route = partial(stored.route, position, router, origin, seed)
                try:
                    patient = patience and time.monotonic() < deadline
                    answers[position] = await router.run(route) if patient else cached_only(route)
                except CacheMiss:
                    answers[position] = (UNROUTED,)
        return {position: answers[position] for position in positions}

    async def _route(
        self,
        changes: Changes,
        pattern: Transfer,
        stored: StoredMessage,
        positions: list[int],
        origin: Origin,
        patience: float = 0.0,
    ) -> dict[int, Failure]:
        """Add a transfer for each next hop, and return the recipients that have none.

        Only housekeeping has patience. Anybody else would keep a peer, and all its other mail, waiting.
        """
        router = self.router
        answers = await self._answers(router, stored, positions, origin, pattern.message, patience)
        groups: dict[Hops, dict[int, str]] = {}
        failures: dict[int, Failure] = {}
        redirects: dict[int, Redirected] = {}
        for position, answer in answers.items():
            if isinstance(answer, Failure):
                failures[position] = answer
            elif isinstance(answer, Redirected):
                redirects[position] = answer
            else:
                groups.setdefault(answer, {})[position] = stored.recipients[position]
        if redirects:
            await self._redirect(changes, pattern, stored, redirects, origin)
        for hops, recipients in groups.items():
            self.peers.meet(hops, router)
            transfer = replace(
                pattern,
                id=self.ids.next(),
                state="waiting" if pattern.due > time.time() else "ready",
                hop=self._scheduler.choose(hops),
                routes=" ".join(hops) if len(hops) > 1 else None,
                attempts=0,
                last_error="",
                recipients=recipients,
            )
            changes.transfers.append(transfer)
            for address in recipients.values() if transfer.hop != UNROUTED else ():
                self.record(changes, transfer.message, Event(address, "queued", f"for {transfer.hop}"))
        if later := {position: failure for position, failure in failures.items() if failure.temporary}:
            unrouted = replace(
                pattern, id=self.ids.next(), hop=UNROUTED, routes=None, recipients=stored.recipients
            )
            self.defer(changes, unrouted, later)
        return {position: failure for position, failure in failures.items() if position not in later}

    async def _redirect(
        self,
        changes: Changes,
        transfer: Transfer,
        stored: StoredMessage,
        redirects: dict[int, Redirected],
        origin: Origin,
    ) -> None:
        """The new recipients get a message of their own: a transfer under way must keep its bytes."""
        assert isinstance(stored, X400Message | X400Report)
        message = self.ids.next()
        copy: StoredMessage = await sized(
            len(stored.content), partial(stored.redirected, redirects, transfer.message, self.config)
        )
        for position, redirect in redirects.items():
            names = ", ".join(str(name.address) for name in redirect.names)
            detail = f"to {names}, as {queue_id(message)}"
            self.record(changes, transfer.message, Event(stored.recipients[position], "redirected", detail))
        arrival = NewMessage(
            message, origin.name, copy.summary, self._labels(changes, transfer.message), copy.content
        )
        start = replace(self._start(changes, arrival, None), expires_at=transfer.expires_at)
        for address in copy.recipients.values():
            self.record(changes, message, Event(address, _COPIED, f"from {queue_id(transfer.message)}"))
        refused = await self._route(
            changes, start, copy, list(copy.recipients), replace(origin, redirected=True)
        )
        await self._finish(changes, start, copy, origin.name, {p: Outcome(f) for p, f in refused.items()})

    def _labels(self, changes: Changes, message: int) -> MailIds:
        query = "SELECT sender, message_id, mta_queue_id FROM messages WHERE id = ?"
        fresh = next((arrival.labels for arrival in changes.arrivals if arrival.id == message), None)
        return fresh or MailIds(*self._db.execute(query, (message,)).fetchone())

    async def _finish(
        self,
        changes: Changes,
        transfer: Transfer,
        stored: StoredMessage,
        origin: str,
        outcomes: dict[int, Outcome],
    ) -> None:
        """Let go of recipients. A failure is reported, or else kept for the operator."""
        untold: dict[Failure, dict[int, str]] = {}
        for position, outcome in outcomes.items():
            address = stored.recipients[position]
            if not outcome.failure:
                self.record(changes, transfer.message, Event(address, "delivered", outcome.reply))
            elif stored.reportable(position):
                self.record(changes, transfer.message, Event(address, "failed", str(outcome.failure)))
            else:
                untold.setdefault(outcome.failure, {})[position] = address
        for failure, recipients in untold.items():
            self.set_aside(changes, transfer, recipients, str(failure))
        own_id = self.ids.next()
        if outcomes and (report := stored.report(outcomes, transfer.message, own_id, self.config)):
            author = OWN_REPORT + origin
            start = self._start(
                changes, NewMessage(own_id, author, report.summary, MailIds(), report.content), report
            )
            refused = await self._route(
                changes, start, report, list(report.recipients), self._origin(report, author)
            )
            await self._finish(changes, start, report, author, {p: Outcome(f) for p, f in refused.items()})
