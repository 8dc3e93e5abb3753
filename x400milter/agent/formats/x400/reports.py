"""Delivery and non-delivery reports on messages and probes (X.411 14.5)."""

from datetime import datetime

from x400milter.agent.formats.x400.checks import traced
from x400milter.config.root import Config
from x400milter.link.messages import Outcome
from x400milter.routing.query import BadAddress
from x400milter.routing.recipients import ALTERNATIVE_ADDRESS_INFORMATION
from x400milter.x400.charset.printable import NOT_PRINTABLE
from x400milter.x400.common import Extension, MTSIdentifier
from x400milter.x400.p1 import mts_extensions as known
from x400milter.x400.p1.envelope import Message, MessageFlags, Probe, Recipient, RecipientFlags
from x400milter.x400.p1.report import Delivery, NonDelivery, Report, ReportedRecipient

_ORIGINATORS_REPORT = RecipientFlags.ORIGINATOR_REPORT | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT
_ANY_REPORT = _ORIGINATORS_REPORT | RecipientFlags.MTA_REPORT | RecipientFlags.MTA_NON_DELIVERY_REPORT
_LOOKALIKES = str.maketrans(
    {"@": "(a)", "<": "(", ">": ")", "[": "(", "]": ")", '"': "'", ";": ",", "_": "-"}
)
_LONGEST_INFORMATION = 256  # ub-supplementary-info-length
_ROOM_FOR_EACH_RECIPIENT = 2048


def wants_failure_report(recipient: Recipient, *, by_originator: bool = False) -> bool:
    return bool(recipient.flags & (_ORIGINATORS_REPORT if by_originator else _ANY_REPORT))


def _is_wanted(subject: Message | Probe, recipient: Recipient, outcome: Outcome) -> bool:
    if isinstance(subject, Probe):
        return True
    if outcome.failure:
        return wants_failure_report(recipient)
    if RecipientFlags.ORIGINATOR_REPORT in recipient.flags:
        return not outcome.relay_reports  # RFC 2156 Appendix A 3.2
    return RecipientFlags.MTA_REPORT in recipient.flags


def _information(subject: Message | Probe, outcome: Outcome) -> str:
    if outcome.failure:
        text = str(outcome.failure)
    elif isinstance(subject, Probe):
        text = "Probe serviced by the MIXER gateway"  # RFC 2156 5.3.9
    else:
        text = "Passed to Internet mail by the MIXER gateway"
    return as_information(text)


def as_information(text: str) -> str:
    """As far as a report's supplementary information can hold it."""
    return NOT_PRINTABLE.sub("?", text.translate(_LOOKALIKES))[:_LONGEST_INFORMATION].rstrip()


def _reported(
    subject: Message | Probe, recipient: Recipient, outcome: Outcome, arrival: datetime, now: datetime
) -> ReportedRecipient:
    failure = outcome.failure
    redirections = known.REDIRECTION_HISTORY.get(recipient.extensions)
    extensions = [known.REDIRECTION_HISTORY.make(redirections, strict=False)] if redirections else []
    if isinstance(failure, BadAddress):
        extensions.append(Extension(ALTERNATIVE_ADDRESS_INFORMATION, failure.alternatives))
    return ReportedRecipient(
        name=recipient.name,
        number=recipient.number,
        flags=recipient.flags,
        arrival=arrival,
        outcome=NonDelivery(failure.reason, failure.diagnostic) if failure else Delivery(now),
        intended_name=redirections[0].name if redirections else None,
        supplementary_information=_information(subject, outcome),
        extensions=tuple(extensions),
    )


def make_report(
    subject: Message | Probe,
    outcomes: dict[int, Outcome],
    *,
    identifier: str,
    arrival: datetime,
    now: datetime,
    config: Config,
) -> Report | None:
    """One report for all the outcomes that somebody asked to hear of."""
    recipients = tuple(
        _reported(subject, subject.recipients[position], outcome, arrival, now)
        for position, outcome in sorted(outcomes.items())
        if _is_wanted(subject, subject.recipients[position], outcome)
    )
    if not recipients:
        return None
    returned = None
    if (
        isinstance(subject, Message)
        and MessageFlags.RETURN_CONTENT in subject.flags
        and any(isinstance(recipient.outcome, NonDelivery) for recipient in recipients)
        # A report that is too large to transfer would tell nobody.
        and len(subject.content) + _ROOM_FOR_EACH_RECIPIENT * (len(recipients) + 1)
        < config.limits.message_size
    ):
        returned = subject.content
    # A report retraces its subject's way through distribution lists.
    lists = known.DL_EXPANSION_HISTORY.get(subject.extensions)
    history = (known.Expansion(subject.originator, lists[0].time), *lists) if lists else None
    correlator = known.CONTENT_CORRELATOR.get(subject.extensions)
    report = Report(
        identifier=MTSIdentifier(config.gateway.global_domain, identifier),
        destination=lists[-1].name if lists else subject.originator,
        trace=(),
        extensions=(known.ORIGINATOR_AND_DL_EXPANSION_HISTORY.make(history, strict=False),)
        if history
        else (),
        subject_identifier=subject.identifier,
        recipients=recipients,
        subject_trace=traced(subject, config.gateway, arrival).trace,
        original_types=subject.original_types,
        content_type=subject.content_type,
        content_identifier=subject.content_identifier,
        returned_content=returned,
        content_extensions=(known.CONTENT_CORRELATOR.make(correlator, strict=False),) if correlator else (),
    )
    return traced(report, config.gateway, now)
