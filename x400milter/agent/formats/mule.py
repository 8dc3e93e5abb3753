"""Internet mail in the queue, on its way to or from MULE. Its body stays opaque."""

import hashlib
from collections.abc import Collection
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from x400milter.agent.formats.failures import looping, too_large, too_many_recipients
from x400milter.agent.queue.ids import moment_of, queue_id
from x400milter.agent.queue.model import MAIL, NORMAL, Awaited, Event, Summary, answer_key
from x400milter.asn1.ber import Octets
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Failure
from x400milter.base.limits import DEFAULT_LIMITS, WIDEST_LIMITS, Limits
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.link.messages import Outcome
from x400milter.mail import mime, mule_trace
from x400milter.mail.dates import format_date
from x400milter.mail.dsn import DeliveryStatus, RecipientStatus, compose_dsn, read_dsn, recipient_status
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.header import Header, make_field, read_header, write_fields
from x400milter.mail.mule import Payload, read_stored, write_payload, write_stored
from x400milter.mail.priority import priority_of
from x400milter.mail.report import returned_fields, split_typed
from x400milter.mail.subject import subject_to_keep
from x400milter.x400.address.model import ORAddress

_LONGEST_ID = 998
_MOST_HOPS = 100  # RFC 5321 6.3
# Without RET=FULL, a DSN does not carry a large mail back over a slow link.
_LARGEST_RETURNED = 10_000
LATE = Failure("4.4.7", "the time given for delivery has passed")  # in mode N (RFC 2852 4.1.3)


def _message_id(header: Header) -> str:
    field = header.get("Message-ID")
    return field.value[:_LONGEST_ID] if field else ""


def _as_dsn(mail: Mail, limits: Limits) -> tuple[DeliveryStatus, str] | None:
    """What a DSN says, and its subject's Message-ID."""
    if mail.envelope.sender or len(mail.envelope.recipients) != 1:
        return None
    try:
        entity = mime.parse(mail.content, limits)
        status = read_dsn(entity, limits)
        return (status, _message_id(Header(returned_fields(entity, limits)))) if status else None
    except DecodeError:
        return None


class MuleMessage:
    def __init__(self, content: bytes, limits: Limits = DEFAULT_LIMITS) -> None:
        self.content: Octets = content
        self._payload = read_stored(content)
        self._mail = mail = self._payload.mail
        self._header = read_header(mail.content, limits)[0]
        self._dsn = _as_dsn(mail, limits)
        self.envelope = mail.envelope
        self.originator: ORAddress | str | None = mail.envelope.sender or None
        self.recipients = {n: recipient.address for n, recipient in enumerate(mail.envelope.recipients)}
        by = mail.envelope.deliver_by
        self.summary = Summary(
            form="mule",
            kind="report" if self._dsn else "message",
            originator=mail.envelope.sender,
            mts_id=self._dsn[1] if self._dsn else _message_id(self._header),
            urgency=max(0, NORMAL - (priority_of(mail, limits) or 0)),  # RFC 8494 3, step 6
            not_after=by.deadline.timestamp() if by and by.mode == "R" else None,
        )

    def fingerprint(self) -> bytes:
        """The same by whichever nodes the mail came, so the trace of MULE hops is left out."""
        content = self._mail.content
        gateways, end = mule_trace.hops(content)
        facts: list[object] = [self.envelope.sender, self.envelope.envid, mule_trace.is_circling(content)]
        if not self._header.get("Message-ID") and len(self._header.all("Received")) == len(gateways):
            facts.append(mule_trace.undated(content[:end]))  # only P_Mul's ID tells a repeat from a twin
        digest = hashlib.sha256(repr(facts).encode())
        digest.update(memoryview(content)[end:])
        return digest.digest()

    def report_events(self) -> list[Event]:
        return [
            Event(
                split_typed(recipient.final_recipient)[1],
                "non-delivery report" if recipient.action == "failed" else "delivery report",
                f"{recipient.action}, {recipient.status} {recipient.diagnostic_code or ''}".rstrip(),
            )
            for recipient in (self._dsn[0].recipients if self._dsn else ())
        ]

    def subject_line(self) -> str | None:
        return subject_to_keep(self._header, self.envelope.sender)

    def awaited(self, position: int, peer: Peer) -> list[Awaited]:
        recipient, message_id = self.envelope.recipients[position], self.summary.mts_id
        if not (peer.report_within and message_id and self.envelope.sender and recipient.asks_for("SUCCESS")):
            return []
        address = split_typed(recipient.orcpt)[1] if recipient.orcpt else recipient.address
        return [Awaited("delivery report", answer_key("dsn", message_id, address), peer.report_within)]

    def answers(self) -> list[str]:
        return [
            answer_key("dsn", self.summary.mts_id, split_typed(address)[1])
            for each in (self._dsn[0].recipients if self._dsn else ())
            for address in (each.final_recipient, each.original_recipient)
            if address and each.action != "delayed"
        ]

    def resent(self, message: int, config: Config) -> MuleMessage:
        """With the fields of RFC 5322 3.6.6."""
        now, gateway = moment_of(message), config.gateway
        fields = (
            make_field("Resent-Date", format_date(now)),
            make_field("Resent-From", gateway.effective_postmaster),
            make_field("Resent-Message-ID", f"<{queue_id(message)}@{gateway.domain}>"),
        )
        mail = Mail(replace(self.envelope, deliver_by=None), write_fields(fields) + self._mail.content)
        return MuleMessage(write_stored(replace(self._payload, mail=mail), now), WIDEST_LIMITS)

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        failure = self._refusal(config)
        return dict.fromkeys(self.recipients, failure) if failure else {}

    def _refusal(self, config: Config) -> Failure | None:
        if len(self.recipients) > config.limits.recipients:
            return too_many_recipients(config.limits)
        if mule_trace.is_circling(self._mail.content):
            return looping("it has passed this gateway before")
        if len(self._header.all("Received")) > _MOST_HOPS:
            return looping(f"it has made more than {_MOST_HOPS} hops")
        return None

    @property
    def names_its_subject(self) -> bool:
        """For a DSN from a peer: without a Message-ID, its subject would match any other such mail."""
        return bool(self.summary.mts_id) or not mule_trace.hops(self._mail.content)[0]

    def encode_for(self, hop: str, positions: Collection[int], message: int, config: Config) -> bytes:
        """An engine gets the stored form, and a peer the payload of RFC 8494."""
        now = datetime.now(UTC)
        payload = self._payload.only(positions)
        if hop == MAIL:
            by = self.envelope.deliver_by
            # Counted from now, a deadline of mode R that has just passed could not be written.
            return write_stored(payload, min(now, by.deadline - timedelta(seconds=1)) if by else now)
        if not mule_trace.hops(self._mail.content)[0]:
            us = mule_trace.gateway_name(config.gateway.domain, config.gateway.mta_name)
            payload = payload.with_field(
                mule_trace.departure_field(queue_id(message), us, moment_of(message))
            )
        return write_payload(payload, now)

    def reportable(self, position: int) -> bool:
        return bool(self.envelope.sender) and self.envelope.recipients[position].asks_for("FAILURE")

    def report(
        self, outcomes: dict[int, Outcome], message: int, own_id: int, config: Config
    ) -> MuleMessage | None:
        by, statuses = self.envelope.deliver_by, []
        for position, outcome in outcomes.items():
            recipient = self.envelope.recipients[position]
            if outcome.failure:
                if recipient.asks_for("FAILURE"):
                    statuses.append(recipient_status(recipient, "failed", outcome.failure))
            # RFC 3461 5.2.2, and RFC 2852 4.1.4
            elif (recipient.asks_for("SUCCESS") and not outcome.relay_reports) or (
                by and by.trace and not recipient.asks_for("NEVER")
            ):
                statuses.append(recipient_status(recipient, "relayed"))
        return self._dsn_for(statuses, message, own_id, config)

    def warn_at(self, message: int) -> float | None:
        """When a warning of LATE is due. One that was due before the mail came was another's to give."""
        by = self.envelope.deliver_by
        return (
            by.deadline.timestamp() if by and by.mode == "N" and by.deadline >= moment_of(message) else None
        )

    def warning(
        self, reasons: dict[int, Failure], message: int, own_id: int, config: Config
    ) -> MuleMessage | None:
        """The DSN that says why these recipients are delayed."""
        delayed = ((self.envelope.recipients[position], why) for position, why in reasons.items())
        statuses = [recipient_status(each, "delayed", why) for each, why in delayed if each.asks_for("DELAY")]
        return self._dsn_for(statuses, message, own_id, config)

    def _dsn_for(
        self, statuses: list[RecipientStatus], message: int, own_id: int, config: Config
    ) -> MuleMessage | None:
        envelope, gateway, now = self.envelope, config.gateway, moment_of(own_id)
        if not statuses or not envelope.sender:
            return None
        by = envelope.deliver_by
        status = DeliveryStatus(
            reporting_mta=f"dns; {gateway.domain}",
            recipients=tuple(statuses),
            envelope_id=envelope.envid,
            arrival_date=format_date(moment_of(message)),
            other=(("Deliver-By-Date", format_date(by.deadline)),) if by else (),
        )
        whole = envelope.ret == "FULL" if envelope.ret else len(self._mail.content) <= _LARGEST_RETURNED
        content = compose_dsn(
            status,
            postmaster=gateway.effective_postmaster,
            sender=envelope.sender,
            message_id=f"<{queue_id(own_id)}@{gateway.domain}>",
            now=now,
            original=self._mail.content,
            header_only=not whole or envelope.body == "BINARYMIME",
            limits=config.limits,
        )
        # A DSN has its subject's priority (RFC 6710 4.6).
        back = Envelope(
            "",
            (Recipient(envelope.sender),),
            body=None if content.isascii() else "8BITMIME",
            priority=envelope.priority,
        )
        return MuleMessage(write_stored(Payload(Mail(back, content)), now), config.limits)


class OversizedMuleMessage(MuleMessage):
    """The start of a mail that is past `limits.message_size`. It is reported, and never queued."""

    def __init__(self, content: bytes, limits: Limits) -> None:
        super().__init__(content, limits)
        self.envelope = replace(self.envelope, ret="HDRS")
        self.summary = replace(self.summary, whole=False)

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        return dict.fromkeys(self.recipients, too_large(config.limits))
