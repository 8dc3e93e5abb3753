"""An X.400 report as a DSN (RFC 2156 5.3.8), or as the plain text of old gateways."""

import re
from collections.abc import Sequence
from datetime import datetime

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.profile import Profile
from x400milter.base.text import printable_ascii
from x400milter.mail import envelope as smtp
from x400milter.mail import mime_writer
from x400milter.mail.address import Mailbox
from x400milter.mail.dates import format_date
from x400milter.mail.dsn import write_dsn
from x400milter.mail.header import CRLF, Field, make_field
from x400milter.mail.lexer import phrase
from x400milter.mail.mime_writer import MIME_VERSION, MimeBody
from x400milter.mail.report import returned_part
from x400milter.mixer.body import rfc934
from x400milter.mixer.content_types import reader_for
from x400milter.mixer.context import MixerContext, ToMail
from x400milter.mixer.envelope import security_label
from x400milter.mixer.envelope.trace import trace_fields
from x400milter.mixer.heading.descriptors import mail_address, name_to_mailbox
from x400milter.mixer.identifiers import new_msg_id
from x400milter.mixer.ipm.to_mail import IPMToMail
from x400milter.mixer.notation import format_mts_identifier
from x400milter.mixer.original_ids import OriginalIds
from x400milter.mixer.report.fields import correlator, delivery_status, reporting_mta
from x400milter.mixer.report.text import report_text
from x400milter.mixer.x435.to_ipm import returned_ipm
from x400milter.x400.common import ContentType
from x400milter.x400.p1.envelope import RecipientFlags
from x400milter.x400.p1.mts_extensions import DSN_FIELD_LIST
from x400milter.x400.p1.report import Delivery, Report, ReportedRecipient
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.x435.edim import EDIM

_FOR_THE_MTA = RecipientFlags.MTA_REPORT | RecipientFlags.MTA_NON_DELIVERY_REPORT
_FOR_THE_ORIGINATOR = RecipientFlags.ORIGINATOR_REPORT | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT
_MESSAGE_ID = re.compile(r"^Message-ID:\s*+(<[!-;=?-~]++>)", re.IGNORECASE | re.MULTILINE | re.ASCII)


def _was_asked_for(recipient: ReportedRecipient) -> bool:
    if not recipient.flags & (_FOR_THE_MTA | _FOR_THE_ORIGINATOR):
        return True  # the report does not say who asked
    if isinstance(recipient.outcome, Delivery):
        return RecipientFlags.ORIGINATOR_REPORT in recipient.flags
    return bool(recipient.flags & _FOR_THE_ORIGINATOR)


def wanted_recipients(report: Report) -> list[ReportedRecipient]:
    """Those that the sender asked to hear of. The MTA may have asked for more, even after NOTIFY=NEVER."""
    # A gateway that makes a report from a DSN need set only the MTA's bits (5.1.8.3).
    from_dsn = any(extension.type == DSN_FIELD_LIST.type for extension in report.content_extensions)
    return [recipient for recipient in report.recipients if from_dsn or _was_asked_for(recipient)]


def _subject(report: Report, recipients: Sequence[ReportedRecipient], context: MixerContext) -> str:
    successes = {isinstance(recipient.outcome, Delivery) for recipient in recipients}
    status = "success and failures" if len(successes) > 1 else "success" if True in successes else "failure"
    subject = f"Delivery-Report ({status})"
    if len(recipients) == 1:
        name = recipients[0].intended_name or recipients[0].name
        return f"{subject} for {name_to_mailbox(name, context.mapper)}"
    mta = reporting_mta(report)
    return f"{subject} for MTA {phrase(mta)}" if mta else subject


def _subject_message_id(report: Report, ids: OriginalIds) -> str | None:
    """That of the mail reported on. The correlator holds it, unless the mail had an ENVID."""
    if found := _MESSAGE_ID.search(correlator(report) or ""):
        return found[1]
    return ids.sent_as(report.subject_identifier)


def _returned(
    report: Report, context: MixerContext, profile: Profile, ids: OriginalIds, header_only: bool
) -> MimeBody | None:
    """The returned content as a MIME part. What cannot be converted is attached as it came."""
    if not report.returned_content:
        return None
    # A report of 1984 names no content type.
    likely = ContentType.EXTERNAL if report.returned_content[0] == ber.EXTERNAL else ContentType.IPM_1984
    try:
        read = reader_for(likely if report.content_type is None else report.content_type)
        content = read(report.returned_content, context.limits)
        if isinstance(content, EDIM):
            content = returned_ipm(content)
        if isinstance(content, IPM):
            sent = [make_field("Date", format_date(hop.arrival)) for hop in report.subject_trace[:1]]
            chunks = IPMToMail(context, profile, ids=ids).whole(content, sent)
            if header_only:
                return returned_part(bytes(chunks[0]), context.limits, header_only=True)
            return mime_writer.message(chunks)
    except DecodeError, Refused:
        pass
    return None if header_only else mime_writer.leaf("application/octet-stream", report.returned_content)


def text_with_original(
    fields: Sequence[Field], text: str, original: MimeBody | None, profile: Profile
) -> bytes:
    """A whole mail. For an old gateway it is not MIME, if plain lines can hold it."""
    body = mime_writer.text(text)
    if not profile.reads_mime:
        plain = rfc934.write([body, original] if original else [body])
        if plain and (original is None or profile.mapping_rfc == 1148):
            plain = MimeBody((), (*body.chunks, CRLF, *original.chunks) if original else body.chunks)
        if plain:
            return MimeBody(tuple(fields), plain.chunks).to_bytes()
    if original:
        body = mime_writer.multipart("mixed", [body, original])
    return MimeBody((*fields, MIME_VERSION, *body.fields), body.chunks).to_bytes()


def report_to_mail(
    report: Report, context: MixerContext, profile: Profile, now: datetime, ids: OriginalIds
) -> ToMail:
    """Raises Refused if there is nobody to send it to. Of extensions, only a security label can stop it."""
    destination = mail_address(report.destination, context.mapper)
    if destination is None or not report.recipients:
        text = (
            "the report names no recipient" if destination else "the report's destination has no O/R address"
        )
        raise Refused(Failure("5.1.3", text, diagnostic=Diagnostic.INVALID_ARGUMENTS))
    label_fields, report = security_label.from_report(report, context)
    recipients = wanted_recipients(report) or report.recipients
    identifier = format_mts_identifier(report.identifier)
    made = report.trace[0].arrival if report.trace else now
    seed = f"{identifier} {made} {report.subject_identifier} {[one.number for one in recipients]}"
    message_id = new_msg_id(seed.encode(errors="replace"), context.domain)
    fields = [
        *trace_fields(report.trace, report.extensions, context, profile, now),
        make_field("Date", format_date(made)),
        make_field("X400-MTS-Identifier", identifier),
        make_field("From", str(Mailbox(context.postmaster, "X.400 Gateway"))),
        make_field("To", name_to_mailbox(report.destination, context.mapper)),
        make_field("Subject", printable_ascii(_subject(report, recipients, context))),
        make_field("Message-Type", "Delivery Report"),
        make_field("Message-ID", message_id),
        make_field("Auto-Submitted", "auto-replied"),
        *label_fields,
    ]
    as_dsn = profile.reads_notifications
    if report.content_identifier:
        name = "X400-Content-Identifier" if profile.reads_mixer_fields else "Content-Identifier"
        fields.append(make_field(name, printable_ascii(report.content_identifier)))
    if subject_id := _subject_message_id(report, ids):
        ids.add(subject_id)
        if as_dsn:
            fields += (make_field("In-Reply-To", subject_id), make_field("References", subject_id))
    all_delivered = all(isinstance(recipient.outcome, Delivery) for recipient in recipients)
    original = _returned(report, context, profile, ids, header_only=all_delivered and as_dsn)
    text = report_text(report, recipients, context, profile, now, returns_content=original is not None)
    if not as_dsn:
        content = text_with_original(fields, text, original, profile)
    else:
        content = write_dsn(fields, text, delivery_status(report, recipients, context, now), original)
    envelope = smtp.Envelope(
        "", (smtp.Recipient(destination),), body=None if content.isascii() else "8BITMIME"
    )
    return ToMail(smtp.Mail(envelope, content), (0,), {}, message_id, ids.unknown)
