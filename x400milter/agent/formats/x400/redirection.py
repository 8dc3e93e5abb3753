"""What a redirection does to an envelope (X.411 14.3.6)."""

from collections.abc import Mapping
from datetime import datetime

from msgspec.structs import replace

from x400milter.agent.formats.x400.checks import traced
from x400milter.config.gateway import GatewaySection
from x400milter.routing.query import Redirected
from x400milter.x400.common import Extension, ORName, OtherActions, Trace
from x400milter.x400.p1.envelope import Message, Probe, RecipientFlags
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE, REDIRECTION_HISTORY, Redirection
from x400milter.x400.p1.report import Report


def earlier_names(extensions: tuple[Extension, ...]) -> tuple[ORName, ...]:
    return tuple(step.name for step in REDIRECTION_HISTORY.get(extensions) or ())


def _with_step(extensions: tuple[Extension, ...], step: Redirection) -> tuple[Extension, ...]:
    history = REDIRECTION_HISTORY.get(extensions) or ()
    return REDIRECTION_HISTORY.put(extensions, (*history, step), strict=False)


def _marked[A: Message | Probe | Report](apdu: A, gateway: GatewaySection, now: datetime) -> A:
    """The action in our trace lets the message pass an MTA again without being taken for a loop."""

    def mark(trace: tuple[Trace, ...]) -> tuple[Trace, ...]:
        if not trace or trace[-1].domain.key != gateway.global_domain.key:
            return trace
        return (
            *trace[:-1],
            replace(trace[-1], other_actions=trace[-1].other_actions | OtherActions.REDIRECTED),
        )

    apdu = traced(apdu, gateway, now)
    internal = mark(INTERNAL_TRACE.get(apdu.extensions) or ())
    return replace(
        apdu, trace=mark(apdu.trace), extensions=INTERNAL_TRACE.put(apdu.extensions, internal, strict=False)
    )


def redirect_message[M: Message | Probe](
    apdu: M, redirects: Mapping[int, Redirected], gateway: GatewaySection, now: datetime
) -> M:
    """A copy for the new recipients alone. The further members of a group come last, with new numbers."""
    recipients = [
        replace(r, flags=RecipientFlags(r.flags & ~RecipientFlags.RESPONSIBILITY.value))
        for r in apdu.recipients
    ]
    number = max(recipient.number for recipient in recipients)
    for position, redirect in redirects.items():
        old = apdu.recipients[position]
        extensions = _with_step(old.extensions, Redirection(old.name, now, redirect.reason))
        recipients[position] = replace(old, name=redirect.names[0], extensions=extensions)
        for name in redirect.names[1:]:
            number += 1
            recipients.append(replace(old, name=name, number=number, extensions=extensions))
    return _marked(replace(apdu, recipients=tuple(recipients)), gateway, now)


def redirect_report(report: Report, redirect: Redirected, gateway: GatewaySection, now: datetime) -> Report:
    """RFC 1801 22.1. A report has one destination, so of a group the first member gets it."""
    extensions = _with_step(report.extensions, Redirection(report.destination, now, redirect.reason))
    return _marked(replace(report, destination=redirect.names[0], extensions=extensions), gateway, now)
