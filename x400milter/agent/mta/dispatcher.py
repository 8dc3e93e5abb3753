"""Works out what the arrival of a message, or the outcome of a transfer, does to the queue.

Each method adds to a `Changes`, which its caller commits. So a recipient is given up in the same commit that
queues its report or its redirected copy.
"""

import time
from collections.abc import Callable
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.formats.x400.message import X400Message, X400Report
from x400milter.agent.mta import access
from x400milter.agent.mta.peers import NO_RIGHTS
from x400milter.agent.mta.router import Origin, Router, RouteResult
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import (
    COPIED,
    MAIL,
    NO_MAIL_IDS,
    OWN_REPORT,
    QUEUED,
    UNROUTED,
    Changes,
    Hops,
    Lease,
    MailIds,
    NewMessage,
    Summary,
    Transfer,
)
from x400milter.agent.queue.store import QueueStore
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Failure, try_later
from x400milter.config.root import Config
from x400milter.link.messages import Form, Outcome
from x400milter.routing.query import Redirected
from x400milter.runtime.lookups import CacheMiss, cached_only, run_with_lookups
from x400milter.runtime.offload import offload

NOBODY = "no recipient has the responsibility bit set"
_LOOKUP_SECONDS = 15.0  # for one transfer, before its other recipients wait for another turn
_NO_OUTCOME = Outcome(try_later("the engine gave no outcome"))


class _Job(Struct, frozen=True):
    """A message that is being dispatched."""

    stored: StoredMessage
    origin: Origin
    pattern: Transfer  # what its new transfers have in common


class Dispatcher:
    """`choose` picks the hop to try first."""

    def __init__(self, router: Router, store: QueueStore, choose: Callable[[Hops], str]) -> None:
        self.router = router
        self._store, self._ids, self._choose = store, store.ids, choose

    @property
    def config(self) -> Config:
        return self.router.peers.config

    async def arrival(
        self, changes: Changes, stored: StoredMessage, positions: list[int], origin: str, mail_ids: MailIds
    ) -> tuple[int, dict[int, Failure]]:
        """The new message's id, and the refusals that the mail system must answer for itself."""
        message = self._ids.next()
        job = await self._add(changes, message, stored, origin, mail_ids)
        refused = await self._route(changes, job, positions)
        if origin != MAIL:
            await self._fail(changes, job, refused)
            return message, {}
        for position, failure in refused.items():
            changes.record(message, stored.recipients[position], "refused", str(failure))
        return message, refused

    async def own_report(self, changes: Changes, message: int, report: StoredMessage, about: str) -> None:
        """Queue a report that we made on a message from the origin `about`."""
        job = await self._add(changes, message, report, OWN_REPORT + about, NO_MAIL_IDS)
        await self._fail(changes, job, await self._route(changes, job, list(report.recipients)))

    def unreadable(self, changes: Changes, form: Form, content: bytes, origin: str, why: str) -> int:
        """Keep what names no originator to report to."""
        summary = Summary(form=form, kind="unreadable")
        changes.messages.append(new := NewMessage(self._ids.next(), origin, summary, NO_MAIL_IDS, content))
        self.set_aside(changes, self._pattern(new.id, summary), {0: ""}, why)
        return new.id

    def sent(self, changes: Changes, transfer: Transfer) -> None:
        changes.finished.append(transfer)
        for address in transfer.recipients.values():
            changes.record(transfer.message, address, "transferred", f"to {transfer.hop}")

    async def outcomes(
        self, changes: Changes, lease: Lease, stored: StoredMessage, outcomes: dict[int, Outcome]
    ) -> None:
        """Recipients that failed for the time being stay in the transfer."""
        final: dict[int, Outcome] = {}
        later: dict[int, Failure] = {}
        for position in lease.transfer.recipients:
            outcome = outcomes.get(position, _NO_OUTCOME)
            if outcome.failure and outcome.failure.temporary:
                later[position] = outcome.failure
            else:
                final[position] = outcome
        if later:
            self.defer(changes, lease.transfer, later)
        else:
            changes.finished.append(lease.transfer)
        await self._finish(changes, _Job(stored, Origin(lease.origin), lease.transfer), final)

    async def route_again(self, changes: Changes, lease: Lease, stored: StoredMessage) -> None:
        """The checks apply again too, since an operator may retry what they set aside."""
        transfer, summary = lease.transfer, stored.summary
        changes.finished.append(transfer)
        # What could not be read at first has no recipients on record.
        positions = [p for p, address in transfer.recipients.items() if address] or list(stored.recipients)
        if not positions:
            raise DecodeError(NOBODY)
        expires_at = min(transfer.expires_at, summary.not_after or transfer.expires_at)
        origin = await self._origin(stored, lease.origin)
        origin = replace(origin, redirected=await self._store.is_copy(transfer.message))
        job = _Job(stored, origin, replace(transfer, due=summary.not_before, expires_at=expires_at))
        await self._fail(changes, job, await self._route(changes, job, positions, _LOOKUP_SECONDS))

    def defer(self, changes: Changes, transfer: Transfer, failures: dict[int, Failure]) -> None:
        """Try these recipients later, by the next of their routes."""
        recipients = {position: transfer.recipients[position] for position in failures}
        error = str(next(iter(failures.values())))
        if error != transfer.last_error:  # or five days of retries would fill the history
            for position, failure in failures.items():
                changes.record(transfer.message, recipients[position], "deferred", str(failure))
        attempts = transfer.attempts + 1
        due = max(transfer.due, time.time() + self.config.queue.retry_delay(attempts))
        hops = (transfer.routes or transfer.hop).split()
        hop = hops[(hops.index(transfer.hop) + 1) % len(hops)]
        waiting = replace(transfer, state="waiting", hop=hop, due=due, recipients=recipients)
        changes.transfers.append(replace(waiting, attempts=attempts, last_error=error))

    def set_aside(self, changes: Changes, transfer: Transfer, recipients: dict[int, str], why: str) -> None:
        aside = replace(transfer, id=self._ids.next(), state="aside", routes=None)
        changes.transfers.append(replace(aside, last_error=why, recipients=recipients))
        for address in recipients.values():
            changes.record(transfer.message, address, "set aside", why)

    async def _origin(self, stored: StoredMessage, name: str) -> Origin:
        if name.startswith(OWN_REPORT):
            return Origin(name, name.removeprefix(OWN_REPORT))
        if stored.summary.kind != "report" or name == MAIL:
            return Origin(name)
        return Origin(name, await self._store.origin_of_subject(stored.summary.mts_id, stored.recipients[0]))

    async def _add(
        self, changes: Changes, message: int, stored: StoredMessage, origin: str, mail_ids: MailIds
    ) -> _Job:
        changes.messages.append(NewMessage(message, origin, stored.summary, mail_ids, stored.content))
        changes.events += [(message, event) for event in stored.report_events()]
        return _Job(stored, await self._origin(stored, origin), self._pattern(message, stored.summary))

    def _pattern(self, message: int, summary: Summary) -> Transfer:
        expires_at = max(time.time(), summary.not_before) + self.config.queue.lifetime
        return Transfer(
            id=message,
            message=message,
            hop=UNROUTED,
            urgency=summary.urgency,
            due=summary.not_before,
            expires_at=expires_at if summary.not_after is None else min(expires_at, summary.not_after),
            recipients={},
        )

    def _refusals(self, job: _Job) -> dict[int, Failure]:
        stored, name, config = job.stored, job.origin.name, self.config
        # A copy has passed the checks as its original, and its trace would now look like a loop.
        if job.origin.redirected or name.startswith(OWN_REPORT):
            return {}
        if failure := access.check_originator(name, config.peer.get(name, NO_RIGHTS), stored.originator):
            return dict.fromkeys(stored.recipients, failure)
        return stored.check(name, config)

    async def _results(
        self, router: Router, job: _Job, positions: list[int], lookup_seconds: float
    ) -> dict[int, RouteResult]:
        """A recipient whose look-up there is no time for goes to UNROUTED."""
        results: dict[int, RouteResult] = dict(self._refusals(job))
        deadline = time.monotonic() + lookup_seconds
        for position in positions:
            if position not in results:
                route = partial(router.route_recipient, job.stored, position, job.origin, job.pattern.message)
                try:
                    may_wait = lookup_seconds and time.monotonic() < deadline
                    results[position] = await run_with_lookups(route) if may_wait else cached_only(route)
                except CacheMiss:
                    results[position] = (UNROUTED,)
        return {position: results[position] for position in positions}

    async def _route(
        self, changes: Changes, job: _Job, positions: list[int], lookup_seconds: float = 0.0
    ) -> dict[int, Failure]:
        """Add a transfer for each next hop, and return the recipients that have none.

        By default it does not wait for DNS or LDAP, since a peer and all its other mail would wait too.
        Such a recipient is queued as UNROUTED, and the timers call `route_again`, which does wait.
        """
        router, pattern, addresses = self.router, job.pattern, job.stored.recipients
        groups: dict[Hops, dict[int, str]] = {}
        failures: dict[int, Failure] = {}
        redirects: dict[int, Redirected] = {}
        for position, result in (await self._results(router, job, positions, lookup_seconds)).items():
            if isinstance(result, Failure):
                failures[position] = result
            elif isinstance(result, Redirected):
                redirects[position] = result
            else:
                groups.setdefault(result, {})[position] = addresses[position]
        if redirects:
            await self._redirect(changes, job, redirects)
        for hops, recipients in groups.items():
            self.router.peers.register(hops, router.peers)
            transfer = replace(
                pattern,
                id=self._ids.next(),
                state="waiting" if pattern.due > time.time() else "ready",
                hop=self._choose(hops),
                routes=" ".join(hops) if len(hops) > 1 else None,
                attempts=0,
                last_error="",
                recipients=recipients,
            )
            changes.transfers.append(transfer)
            for address in recipients.values() if transfer.hop != UNROUTED else ():
                changes.record(transfer.message, address, QUEUED, f"for {transfer.hop}")
        if later := {position: failure for position, failure in failures.items() if failure.temporary}:
            unrouted = replace(pattern, id=self._ids.next(), hop=UNROUTED, routes=None, recipients=addresses)
            self.defer(changes, unrouted, later)
        return {position: failure for position, failure in failures.items() if position not in later}

    async def _redirect(self, changes: Changes, job: _Job, redirects: dict[int, Redirected]) -> None:
        """The new recipients get a message of their own: a transfer under way must keep its bytes."""
        stored, original, message = job.stored, job.pattern.message, self._ids.next()
        assert isinstance(stored, X400Message | X400Report)
        copy: StoredMessage = await offload(
            partial(stored.redirected, redirects, original, self.config), len(stored.content)
        )
        for position, redirect in redirects.items():
            detail = f"to {', '.join(str(name.address) for name in redirect.names)}, as {queue_id(message)}"
            changes.record(original, stored.recipients[position], "redirected", detail)
        uncommitted = next((new.mail_ids for new in changes.messages if new.id == original), None)
        mail_ids = uncommitted or await self._store.mail_ids(original)
        changes.messages.append(NewMessage(message, job.origin.name, copy.summary, mail_ids, copy.content))
        for address in copy.recipients.values():
            changes.record(message, address, COPIED, f"from {queue_id(original)}")
        pattern = replace(self._pattern(message, copy.summary), expires_at=job.pattern.expires_at)
        job = _Job(copy, replace(job.origin, redirected=True), pattern)
        await self._fail(changes, job, await self._route(changes, job, list(copy.recipients)))

    async def _fail(self, changes: Changes, job: _Job, failures: dict[int, Failure]) -> None:
        await self._finish(changes, job, {position: Outcome(each) for position, each in failures.items()})

    async def _finish(self, changes: Changes, job: _Job, outcomes: dict[int, Outcome]) -> None:
        """Give up recipients. A failure is reported, or else set aside for the operator."""
        stored, message = job.stored, job.pattern.message
        untold: dict[Failure, dict[int, str]] = {}
        for position, outcome in outcomes.items():
            address = stored.recipients[position]
            if not outcome.failure:
                changes.record(message, address, "delivered", outcome.reply)
            elif stored.reportable(position):
                changes.record(message, address, "failed", str(outcome.failure))
            else:
                untold.setdefault(outcome.failure, {})[position] = address
        for failure, recipients in untold.items():
            self.set_aside(changes, job.pattern, recipients, str(failure))
        if outcomes and (report := stored.report(outcomes, message, own_id := self._ids.next(), self.config)):
            await self.own_report(changes, own_id, report, job.origin.name)
