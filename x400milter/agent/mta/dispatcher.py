"""Works out what an arrival or an outcome does to the queue. Nothing here commits."""

import time
from functools import partial
from sqlite3 import Connection

from msgspec.structs import replace

from x400milter.agent.formats.base import Event, Origin, Parcel, Summary
from x400milter.agent.formats.x400.message import MessageParcel, ReportParcel
from x400milter.agent.mta.peers import KnownPeers
from x400milter.agent.mta.router import MAIL, UNROUTED, Answer, Hops, Router
from x400milter.agent.qmgr.message_cache import Parcels, sized
from x400milter.agent.qmgr.scheduler import Scheduler, retry_delay
from x400milter.agent.queue import model
from x400milter.agent.queue.ids import Ids, queue_id
from x400milter.agent.queue.model import Arrival, Changes, Labels, Leg
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Failure, try_later
from x400milter.config.root import Config
from x400milter.link.messages import Form, Outcome
from x400milter.routing.traffic import Redirected
from x400milter.runtime.lookups import WouldWait, without_waiting

OWN_REPORT = "(report for) "  # our own report's origin is this, and then that of its subject
NOBODY = "no recipient has the responsibility bit set"
_COPIED = "copied"  # the first event of a message that we made for redirected recipients
_PATIENCE = 15.0  # seconds of look-ups for one transfer, before its other recipients wait for another turn
_NO_OUTCOME = Outcome(try_later("the engine gave no outcome"))


class Planner:
    def __init__(self, config: Config, db: Connection, scheduler: Scheduler, parcels: Parcels) -> None:
        self._parcels = parcels
        self._db = db
        self._scheduler = scheduler
        self.ids = Ids(model.last_id(db))
        self.peers = KnownPeers(Router(config))

    @property
    def router(self) -> Router:
        return self.peers.router

    @property
    def config(self) -> Config:
        return self.peers.config

    def record(self, changes: Changes, message: int, event: Event) -> None:
        changes.events.append((message, self.ids.next(), event))

    async def arrival(
        self, changes: Changes, parcel: Parcel, positions: list[int], origin: str, labels: Labels
    ) -> tuple[int, dict[int, Failure]]:
        """The new message's id, and the refusals that the mail system must answer for itself."""
        message = self.ids.next()
        leg = self._start(changes, Arrival(message, origin, parcel.summary, labels, parcel.content), parcel)
        refused = await self._route(changes, leg, parcel, positions, self._origin(parcel, origin))
        if origin != MAIL:
            await self._finish(changes, leg, parcel, origin, {p: Outcome(f) for p, f in refused.items()})
            return message, {}
        for position, failure in refused.items():
            self.record(changes, message, Event(parcel.recipients[position], "refused", str(failure)))
        return message, refused

    def unreadable(self, changes: Changes, form: Form, content: bytes, origin: str, why: str) -> int:
        """Keep what names no originator to report to."""
        message = self.ids.next()
        arrival = Arrival(message, origin, Summary(form=form, kind="unreadable"), Labels(), content)
        self.set_aside(changes, self._start(changes, arrival, None), {0: ""}, why)
        return message

    def sent(self, changes: Changes, leg: Leg) -> None:
        changes.finished.append(leg)
        for address in leg.recipients.values():
            self.record(changes, leg.message, Event(address, "transferred", f"to {leg.hop}"))

    async def outcomes(
        self, changes: Changes, leg: Leg, parcel: Parcel, outcomes: dict[int, Outcome]
    ) -> None:
        """Recipients that failed for the time being stay in the transfer."""
        final: dict[int, Outcome] = {}
        later: dict[int, Failure] = {}
        for position in leg.recipients:
            outcome = outcomes.get(position, _NO_OUTCOME)
            if outcome.failure and outcome.failure.temporary:
                later[position] = outcome.failure
            else:
                final[position] = outcome
        if later:
            self.defer(changes, leg, later)
        else:
            changes.finished.append(leg)
        await self._finish(changes, leg, parcel, self._parcels.stored(leg.message).origin, final)

    async def route_again(self, changes: Changes, leg: Leg, parcel: Parcel) -> None:
        """The rules apply again too, since an operator may retry what they set aside."""
        origin, summary = self._parcels.stored(leg.message).origin, parcel.summary
        changes.finished.append(leg)
        # What could not be read at first has no recipients on record.
        positions = [p for p in leg.recipients if leg.recipients[p]] or list(parcel.recipients)
        if not positions:
            raise DecodeError(NOBODY)
        expires_at = min(leg.expires_at, summary.not_after or leg.expires_at)
        leg = replace(leg, due=summary.not_before, expires_at=expires_at)
        query = "SELECT 1 FROM events WHERE message = ? AND event = ?"
        copied = self._db.execute(query, (leg.message, _COPIED)).fetchone() is not None
        source = replace(self._origin(parcel, origin), redirected=copied)
        refused = await self._route(changes, leg, parcel, positions, source, patience=_PATIENCE)
        await self._finish(changes, leg, parcel, origin, {p: Outcome(f) for p, f in refused.items()})

    def defer(self, changes: Changes, leg: Leg, failures: dict[int, Failure]) -> None:
        recipients = {position: leg.recipients[position] for position in failures}
        error = str(next(iter(failures.values())))
        if error != leg.last_error:  # or five days of retries would fill the history
            for position, failure in failures.items():
                self.record(changes, leg.message, Event(recipients[position], "deferred", str(failure)))
        attempts = leg.attempts + 1
        due = max(leg.due, time.time() + retry_delay(self.config.queue, attempts))
        hop = leg.hop
        if leg.routes:
            hops = leg.routes.split()
            hop = hops[(hops.index(hop) + 1) % len(hops)]
        changes.legs.append(
            replace(
                leg,
                state="waiting",
                hop=hop,
                due=due,
                attempts=attempts,
                last_error=error,
                recipients=recipients,
            )
        )

    def set_aside(self, changes: Changes, leg: Leg, recipients: dict[int, str], why: str) -> None:
        aside = replace(
            leg, id=self.ids.next(), state="aside", routes=None, last_error=why, recipients=recipients
        )
        changes.legs.append(aside)
        for address in recipients.values():
            self.record(changes, leg.message, Event(address, "set aside", why))

    def _origin(self, parcel: Parcel, name: str) -> Origin:
        if name.startswith(OWN_REPORT):
            return Origin(name, name.removeprefix(OWN_REPORT))
        if parcel.summary.kind != "report" or name == MAIL:
            return Origin(name)
        return Origin(name, model.origin_of_subject(self._db, parcel.summary.mts_id, parcel.recipients[0]))

    def _start(self, changes: Changes, arrival: Arrival, parcel: Parcel | None) -> Leg:
        """Add a message, and return the pattern for its transfers."""
        changes.arrivals.append(arrival)
        for event in parcel.news() if parcel else ():
            self.record(changes, arrival.id, event)
        summary = arrival.summary
        expires_at = max(time.time(), summary.not_before) + self.config.queue.lifetime
        if summary.not_after is not None:
            expires_at = min(expires_at, summary.not_after)
        return Leg(
            id=arrival.id,
            message=arrival.id,
            hop=UNROUTED,
            urgency=summary.urgency,
            due=summary.not_before,
            expires_at=expires_at,
            recipients={},
        )

    async def _answers(
        self, router: Router, parcel: Parcel, positions: list[int], origin: Origin, seed: int, patience: float
    ) -> dict[int, Answer]:
        """A recipient whose look-up is not to be waited for now goes to UNROUTED."""
        # A copy has passed the rules as its original, and its trace would now look like a loop.
        exempt = origin.redirected or origin.name.startswith(OWN_REPORT)
        answers: dict[int, Answer] = {} if exempt else dict(parcel.refusals(origin.name, self.config))
        deadline = time.monotonic() + patience
        for position in positions:
            if position not in answers:
                route = partial(parcel.route, position, router, origin, seed)
                try:
                    patient = patience and time.monotonic() < deadline
                    answers[position] = await router.run(route) if patient else without_waiting(route)
                except WouldWait:
                    answers[position] = (UNROUTED,)
        return {position: answers[position] for position in positions}

    async def _route(
        self,
        changes: Changes,
        pattern: Leg,
        parcel: Parcel,
        positions: list[int],
        origin: Origin,
        patience: float = 0.0,
    ) -> dict[int, Failure]:
        """Add a transfer for each next hop, and return the recipients that have none.

        Only housekeeping has patience. Anybody else would keep a peer, and all its other mail, waiting.
        """
        router = self.router
        answers = await self._answers(router, parcel, positions, origin, pattern.message, patience)
        groups: dict[Hops, dict[int, str]] = {}
        failures: dict[int, Failure] = {}
        redirects: dict[int, Redirected] = {}
        for position, answer in answers.items():
            if isinstance(answer, Failure):
                failures[position] = answer
            elif isinstance(answer, Redirected):
                redirects[position] = answer
            else:
                groups.setdefault(answer, {})[position] = parcel.recipients[position]
        if redirects:
            await self._redirect(changes, pattern, parcel, redirects, origin)
        for hops, recipients in groups.items():
            self.peers.meet(hops, router)
            leg = replace(
                pattern,
                id=self.ids.next(),
                state="waiting" if pattern.due > time.time() else "ready",
                hop=self._scheduler.choose(hops),
                routes=" ".join(hops) if len(hops) > 1 else None,
                attempts=0,
                last_error="",
                recipients=recipients,
            )
            changes.legs.append(leg)
            for address in recipients.values() if leg.hop != UNROUTED else ():
                self.record(changes, leg.message, Event(address, "queued", f"for {leg.hop}"))
        if later := {position: failure for position, failure in failures.items() if failure.temporary}:
            unrouted = replace(
                pattern, id=self.ids.next(), hop=UNROUTED, routes=None, recipients=parcel.recipients
            )
            self.defer(changes, unrouted, later)
        return {position: failure for position, failure in failures.items() if position not in later}

    async def _redirect(
        self, changes: Changes, leg: Leg, parcel: Parcel, redirects: dict[int, Redirected], origin: Origin
    ) -> None:
        """The new recipients get a message of their own: a transfer under way must keep its bytes."""
        assert isinstance(parcel, MessageParcel | ReportParcel)
        message = self.ids.next()
        copy: Parcel = await sized(
            len(parcel.content), partial(parcel.redirected, redirects, leg.message, self.config)
        )
        for position, redirect in redirects.items():
            names = ", ".join(str(name.address) for name in redirect.names)
            detail = f"to {names}, as {queue_id(message)}"
            self.record(changes, leg.message, Event(parcel.recipients[position], "redirected", detail))
        arrival = Arrival(
            message, origin.name, copy.summary, self._labels(changes, leg.message), copy.content
        )
        start = replace(self._start(changes, arrival, None), expires_at=leg.expires_at)
        for address in copy.recipients.values():
            self.record(changes, message, Event(address, _COPIED, f"from {queue_id(leg.message)}"))
        refused = await self._route(
            changes, start, copy, list(copy.recipients), replace(origin, redirected=True)
        )
        await self._finish(changes, start, copy, origin.name, {p: Outcome(f) for p, f in refused.items()})

    def _labels(self, changes: Changes, message: int) -> Labels:
        query = "SELECT sender, message_id, mta_queue_id FROM messages WHERE id = ?"
        fresh = next((arrival.labels for arrival in changes.arrivals if arrival.id == message), None)
        return fresh or Labels(*self._db.execute(query, (message,)).fetchone())

    async def _finish(
        self, changes: Changes, leg: Leg, parcel: Parcel, origin: str, outcomes: dict[int, Outcome]
    ) -> None:
        """Let go of recipients. A failure is reported, or else kept for the operator."""
        untold: dict[Failure, dict[int, str]] = {}
        for position, outcome in outcomes.items():
            address = parcel.recipients[position]
            if not outcome.failure:
                self.record(changes, leg.message, Event(address, "delivered", outcome.reply))
            elif parcel.reportable(position):
                self.record(changes, leg.message, Event(address, "failed", str(outcome.failure)))
            else:
                untold.setdefault(outcome.failure, {})[position] = address
        for failure, recipients in untold.items():
            self.set_aside(changes, leg, recipients, str(failure))
        own_id = self.ids.next()
        if outcomes and (report := parcel.report(outcomes, leg.message, own_id, self.config)):
            author = OWN_REPORT + origin
            start = self._start(
                changes, Arrival(own_id, author, report.summary, Labels(), report.content), report
            )
            refused = await self._route(
                changes, start, report, list(report.recipients), self._origin(report, author)
            )
            await self._finish(changes, start, report, author, {p: Outcome(f) for p, f in refused.items()})
