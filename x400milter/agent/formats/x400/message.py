"""An MTS-APDU in the queue. Its content stays opaque."""

from collections.abc import Collection, Mapping
from functools import cached_property

from msgspec.structs import replace

from x400milter.agent.formats.failures import too_many_recipients
from x400milter.agent.formats.x400 import acknowledgements, checks, fingerprints
from x400milter.agent.formats.x400.redirection import earlier_names, redirect_message, redirect_report
from x400milter.agent.formats.x400.reports import make_report, wants_failure_report
from x400milter.agent.formats.x400.subject import subject_of
from x400milter.agent.formats.x400.unwrapping import unwrapped_envelope, unwrapped_recipient
from x400milter.agent.queue.ids import moment_of, queue_id
from x400milter.agent.queue.model import MAIL, NORMAL, Awaited, Event, Summary, answer_key
from x400milter.amhs import aftn_gateway
from x400milter.amhs.addresses import AftnAddresses
from x400milter.asn1.ber import Octets
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure, Reason, code_name
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.link.messages import Outcome
from x400milter.routing.query import Redirected, RoutingQuery
from x400milter.runtime.spool import spooled
from x400milter.x400.address import directory_name
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import MTSIdentifier, ORName
from x400milter.x400.p1.apdu import APDU, apdu_parts
from x400milter.x400.p1.downgrade import recipient_to_1984, to_1984
from x400milter.x400.p1.envelope import Message, Probe, RecipientFlags
from x400milter.x400.p1.mixer_marker import without_mixer_marker
from x400milter.x400.p1.mts_extensions import (
    LATEST_DELIVERY_TIME,
    RECIPIENT_REASSIGNMENT_PROHIBITED,
)
from x400milter.x400.p1.report import NonDelivery, Report, ReportedRecipient
from x400milter.x400.p1.security_label import with_label_of
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.p772.precedence import mt_priority

_DELIVERY_REPORT = RecipientFlags.MTA_REPORT | RecipientFlags.ORIGINATOR_REPORT


def identifier_text(identifier: MTSIdentifier) -> str:
    """The queue's spelling: that of an X400-MTS-Identifier field, but with nothing escaped."""
    domain = identifier.domain
    prmd = f"/PRMD={domain.prmd}" if domain.prmd else ""
    return f"[{prmd}/ADMD={domain.admd}/C={domain.country}/;{identifier.local}]"


def _own_identifier(message: int, config: Config) -> MTSIdentifier:
    return MTSIdentifier(config.gateway.global_domain, f"{config.gateway.mta_name[:20]}.{queue_id(message)}")


def _name_text(name: ORName) -> str:
    text = str(name.address)
    return directory_name.to_text(name.directory_name) if text == "/" and name.directory_name else text


def _news(recipient: ReportedRecipient) -> Event:
    outcome, said = recipient.outcome, recipient.supplementary_information
    if not isinstance(outcome, NonDelivery):
        return Event(str(recipient.name.address), "delivery report", said or "")
    detail = code_name(Reason, outcome.reason) or str(outcome.reason)
    if outcome.diagnostic is not None:
        detail += f", {code_name(Diagnostic, outcome.diagnostic) or outcome.diagnostic}"
    return Event(str(recipient.name.address), "non-delivery report", f"{detail}: {said}" if said else detail)


def _encode(apdu: APDU, config: Config) -> Octets:
    return spooled(apdu_parts(apdu, strict=False), config)


def _for_hop(apdu: APDU, hop: str, message: int, config: Config, traced: bool) -> APDU:
    """`traced` is set for what our engine converted, since conversion has added this MTA's trace."""
    peer = config.peer.get(hop)
    old = peer is not None and peer.mode == "1984"
    apdu = unwrapped_envelope(apdu)
    if not traced:
        # The downgrade drops internal trace, so only an external element would show this hop.
        apdu = checks.traced(apdu, config.gateway, moment_of(message), always_external=old)
    if peer and not peer.effective_profile.knows_mixer_marker:
        apdu = without_mixer_marker(apdu)
    return to_1984(apdu) if old else apdu


class X400Message:
    """A message or a probe."""

    def __init__(self, apdu: Message | Probe, content: Octets, *, traced: bool = False) -> None:
        self._apdu = apdu
        self._traced = traced
        self._aftn_refusals: dict[AftnAddresses, Failure | None] = {}
        self.content = content
        self.recipients = {n: _name_text(r.name) for n, r in enumerate(apdu.recipients) if r.responsible}
        self.originator: ORAddress | str | None = apdu.originator.address
        message = apdu if isinstance(apdu, Message) else None
        latest = LATEST_DELIVERY_TIME.get(apdu.extensions)
        self.summary = Summary(
            form="x400",
            kind="message" if message else "probe",
            originator=str(apdu.originator.address),
            mts_id=identifier_text(apdu.identifier),
            urgency=NORMAL - mt_priority(message) if message else NORMAL,  # RFC 8494 3
            not_before=message.deferred_until.timestamp() if message and message.deferred_until else 0.0,
            not_after=latest.timestamp() if latest else None,
        )

    def fingerprint(self) -> bytes:
        return fingerprints.of_message(self._apdu, self.summary)

    def report_events(self) -> list[Event]:
        return []

    def subject_line(self) -> str | None:
        return self._subject_line

    @cached_property
    def _subject_line(self) -> str | None:
        return subject_of(self._apdu) if isinstance(self._apdu, Message) else None

    def awaited(self, position: int, peer: Peer) -> list[Awaited]:
        recipient, awaited = self._apdu.recipients[position], []
        if peer.report_within and recipient.flags & _DELIVERY_REPORT:
            key = answer_key("report", self.summary.mts_id, recipient.number)
            awaited.append(Awaited("delivery report", key, peer.report_within))
        if peer.profile.wants_ats_message and (subject := self._to_be_acknowledged):
            key = acknowledgements.receipt_key(subject, recipient.name)
            key += answer_key("non-delivery", self.summary.mts_id, recipient.number)  # then none can come
            seconds = peer.report_within or acknowledgements.USUALLY_DUE_WITHIN
            awaited.append(Awaited("SS acknowledgement", key, seconds))
        return awaited

    @cached_property
    def _to_be_acknowledged(self) -> IPMIdentifier | None:
        return acknowledgements.to_be_acknowledged(self._apdu)

    def answers(self) -> list[str]:
        return acknowledgements.receipt_keys(self._apdu)

    def resent(self, message: int, config: Config) -> X400Message:
        extensions = LATEST_DELIVERY_TIME.remove(self._apdu.extensions)
        apdu = replace(self._apdu, identifier=_own_identifier(message, config), extensions=extensions)
        return X400Message(apdu, _encode(apdu, config), traced=self._traced)

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        if failure := self._refusal(origin, config):
            return dict.fromkeys(self.recipients, failure)
        recipients = self._apdu.recipients
        return {n: f for n in self.recipients if (f := checks.critical(recipients[n].extensions))}

    def _refusal(self, origin: str, config: Config) -> Failure | None:
        apdu = self._apdu
        if origin == MAIL:
            return None
        if len(self.recipients) > config.limits.recipients:
            return too_many_recipients(config.limits)
        return checks.loop(apdu, config.gateway) or checks.critical(
            apdu.extensions, labels=config.gateway.security_labels
        )

    @cached_property
    def _query(self) -> RoutingQuery:
        apdu = self._apdu
        converted = (element.converted_types for element in reversed(apdu.trace))
        return RoutingQuery(
            originator=upgrade_address(apdu.originator.address),
            size=len(apdu.content) if isinstance(apdu, Message) else apdu.content_length or 0,
            content_type=apdu.content_type,
            types=next(filter(None, converted), apdu.original_types),
            extensions=apdu.extensions,
            may_redirect=not RECIPIENT_REASSIGNMENT_PROHIBITED.get(apdu.extensions),
        )

    def routing_query(self, position: int, relayed: bool, seed: int) -> tuple[ORName, RoutingQuery]:
        recipient = self._apdu.recipients[position]
        query = replace(self._query, relayed=relayed, seed=seed)
        if own := recipient.extensions:
            query = replace(query, extensions=query.extensions + own, earlier=earlier_names(own))
        return recipient.name, query

    def objection_to_1984(self, position: int) -> Failure | None:
        """Why a peer of 1984 could not be given this recipient."""
        try:
            recipient_to_1984(unwrapped_recipient(self._apdu.recipients[position]))
        except Refused as error:
            return error.failure
        return None

    def objection_of_aftn(self, position: int, addresses: AftnAddresses) -> Failure | None:
        """Why a gateway to the AFTN would refuse this recipient. Raises Unavailable."""
        if addresses not in self._aftn_refusals:
            self._aftn_refusals[addresses] = aftn_gateway.message_refusal(
                self._apdu, addresses, WIDEST_LIMITS
            )
        address = self._apdu.recipients[position].name.address
        return self._aftn_refusals[addresses] or aftn_gateway.recipient_refusal(address, addresses)

    def redirected(self, redirects: Mapping[int, Redirected], message: int, config: Config) -> X400Message:
        apdu = redirect_message(self._apdu, redirects, config.gateway, moment_of(message))
        return X400Message(apdu, _encode(apdu, config))

    def encode_for(self, hop: str, positions: Collection[int], message: int, config: Config) -> Octets:
        apdu, peer = self._apdu, config.peer.get(hop)
        # Only now is it known how many of the recipients this peer gets.
        if peer and peer.profile.leads_to_aftn and (failure := aftn_gateway.count_refusal(len(positions))):
            raise Refused(failure)
        if len(positions) < len(self.recipients):
            # All recipients stay in the envelope; the bit says whose they are (X.411 12.2.1.1.1.6).
            others = self.recipients.keys() - positions
            recipients = tuple(
                replace(r, flags=RecipientFlags(r.flags - RecipientFlags.RESPONSIBILITY))
                if n in others
                else r
                for n, r in enumerate(apdu.recipients)
            )
            apdu = replace(apdu, recipients=recipients)
        outgoing = apdu if hop == MAIL else _for_hop(apdu, hop, message, config, self._traced)
        return self.content if outgoing is self._apdu else _encode(outgoing, config)

    def reportable(self, position: int) -> bool:
        if isinstance(self._apdu, Probe):
            return True
        # For mail that we converted, the originating MTA is we, and only its sender reads reports.
        return wants_failure_report(self._apdu.recipients[position], by_originator=self._traced)

    def report(
        self, outcomes: dict[int, Outcome], message: int, own_id: int, config: Config
    ) -> X400Report | None:
        report = make_report(
            self._apdu,
            outcomes,
            identifier=_own_identifier(own_id, config).local,
            arrival=moment_of(message),
            now=moment_of(own_id),
            config=config,
        )
        report = with_label_of(self._apdu, report) if report else None
        return X400Report(report, _encode(report, config)) if report else None


class X400Report:
    """A report. Its one recipient is its destination."""

    def __init__(self, report: Report, content: Octets, *, traced: bool = False) -> None:
        self._report = report
        self._traced = traced
        self.content = content
        self.recipients = {0: str(report.destination.address)}
        self.originator: ORAddress | str | None = None
        self.summary = Summary(form="x400", kind="report", mts_id=identifier_text(report.subject_identifier))

    def fingerprint(self) -> bytes:
        return fingerprints.of_report(self._report)

    def report_events(self) -> list[Event]:
        return [_news(recipient) for recipient in self._report.recipients]

    def subject_line(self) -> None:
        return None

    def awaited(self, position: int, peer: Peer) -> list[Awaited]:
        return []

    def answers(self) -> list[str]:
        """By number, since a redirection or a downgrade changes a recipient's name."""
        subject, recipients = self.summary.mts_id, self._report.recipients
        failed = (each for each in recipients if isinstance(each.outcome, NonDelivery))
        return [
            *(answer_key("report", subject, each.number) for each in recipients),
            *(answer_key("non-delivery", subject, each.number) for each in failed),
        ]

    def resent(self, message: int, config: Config) -> X400Report:
        report = replace(self._report, identifier=_own_identifier(message, config))
        return X400Report(report, _encode(report, config), traced=self._traced)

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        if origin == MAIL:
            return {}
        failure = checks.loop(self._report, config.gateway) or checks.critical(
            self._report.extensions, labels=config.gateway.security_labels
        )
        return {0: failure} if failure else {}

    def routing_query(self, seed: int) -> tuple[ORName, RoutingQuery]:
        earlier = earlier_names(self._report.extensions)
        query = RoutingQuery(size=len(self.content), is_report=True, earlier=earlier, seed=seed)
        return self._report.destination, query

    def redirected(self, redirects: Mapping[int, Redirected], message: int, config: Config) -> X400Report:
        report = redirect_report(self._report, redirects[0], config.gateway, moment_of(message))
        return X400Report(report, _encode(report, config))

    def encode_for(self, hop: str, positions: Collection[int], message: int, config: Config) -> Octets:
        outgoing = self._report if hop == MAIL else _for_hop(self._report, hop, message, config, self._traced)
        return self.content if outgoing is self._report else _encode(outgoing, config)

    def reportable(self, position: int) -> bool:
        return False

    def report(self, outcomes: dict[int, Outcome], message: int, own_id: int, config: Config) -> None:
        return None
