"""Converts a whole X.400 message or report to mail, and judges a probe (RFC 2156 5.3).

The envelope is checked first, then each recipient, and then the content is read as content_types.py says.
The header is put together from the trace, the envelope, the heading and the carried fields (see
field_list.py), in that order.
"""

from collections.abc import Mapping
from datetime import datetime

from msgspec.structs import replace

from x400milter.base.errors import DecodeError, LimitExceeded, Refused
from x400milter.base.failure import Diagnostic, Failure, bad_recipient
from x400milter.base.profile import Profile
from x400milter.mail import envelope as smtp
from x400milter.mail.dates import format_date
from x400milter.mail.header import CRLF, Field, Header, make_field, write_fields
from x400milter.mail.mime_writer import MIME_VERSION, MimeBody
from x400milter.mixer.ats.fields import ATS_FIELDS
from x400milter.mixer.ats.to_mail import about_own_mail, ats_to_mail
from x400milter.mixer.body.rules import Prohibitions
from x400milter.mixer.content_types import converts, describe_content_type, from_external, reader_for
from x400milter.mixer.context import MixerContext, References, ToMail
from x400milter.mixer.edi.references import references_in
from x400milter.mixer.edin.to_mdn import edin_to_mail
from x400milter.mixer.envelope import dates, security_label, to_smtp
from x400milter.mixer.envelope.criticality import critical_failure
from x400milter.mixer.envelope.to_header import to_field, transfer_fields
from x400milter.mixer.envelope.trace import TRACE_FIELDS, check_for_loop, is_trace, trace_fields
from x400milter.mixer.field_list import FieldPool, set_aside
from x400milter.mixer.heading.descriptors import mail_address, name_to_mailbox, sole_address
from x400milter.mixer.heading.identifiers import msg_id_of
from x400milter.mixer.heading.receipt_requests import request_fields
from x400milter.mixer.heading.rule import HeaderScope
from x400milter.mixer.identifiers import new_msg_id
from x400milter.mixer.ipm.to_mail import IPMToMail
from x400milter.mixer.ipn.to_mdn import ipn_to_mail
from x400milter.mixer.notation import format_mts_identifier
from x400milter.mixer.original_ids import OriginalIds
from x400milter.mixer.report.to_dsn import report_to_mail, wanted_recipients
from x400milter.mixer.size_checks import check_size, within_size
from x400milter.mixer.wrapped_content import wrapped
from x400milter.mixer.x435.to_ipm import edim_to_ipm, heading_references
from x400milter.x400.common import ContentType
from x400milter.x400.p1.envelope import Envelope, Message, MessageFlags, Probe
from x400milter.x400.p1.mts_extensions import CONVERSION_WITH_LOSS_PROHIBITED
from x400milter.x400.p1.report import Report
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p2.ipn import IPN
from x400milter.x400.times import UNKNOWN_TIME
from x400milter.x400.x435.edim import EDIM
from x400milter.x400.x435.edin import EDIN

# These fields come only from the envelope. A carried one is set aside, even if the envelope gives none.
_OF_THE_ENVELOPE = ("X400-MTS-Identifier", "X400-Originator", "X400-Recipients", "X400-Content-Type")


def to_mail(
    apdu: Message | Report | Probe,
    context: MixerContext,
    profile: Profile,
    now: datetime,
    originals: Mapping[str, str] = {},
) -> ToMail:
    """Raises Refused for a fault of the whole APDU, and Unavailable if a look-up fails.

    `originals` holds Message-IDs by the keys that an earlier result gave in `unknown_ids`.
    """
    ids = OriginalIds(originals)
    try:
        if isinstance(apdu, Report):
            return _report(apdu, context, profile, now, ids)
        if isinstance(apdu, Message) and apdu.content_type == ContentType.EXTERNAL:
            apdu = _out_of_external(apdu, context, profile)
        _check(apdu, context, profile)
        recipients, refused = _recipients(apdu, context)
        if isinstance(apdu, Probe) or not recipients:  # 5.3.9
            return ToMail(None, tuple(recipients), refused, format_mts_identifier(apdu.identifier))
        delivery = _Delivery(apdu, recipients, context, profile, now, ids)
        mail, message_id = delivery.convert()
        within_size(mail.content, "mail", context.limits)
    except LimitExceeded as error:
        raise Refused(error.failure) from None
    except DecodeError as error:
        name = describe_content_type(apdu.content_type or 0)
        text = f"the content of type {name} cannot be read: {error}"
        raise Refused(Failure("5.6.0", text, diagnostic=Diagnostic.CONTENT_SYNTAX_ERROR)) from None
    return ToMail(
        mail, tuple(recipients), refused, message_id, ids.unknown, delivery.references, delivery.header
    )


def _report(
    report: Report, context: MixerContext, profile: Profile, now: datetime, ids: OriginalIds
) -> ToMail:
    if report.recipients and not wanted_recipients(report):
        return ToMail(None, (0,), {}, format_mts_identifier(report.identifier))
    result = report_to_mail(report, context, profile, now, ids)
    if report.returned_content and result.mail and len(result.mail.content) > context.limits.message_size:
        return report_to_mail(replace(report, returned_content=None), context, profile, now, ids)
    return result


def _out_of_external(message: Message, context: MixerContext, profile: Profile) -> Message:
    try:
        content_type, content = from_external(message.content, context.limits)
    except DecodeError:
        if profile.unknown_content == "wrap":
            return message  # only its sender and its recipient know what it holds
        raise
    return replace(message, content_type=content_type, content=content)


def _check(envelope: Message | Probe, context: MixerContext, profile: Profile) -> None:
    if profile.unknown_content != "wrap":
        reader_for(envelope.content_type)  # refuses a type that does not convert, for a probe too
    if failure := critical_failure(security_label.to_mail(envelope.extensions, context.security_labels)[1]):
        raise Refused(failure)
    check_for_loop(envelope.trace, context)
    length = len(envelope.content) if isinstance(envelope, Message) else envelope.content_length or 0
    check_size(length, sum(recipient.responsible for recipient in envelope.recipients), context.limits)


def _recipients(
    envelope: Envelope, context: MixerContext
) -> tuple[dict[int, smtp.Recipient], dict[int, Failure]]:
    served, refused = {}, {}
    for position, recipient in enumerate(envelope.recipients):
        if not recipient.responsible:
            continue
        if failure := critical_failure(recipient.extensions):
            refused[position] = failure
        elif address := mail_address(recipient.name, context.mapper):
            served[position] = to_smtp.to_recipient(recipient, address)
        else:
            text = "the recipient has no O/R address"
            refused[position] = bad_recipient(text)
    return served, refused


class _Delivery:
    def __init__(
        self,
        message: Message,
        recipients: dict[int, smtp.Recipient],
        context: MixerContext,
        profile: Profile,
        now: datetime,
        ids: OriginalIds,
    ) -> None:
        self._message = message
        # These two are known after `convert`.
        self.references: References = ()
        self.header: Header | None = None
        self._ids = ids
        self._recipients = list(recipients.values())
        self._context = context
        self._profile = profile
        self._now = now
        self._sender = mail_address(message.originator, context.mapper) or context.postmaster
        self._submitted = next((hop.arrival for hop in message.trace if hop.arrival != UNKNOWN_TIME), now)
        self._trace = trace_fields(message.trace, message.extensions, context, profile, now)
        served = [message.recipients[position] for position in recipients]
        self._names = [recipient.name for recipient in served]
        self._services = transfer_fields(
            message, served, HeaderScope(context.mapper, profile, context.security_labels)
        )

    def convert(self) -> tuple[smtp.Mail, str]:
        """The mail and its Message-ID."""
        content_type = self._message.content_type
        if content_type == ContentType.EXTERNAL or not converts(content_type):
            return self._wrapped()
        content = reader_for(content_type)(self._message.content, self._context.limits)
        if isinstance(content, IPN | EDIN):
            return self._from_notification(content)
        if isinstance(content, EDIM):
            self.references = heading_references(content.heading)
            content = edim_to_ipm(
                content, self._message.originator, self._names, self._context, self._profile
            )
        sender, fields, body = self._from_ipm(content)
        self.references = references_in(content.body, self._context.limits) or self.references
        del content  # the decoded attachments go before the mail is joined
        self.header = Header(tuple(fields))
        joined = b"".join([write_fields(fields), CRLF, *body.chunks])
        message_id = next(msg_id_of(field) for field in fields if field.key == "message-id")
        return to_smtp.to_mail(self._message, sender, self._recipients, self.header, joined), message_id

    def _fields_without_heading(self, message_id: str) -> list[Field]:
        date = make_field("Date", format_date(self._submitted))
        return [*self._trace, date, *self._services, make_field("Message-ID", message_id)]

    def _wrapped(self) -> tuple[smtp.Mail, str]:
        message, message_id = self._message, self._new_id()
        body = wrapped(message.content_type, message.content, self._context.limits)
        fields = [
            *self._fields_without_heading(message_id),
            make_field("From", self._originator()),
            to_field(message, self._context.mapper),
            make_field("Subject", f"X.400 content of type {describe_content_type(message.content_type)}"),
            MIME_VERSION,
            *body.fields,
        ]
        content = MimeBody(tuple(fields), body.chunks).to_bytes()
        header = Header(tuple(fields))
        return to_smtp.to_mail(message, self._sender, self._recipients, header, content), message_id

    def _from_notification(self, notification: IPN | EDIN) -> tuple[smtp.Mail, str]:
        message_id = self._new_id()
        fields = self._fields_without_heading(message_id)
        context = self._context
        if isinstance(notification, IPN) and (
            own := about_own_mail(notification, self._names, context.mapper.aftn)
        ):
            notification, context = own, replace(context, read_receipts=True)
        given = self._message, fields, context, self._profile, self._ids
        if isinstance(notification, IPN):
            content, is_mdn = ipn_to_mail(notification, *given)
        else:
            content, is_mdn = edin_to_mail(notification, *given)
        sender = "" if is_mdn else self._sender  # RFC 8098 3
        header = Header(tuple(fields))
        return to_smtp.to_mail(self._message, sender, self._recipients, header, content), message_id

    def _new_id(self) -> str:
        """The same at every attempt to deliver the message."""
        seed = f"{format_mts_identifier(self._message.identifier)} {self._submitted} {self._sender}"
        return new_msg_id(seed.encode(errors="replace") + self._message.content, self._context.domain)

    def _from_ipm(self, ipm: IPM) -> tuple[str, list[Field], MimeBody]:
        """The SMTP sender, the header and the body."""
        message = self._message
        prohibitions = Prohibitions(
            conversion=MessageFlags.CONVERSION_PROHIBITED in message.flags,
            loss=bool(CONVERSION_WITH_LOSS_PROHIBITED.get(message.extensions)),
        )
        ats = ats_to_mail(ipm, message, self._names, self._context.mapper.aftn, self._profile)
        ipm = ats.ipm if ats else ipm
        heading, body = IPMToMail(self._context, self._profile, prohibitions, ids=self._ids).convert(ipm)
        carried = FieldPool(body.fields)
        sender, return_path = self._return_path(carried)
        fields = [*self._trace, *_carried_trace(carried), *return_path]
        fields += dates.date_fields(carried, self._submitted)
        fields += [
            *security_label.with_carried(self._services, carried),
            *heading,
            *self._defaults(heading, ipm.heading),
        ]
        if ats:
            self.references += ats.references
            fields += [*ats.fields, *set_aside(carried.take(*ATS_FIELDS))]
        if ats.is_to_be_acknowledged if ats else self._context.read_receipts:
            addresses = [recipient.address for recipient in self._recipients]
            fields += request_fields(ipm.heading, carried, sender, addresses, self._context.mapper)
        # A history may be part mapped and part carried. No other field of the envelope may be repeated.
        taken = {field.name for field in self._services} - {"DL-Expansion-History"}
        fields += set_aside(carried.take(*taken, *_OF_THE_ENVELOPE))
        fields += carried.rest()
        return sender, fields, body

    def _return_path(self, carried: FieldPool) -> tuple[str, list[Field]]:
        """The SMTP sender, and the carried Return-Path. A mail that had a null sender gets it back."""
        fields = carried.take("Return-Path")
        values = [field.value for field in fields]
        if values == ["<>"] and to_smtp.wants_no_reports(self._recipients):
            return "", []
        agrees = [sole_address(value) for value in values] == [self._sender]
        return self._sender, fields if agrees else set_aside(fields)

    def _defaults(self, written: list[Field], heading: Heading) -> list[Field]:
        """The From, To and Message-ID that the heading did not give (RFC 2156 5.3.2).

        Also the Sender that RFC 5322 3.6.2 needs where From is not one mailbox.
        """
        names = {field.key for field in written}
        authors = heading.authorizing_users or ((heading.originator,) if heading.originator else ())
        fields = []
        if "from" not in names:
            fields.append(make_field("From", self._originator()))
        elif "sender" not in names and (len(authors) > 1 or any(one.name is None for one in authors)):
            fields.append(make_field("Sender", self._originator()))
        if not names & {"to", "cc", "bcc"}:
            fields.append(make_field("To", "list:;"))
        if "message-id" not in names:
            fields.append(make_field("Message-ID", self._new_id()))
        return fields

    def _originator(self) -> str:
        originator, mapper = self._message.originator, self._context.mapper
        known = mail_address(originator, mapper)
        return name_to_mailbox(originator, mapper) if known else f"X.400 Gateway <{self._sender}>"


def _carried_trace(carried: FieldPool) -> list[Field]:
    """The trace fields that travelled as text because they could not be mapped.

    A gateway would have mapped any that is well formed, so such a field is not believed, and is set aside.
    """
    fields = carried.take(*TRACE_FIELDS)
    return [field for field in fields if not is_trace(field)] + set_aside(filter(is_trace, fields))
