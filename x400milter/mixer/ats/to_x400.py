"""A mail as an ATS message (Doc 9880 4.4.2), and an MDN as the acknowledgement of one (4.4.3)."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from x400milter.amhs import aftn_gateway
from x400milter.amhs.ats_message import (
    SERVICE_SUBJECT,
    AtsHeader,
    AtsPriority,
    filing_time_of,
    heading_extensions,
    moment_of,
    split_header,
    write_header,
)
from x400milter.base.errors import AddressError, Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.profile import Profile
from x400milter.base.text import printable_ascii
from x400milter.mail.address import split_address
from x400milter.mail.envelope import Envelope
from x400milter.mail.mdn import Disposition, read_mdn
from x400milter.mail.mime import Entity
from x400milter.mixer.ats.body import AtsBody, find_body, in_ia5
from x400milter.mixer.ats.fields import OHI_FIELD, bad_field, read_fields
from x400milter.mixer.body.information_types import information_types
from x400milter.mixer.context import Converted, MixerContext
from x400milter.mixer.envelope import security_label
from x400milter.mixer.envelope import to_x400 as submission
from x400milter.mixer.identifiers import new_local_identifier, to_ipm_identifier
from x400milter.mixer.ipn.from_mdn import explanation, mdn_to_ipn
from x400milter.mixer.notation import parse_time
from x400milter.mixer.report.names import recipient_name
from x400milter.x400.common import ContentType, Extension, MTSIdentifier, ORName, Priority, Trace
from x400milter.x400.p1.envelope import USUAL_RECIPIENT_FLAGS, Message, MessageFlags, Recipient
from x400milter.x400.p1.mts_extensions import CONVERSION_WITH_LOSS_PROHIBITED, INTERNAL_TRACE
from x400milter.x400.p1.report import Report
from x400milter.x400.p2.body import IA5Text
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.heading import Heading, Notifications, ORDescriptor, RecipientSpecifier
from x400milter.x400.p2.ipm import IPM, BodyPart
from x400milter.x400.p2.ipm_extensions import PRECEDENCE
from x400milter.x400.p2.ipn import IPN, Receipt

_ARC_OF_MIXER = "1.3.6.1.7.1."
_WORST_CLOCK = timedelta(days=100 * 365)


class MailToAts:
    """Converts one mail, whose Message-ID is, or is to be, `msg_id`. Raises Refused."""

    def __init__(
        self,
        mail: Entity,
        envelope: Envelope,
        msg_id: str,
        context: MixerContext,
        profile: Profile,
        now: datetime,
    ) -> None:
        self._mail, self._envelope, self._msg_id = mail, envelope, msg_id
        # An SS must be acknowledged, even at a site that wants no read receipts.
        self._context = replace(context, read_receipts=True)
        self._profile, self._now = profile, now
        self._addresses = context.mapper.aftn

    def convert(self, names: Mapping[int, ORName]) -> Converted:
        self._check_header()
        if mdn := read_mdn(self._mail, self._context.limits):
            converted = self._acknowledgement(mdn, names)
        else:
            originator = self._originator()
            converted = self._ats_message(originator, names, find_body(self._mail, self._context.limits))
        if self._profile.leads_to_aftn and isinstance(converted.apdu, Message):
            failure = aftn_gateway.message_refusal(converted.apdu, self._addresses, self._context.limits)
            if failure := failure or aftn_gateway.count_refusal(len(names)):
                raise Refused(failure)
        return converted

    def _check_header(self) -> None:
        header = self._mail.header
        if self._context.security_labels and header.get(security_label.FIELD):
            text = "the mail has a security label, which an ATS message cannot carry"
            raise Refused(Failure("5.3.3", text, diagnostic=Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION))
        # An ATS message starts a new trace, so nothing later could end a loop.
        ours = f"by {self._context.domain} (MIXER".lower()
        came_back = any(ours in field.value.lower() for field in header.all("Received")[1:])
        if came_back and not header.get("Resent-From"):
            text = "the mail came from X.400 through this gateway, and the mail system has sent it back"
            raise Refused(Failure("5.4.6", text, diagnostic=Diagnostic.LOOP_DETECTED))

    def _originator(self) -> ORName:
        """4.4.2.1.4.1."""
        sender = self._envelope.sender
        try:
            if not sender:
                raise AddressError("it is the null sender")
            local_part, domain = split_address(sender)
            if self._addresses.has_domain(domain):
                return ORName(self._addresses.to_x400(local_part))
            address = self._context.mapper.to_x400(sender, role="sender")
            if not self._addresses.of(address):
                raise AddressError(f"{sender} is not in {self._addresses.domain or 'amhs.domain'}")
        except AddressError as error:
            raise _without_aftn_address(str(error)) from None
        return ORName(address)

    def _ats_message(
        self, originator: ORName, names: Mapping[int, ORName], body: AtsBody, subject: str | None = None
    ) -> Converted:
        # A header that was typed into the text is held to the same rules as the fields.
        typed, text = split_header(body.text)
        if text.startswith("\x01"):  # a reader would take it for the header, unchecked
            raise bad_field("the text begins with an ATS message header that is not valid, or with two")
        ats = read_fields(self._mail.header).over(typed or AtsHeader())
        priority = self._checked_priority(ats)
        written = self._time_of_writing()
        filing_time = ats.filing_time or filing_time_of(written)
        # A file is no part of the basic service (EUR Doc 047 3.3.3).
        extended = self._profile.reads_ats_extensions or body.file is not None
        if not extended:
            text = write_header(priority, filing_time, ats.ohi) + text
        parts: list[BodyPart] = [IA5Text(text.encode())] if text or not body.file else []
        parts += [body.file] if body.file else []
        asks = priority is AtsPriority.SS and subject is None  # 4.4.2.2.7
        specifier = RecipientSpecifier(
            ORDescriptor(),
            Notifications.RECEIPT | Notifications.NON_RECEIPT if asks else Notifications(0),
            extensions=(PRECEDENCE.make(int(priority)),) if extended else (),
        )
        heading = Heading(  # table 4-3
            this_ipm=replace(to_ipm_identifier(self._msg_id), user=originator),
            originator=ORDescriptor(originator),
            primary_recipients=tuple(replace(specifier, recipient=ORDescriptor(n)) for n in names.values()),
            subject=subject,
            extensions=heading_extensions(moment_of(filing_time, written), ats.ohi) if extended else (),
        )
        message = self._message(originator, names, IPM(heading, tuple(parts)), priority.in_envelope)
        notes = (f"as {priority.name} {filing_time}", *body.notes)
        if self._mail.get("Subject"):
            notes += ("and left behind: the subject",)
        message = self._with_prohibitions(replace(message, original_types=information_types(parts)))
        return Converted(message, tuple(names), notes=notes)

    def _checked_priority(self, ats: AtsHeader) -> AtsPriority:
        """Urgent is for SS alone (3.1.2.3.1), so what mail calls urgent counts for nothing."""
        priority, sender = ats.priority or AtsPriority.GG, self._envelope.sender
        if priority is AtsPriority.SS and not self._context.may_send_ss(sender):
            text = printable_ascii(f"<{sender}> may not send with the priority SS (amhs.ss_senders)")
            raise Refused(Failure("5.7.1", text, diagnostic=Diagnostic.NO_BILATERAL_AGREEMENT))
        if not (ats.ohi.isascii() and ats.ohi.isprintable()):
            raise bad_field(f"{OHI_FIELD} may have only printable IA5 (ASCII) characters")
        if len(ats.ohi) > (most := priority.longest_ohi):
            raise bad_field(f"{OHI_FIELD} has {len(ats.ohi)} characters, and {priority.name} allows {most}")
        return priority

    def _time_of_writing(self) -> datetime:
        date = parse_time(self._mail.get("Date") or "")
        return date if date and abs(date - self._now) < _WORST_CLOCK else self._now

    def _with_prohibitions(self, message: Message) -> Message:
        """Table 4-4 has none, since the AFTN cannot ask for them. A mail can."""
        prohibitions = submission.prohibitions_of(self._mail.header)
        if prohibitions.conversion:
            message = replace(message, flags=message.flags | MessageFlags.CONVERSION_PROHIBITED)
        if prohibitions.loss:
            message = replace(
                message, extensions=CONVERSION_WITH_LOSS_PROHIBITED.put(message.extensions, True)
            )
        return message

    def _acknowledgement(self, mdn: Disposition, names: Mapping[int, ORName]) -> Converted:
        notifier = self._notifier(mdn)
        ipn = mdn_to_ipn(self._mail, self._context, self._profile, self._now)
        if ipn is None:  # 4.4.3.1.1 b)
            text = in_ia5(explanation(self._mail)) or f"{mdn.type}\r\n"
            return self._ats_message(notifier, names, AtsBody(text), SERVICE_SUBJECT)
        intended = ipn.intended_recipient
        if intended and intended.name and intended.name.address.key == notifier.address.key:  # 4.4.3.3.4
            intended = None
        outcome = ipn.outcome
        if isinstance(outcome, Receipt):  # 4.4.3.2.4, 4.4.3.3.6
            outcome = Receipt(outcome.time.astimezone(UTC))
        ipn = replace(
            ipn,
            originator=ORDescriptor(notifier),
            intended_recipient=intended if intended and self._has_aftn_address(intended.name) else None,
            outcome=outcome,
        )
        message = self._message(notifier, names, ipn, Priority.URGENT)
        message = replace(  # table 4-7
            message,
            recipients=tuple(replace(one, flags=submission.NO_REPORT) for one in message.recipients),
            flags=message.flags | MessageFlags.CONVERSION_PROHIBITED,
        )
        return Converted(message, tuple(names))

    def _notifier(self, mdn: Disposition) -> ORName:
        """4.4.3.3.7. Behind an alias, the final recipient is a mailbox without an AFTN address."""
        for value in (
            mdn.final_recipient,
            self._mail.get("From"),
            mdn.original_recipient,
            self._envelope.sender,
        ):
            name = recipient_name(value, self._context.mapper, self._profile)
            if name and self._has_aftn_address(name):
                return name
        raise _without_aftn_address("the MDN has none in Final-Recipient, From or Original-Recipient")

    def _has_aftn_address(self, name: ORName | None) -> bool:
        return bool(name and self._addresses.of(name.address))

    def _message(
        self, originator: ORName, names: Mapping[int, ORName], content: IPM | IPN, priority: Priority
    ) -> Message:
        """Table 4-4."""
        domain = self._context.global_domain
        # Only a report can give the sender its ENVID back.
        correlator = submission.correlator(self._mail.header, self._envelope) if self._envelope.envid else []
        return Message(
            identifier=MTSIdentifier(domain, new_local_identifier(self._msg_id)),
            originator=originator,
            recipients=tuple(
                Recipient(n, at, USUAL_RECIPIENT_FLAGS) for at, n in enumerate(names.values(), 1)
            ),
            trace=(Trace(domain, self._now),),
            content_type=ContentType.IPM_1988,
            content=encode_content(content),
            flags=MessageFlags.ALTERNATE_RECIPIENT_ALLOWED,
            priority=priority,
            extensions=(
                *correlator,
                INTERNAL_TRACE.make((Trace(domain, self._now, self._context.mta_name),)),
            ),
        )


def _without_aftn_address(why: str) -> Refused:
    text = printable_ascii(f"the sender has no AFTN address: {why}")
    return Refused(Failure("5.1.7", text, diagnostic=Diagnostic.INVALID_ARGUMENTS))


def plain_report(report: Report) -> Report:
    """Without the extensions in which MIXER carries the rest of a DSN."""

    def plain(extensions: tuple[Extension, ...]) -> tuple[Extension, ...]:
        return tuple(one for one in extensions if not str(one.type).startswith(_ARC_OF_MIXER))

    return replace(
        report,
        extensions=plain(report.extensions),
        content_extensions=plain(report.content_extensions),
        recipients=tuple(replace(one, extensions=plain(one.extensions)) for one in report.recipients),
    )
