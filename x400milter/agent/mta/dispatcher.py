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
from x400milter.agent.formats.failures import deferred_too_long
from x400milter.agent.formats.x400.message import X400Message, X400Report
from x400milter.agent.formats.x400.remarks import with_remark
from x400milter.agent.mta import access
from x400milter.agent.mta.peers import NO_RIGHTS
from x400milter.agent.mta.router import Origin, Router, RouteResult
from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import (
    COPIED,
    MAIL,
    NO_MAIL_IDS,
    NON_DELIVERY_REPORT,
    OWN_REPORT,
    QUEUED,
    TRANSFERRED,
    UNROUTED,
    Changes,
    Hops,
    Lease,
    MailIds,
    NewMessage,
    SearchTerms,
    Subject,
    Summary,
    Transfer,
)
from x400milter.agent.queue.store import QueueStore
from x400milter.asn1.ber import Octets
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Failure, try_later
from x400milter.config.root import Config
from x400milter.link.messages import DelayNotice, Form, Outcome
from x400milter.routing.query import Redirected
from x400milter.runtime.lookups import CacheMiss, cached_only, run_with_lookups
from x400milter.runtime.offload import offload

NOBODY = "no recipient has the responsibility bit set"
_LOOKUP_SECONDS = 15.0  # for one transfer, before its other recipients wait for another turn
_NOT_MAILED = Outcome()  # a mail that was sent has the reply of the relay
_NO_OUTCOME = Outcome(try_later("the engine gave no outcome"))


class _Job(Struct, frozen=True):
    """A message that is being dispatched."""

    stored: StoredMessage
    origin: Origin
    pattern: Transfer  # what its new transfers have in common
    sender: str = ""  # of a mail from the mail system
    refusal: Failure | None = None  # of a report that its peer may not make


class Dispatcher:
    """`choose` picks the hop to try first."""

    def __init__(self, router: Router, store: QueueStore, choose: Callable[[Hops], str]) -> None:
        self.router = router
        self._store, self._ids, self._choose = store, store.ids, choose

    @property
    def config(self) -> Config:
        return self.router.peers.config

    async def arrival(
        self,
        changes: Changes,
        message: int,
        stored: StoredMessage,
        positions: list[int],
        origin: str,
        mail_ids: MailIds,
        delay_notice: DelayNotice | None,
    ) -> dict[int, Failure]:
        """Gives the refusals that the mail system must answer for itself."""
        job = await self._add(changes, message, stored, origin, mail_ids, delay_notice)
        refused = await self._route(changes, job, positions)
        if origin != MAIL:
            await self._fail(changes, job, refused)
            return {}
        for position, failure in refused.items():
            changes.record(message, stored.recipients[position], "refused", str(failure))
        return refused

    async def own_report(self, changes: Changes, message: int, report: StoredMessage, about: str) -> None:
        """Queue a report that we made on a message from the origin `about`."""
        await self.own_message(changes, message, report, list(report.recipients), OWN_REPORT + about)

    async def own_message(
        self,
        changes: Changes,
        message: int,
        stored: StoredMessage,
        positions: list[int],
        origin: str,
        mail_ids: MailIds = NO_MAIL_IDS,
    ) -> None:
        """Queue a message that nobody is handing over, so that all of its failures are ours to report."""
        job = await self._add(changes, message, stored, origin, mail_ids)
        await self._fail(changes, job, await self._route(changes, job, positions))

    def unreadable(self, changes: Changes, form: Form, content: Octets, origin: str, why: str) -> int:
        """Keep what names no originator to report to."""
        summary = Summary(form=form, kind="unreadable")
        changes.messages.append(new := NewMessage(self._ids.next(), origin, summary, NO_MAIL_IDS, content))
        self.set_aside(changes, self._pattern(new.id, summary), {0: ""}, why)
        return new.id

    def sent(self, changes: Changes, transfer: Transfer) -> None:
        changes.finished.append(transfer)
        for address in transfer.recipients.values():
            changes.record(transfer.message, address, TRANSFERRED, f"to {transfer.hop}")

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
        job = _Job(stored, Origin(lease.origin), lease.transfer)
        if stored.summary.kind == "report" and lease.hop == MAIL and final == {0: _NOT_MAILED}:
            await self._unwanted_report(changes, job)
        else:
            await self._finish(changes, job, final)

    async def _unwanted_report(self, changes: Changes, job: _Job) -> None:
        """The engine mailed nothing, since the sender was null or asked for no report."""
        report, transfer = job.stored, job.pattern
        subject = await self._store.subject(report.summary.mts_id, report.recipients[0])
        failed = [event.recipient for event in report.report_events() if event.event == NON_DELIVERY_REPORT]
        if failed and not (subject and subject.kind == "probe"):  # the probe command reads the history
            why = (
                f"nobody is told that mail for {failed[0]} failed: its sender is null, or asked for no report"
            )
            self.set_aside(changes, transfer, transfer.recipients, why)
        else:
            changes.record(transfer.message, report.recipients[0], "discarded", "nobody asked for it by mail")

    async def route_again(self, changes: Changes, lease: Lease, stored: StoredMessage) -> None:
        """The checks apply again too, since an operator may retry what they set aside."""
        transfer, summary = lease.transfer, stored.summary
        changes.finished.append(transfer)
        # What could not be read at first has no recipients on record.
        positions = [p for p, address in transfer.recipients.items() if address] or list(stored.recipients)
        if not positions:
            raise DecodeError(NOBODY)
        expires_at = min(transfer.expires_at, summary.not_after or transfer.expires_at)
        origin, _, doubt = await self._origin(stored, lease.origin)
        origin = replace(origin, redirected=await self._store.is_copy(transfer.message))
        pattern = replace(transfer, due=summary.not_before, expires_at=expires_at, deadline=summary.not_after)
        sender = (await self._store.mail_ids(transfer.message)).sender if lease.origin == MAIL else ""
        job = _Job(stored, origin, pattern, sender, doubt if isinstance(doubt, Failure) else None)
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

    async def _origin(
        self, stored: StoredMessage, name: str
    ) -> tuple[Origin, Subject | None, Failure | str | None]:
        """For a peer's report also its subject, and any doubt that this peer should have sent it."""
        if name.startswith(OWN_REPORT):
            return Origin(name, name.removeprefix(OWN_REPORT)), None, None
        summary = stored.summary
        is_report = summary.kind == "report" and name != MAIL
        if not (is_report and (subject := await self._store.subject(summary.mts_id, stored.recipients[0]))):
            return Origin(name), None, None
        peer, reported = self.config.peer.get(name, NO_RIGHTS), [e.recipient for e in stored.report_events()]
        doubt = summary.mts_id and access.doubt_about_report(name, peer, reported, subject, summary.form)
        return Origin(name, subject.origin), subject, doubt

    async def _add(
        self,
        changes: Changes,
        message: int,
        stored: StoredMessage,
        name: str,
        mail_ids: MailIds,
        delay_notice: DelayNotice | None = None,
    ) -> _Job:
        origin, subject, doubt = await self._origin(stored, name)
        events = stored.report_events()
        if isinstance(doubt, Failure):
            events = []
        elif doubt:
            events = [replace(event, detail=f"{event.detail} ({doubt})".lstrip()) for event in events]
            if isinstance(stored, X400Report) and origin.of_subject == MAIL:
                stored = await offload(partial(with_remark, stored, doubt), len(stored.content))
        elif subject and subject.origin == MAIL and stored.summary.mts_id:
            failed = [event.recipient for event in events if event.event == NON_DELIVERY_REPORT]
            changes.unseen += [(original, address) for original in subject.messages for address in failed]
        if subject and stored.summary.mts_id and any(event.event == NON_DELIVERY_REPORT for event in events):
            changes.terms += [(original, SearchTerms(failed=True)) for original in subject.messages]
        if not isinstance(doubt, Failure):
            changes.answers += [(message, key) for key in stored.answers()]
        new = NewMessage(message, name, stored.summary, mail_ids, stored.content, delay_notice)
        changes.messages.append(new)
        changes.events += [(message, event) for event in events]
        refusal = doubt if isinstance(doubt, Failure) else None
        return _Job(stored, origin, self._pattern(message, stored.summary), mail_ids.sender, refusal)

    def _pattern(self, message: int, summary: Summary) -> Transfer:
        expires_at = max(time.time(), summary.not_before) + self.config.queue.lifetime
        return Transfer(
            id=message,
            message=message,
            hop=UNROUTED,
            urgency=summary.urgency,
            due=summary.not_before,
            expires_at=expires_at if summary.not_after is None else min(expires_at, summary.not_after),
            deadline=summary.not_after,
            recipients={},
        )

    def _refusals(self, job: _Job) -> dict[int, Failure]:
        stored, name, config = job.stored, job.origin.name, self.config
        # A copy has passed the checks as its original, and its trace would now look like a loop.
        if job.origin.redirected or name.startswith(OWN_REPORT):
            return {}
        failure = job.refusal or access.check_originator(
            name, config.peer.get(name, NO_RIGHTS), stored.originator
        )
        if stored.summary.not_before > time.time() + config.queue.longest_deferral:
            failure = failure or deferred_too_long(config.queue.longest_deferral)
        return dict.fromkeys(stored.recipients, failure) if failure else stored.check(name, config)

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
        return {position: router.open_to(job.sender, results[position]) for position in positions}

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
            if peer := self.config.peer.get(transfer.hop):
                for position, address in recipients.items():
                    changes.awaited += [
                        (transfer.message, address, a) for a in job.stored.awaited(position, peer)
                    ]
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
        known = next((terms.subject for each, terms in changes.terms if each == original), None)
        line = await self._store.subject_line(original) if known is None else known
        changes.terms.append((message, SearchTerms(subject=line)))
        for address in copy.recipients.values():
            changes.record(message, address, COPIED, f"from {queue_id(original)}")
        pattern = replace(self._pattern(message, copy.summary), expires_at=job.pattern.expires_at)
        job = _Job(copy, replace(job.origin, redirected=True), pattern, job.sender)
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
                if job.origin.name == MAIL:  # whoever now sends the same file again means it
                    changes.unseen.append((message, address))
            else:
                untold.setdefault(outcome.failure, {})[position] = address
        for failure, recipients in untold.items():
            self.set_aside(changes, job.pattern, recipients, str(failure))
        told = {p: each for p, each in outcomes.items() if not each.failure or stored.reportable(p)}
        if not told:
            return
        make = partial(stored.report, told, message, own_id := self._ids.next(), self.config)
        if report := await offload(make, len(stored.content)):  # it may return the content
            await self.own_report(changes, own_id, report, job.origin.name)
