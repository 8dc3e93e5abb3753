"""A DSN as an X.400 report (RFC 2156 5.1.8)."""

import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.profile import Profile
from x400milter.mail.dsn import DeliveryStatus, RecipientStatus, read_dsn
from x400milter.mail.esmtp import decode_xtext
from x400milter.mail.header import Header, make_field
from x400milter.mail.mime import Entity
from x400milter.mail.mime_writer import CONTENT_TYPE
from x400milter.mail.report import Pair, returned_fields
from x400milter.mail.sevenbit import ascii_field
from x400milter.mixer.context import Converted, MixerContext
from x400milter.mixer.envelope.to_smtp import ENVID_PREFIX
from x400milter.mixer.envelope.to_x400 import is_content_identifier
from x400milter.mixer.envelope.trace import TRACE_FIELDS, domain_for, domain_of_msg_id, to_trace_history
from x400milter.mixer.envelope.trace_text import mta_name
from x400milter.mixer.field_list import FieldPool
from x400milter.mixer.heading.identifiers import msg_id_of
from x400milter.mixer.identifiers import new_local_identifier, to_local_identifier
from x400milter.mixer.ipm.to_x400 import MailToIPM
from x400milter.mixer.notation import parse_mts_identifier, parse_time
from x400milter.mixer.report.names import recipient_name
from x400milter.mixer.report.status import codes_for_status
from x400milter.x400.charset.printable import readable
from x400milter.x400.common import EncodedTypes, MTSIdentifier, ORName, Trace
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.envelope import Message, RecipientFlags
from x400milter.x400.p1.mts_extensions import DSN_FIELD_LIST, DSN_HEADER_LIST, INTERNAL_TRACE
from x400milter.x400.p1.report import Delivery, NonDelivery, Report, ReportedRecipient
from x400milter.x400.p2.content import encode_content

_UB_SUPPLEMENTARY_INFORMATION = 256
_UB_INTEGER = 32767  # of recipient numbers, reasons and diagnostics alike
# The originator's bits are set too, or no MTA would show the report to the user.
_FLAGS = {
    "failed": RecipientFlags.MTA_NON_DELIVERY_REPORT | RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT,
    "delivered": RecipientFlags.MTA_REPORT | RecipientFlags.ORIGINATOR_REPORT,
}
_X400_CODES = re.compile(
    r"x400\s*+;\s*+reason\s*+([0-9]{1,5})(?:[^;]*+;\s*+diagnostic\s*+([0-9]{1,5}))?", re.I
)
_NUMBER = re.compile(r"[0-9]{1,5}")
_MOST_REPORTS = 10
_PLAIN_TYPES = ("message/delivery-status", "text/rfc822-headers")


class Reports(Struct, frozen=True):
    apdus: tuple[Converted, ...] = ()
    complete: bool = False  # they say all that the DSN does, so no IPM need go beside them


def dsn_to_reports(
    mail: Entity,
    names: Mapping[int, ORName],
    msg_id: str,
    context: MixerContext,
    profile: Profile,
    now: datetime,
) -> Reports:
    """A report for each of the mail's recipients, by position. The caller checks that the sender is null."""
    # Each report is a whole copy, while one ordinary message serves any number of recipients.
    if len(names) > _MOST_REPORTS or len(names) * len(mail.raw) > context.limits.message_size:
        return Reports()
    status = read_dsn(mail, context.limits)
    if status is None:
        return Reports()
    date = parse_time(mail.get("Date") or "") or now
    arrival = parse_time(status.arrival_date or "") or date
    mapped = (_recipient(one, at, arrival, context, profile) for at, one in enumerate(status.recipients, 1))
    recipients = tuple(filter(None, mapped))
    if not recipients:
        return Reports()
    host = status.reporting_mta.rpartition(";")[2].strip()
    pool = FieldPool(mail.fields)
    origin = Trace(domain_for(host, context), date, mta_name(host))
    history, unread = to_trace_history(
        pool.take(*TRACE_FIELDS), origin, EncodedTypes(extended=(EIT_MIXER,)), context, now
    )
    original = Header(returned_fields(mail, context.limits))
    report = Report(
        identifier=_new_identifier(msg_id, context),
        destination=next(iter(names.values())),
        trace=history.external,
        extensions=(INTERNAL_TRACE.make(history.internal),),
        subject_identifier=_subject_identifier(status, original, msg_id, context),
        recipients=recipients,
        content_identifier=_content_identifier(original),
        content_extensions=(
            DSN_HEADER_LIST.make(_lines((field.name, field.value) for field in (*unread, *pool.rest()))),
            DSN_FIELD_LIST.make(_lines(status.pairs())),
        ),
    )
    complete = len(recipients) == len(status.recipients)
    failed = any(isinstance(recipient.outcome, NonDelivery) for recipient in recipients)
    if failed and not profile.has_extensions:
        # A report of 1984 names no content type, so a reader takes what it returns for its own message.
        complete = False
    elif failed:
        # A part that the peer rejects must not cost the sender the news of a failure.
        lenient = replace(profile, unmappable="mark") if profile.unmappable == "reject" else profile
        maker = MailToIPM(context, lenient, msg_id)
        content = encode_content(maker.whole(_readable(mail)))
        report = replace(report, returned_content=content, content_type=maker.content_type)
    return Reports(tuple(_addressed(report, names, msg_id, context)), complete)


def holds_whole_mail(apdu: Message | Report) -> bool:
    return isinstance(apdu, Message) or apdu.returned_content is not None


def _new_identifier(msg_id: str, context: MixerContext) -> MTSIdentifier:
    return MTSIdentifier(domain_of_msg_id(msg_id, context), new_local_identifier(msg_id))


def _addressed(
    report: Report, names: Mapping[int, ORName], msg_id: str, context: MixerContext
) -> Iterator[Converted]:
    """A report has one destination, and an identifier of its own."""
    for position, name in names.items():
        one = replace(report, destination=name, identifier=_new_identifier(msg_id, context))
        yield Converted(one, (position,))


def _readable(mail: Entity) -> Entity:
    """The DSN with its fields, and any returned header, as plain text that every X.400 reader shows."""
    parts = (_as_text(part) if part.media_type in _PLAIN_TYPES else part for part in mail.parts)
    return replace(mail, parts=tuple(parts))


def _as_text(part: Entity) -> Entity:
    header = part.header.without(CONTENT_TYPE, "Content-Disposition")
    return replace(part, media_type="text/plain", parameters={}, header=header)


def _lines(pairs: Iterable[tuple[str, str | None]]) -> tuple[str, ...]:
    fields = (ascii_field(make_field(name[:200], value)) for name, value in pairs if value is not None)
    return tuple(f"{field.name}: {field.value}".rstrip() for field in fields)


def _subject_identifier(
    status: DeliveryStatus, original: Header, msg_id: str, context: MixerContext
) -> MTSIdentifier:
    """The identifier that the message had in X.400. The header tells it where ENVID was not passed on."""
    envelope_id = status.envelope_id or ""
    if "+20" in envelope_id and " " not in envelope_id:  # some MTAs leave it as xtext
        envelope_id = decode_xtext(envelope_id)
    for text in (
        envelope_id.removeprefix(ENVID_PREFIX),
        original.value("X400-MTS-Identifier") or "",
        _other(status.other, "x400-subject-submission-identifier"),  # in a DSN that was made from a report
    ):
        if identifier := parse_mts_identifier(text):
            return identifier
    field = original.get("Message-ID")
    subject = msg_id_of(field) if field and field.value.strip("<> ") else msg_id
    return MTSIdentifier(domain_of_msg_id(subject, context), to_local_identifier(subject))  # RFC 2156 4.6.3


def _content_identifier(original: Header) -> str | None:
    text = original.value("X400-Content-Identifier")
    return text if text and is_content_identifier(text) else None


def _non_delivery(recipient: RecipientStatus) -> NonDelivery:
    """A DSN that was made from a report still has its codes (5.1.8.5)."""
    found = _X400_CODES.match(recipient.diagnostic_code or "")
    if found and max(int(code or 0) for code in found.groups()) <= _UB_INTEGER:
        return NonDelivery(int(found[1]), int(found[2]) if found[2] else None)
    return NonDelivery(*codes_for_status(recipient.status))


def _other(pairs: tuple[Pair, ...], key: str) -> str:
    return next((value for name, value in pairs if name.lower() == key), "")


def _supplementary_information(recipient: RecipientStatus) -> str | None:
    """The reason in words. Few X.400 readers show the extensions, and two codes seldom say enough."""
    text = _other(recipient.other, "x400-supplementary-info").removesuffix(";").strip('"')
    if not text and not _X400_CODES.match(diagnostic := recipient.diagnostic_code or ""):
        text = diagnostic.split(";", 1)[-1]
    return readable(text, _UB_SUPPLEMENTARY_INFORMATION) or None


def _recipient(
    recipient: RecipientStatus, number: int, arrival: datetime, context: MixerContext, profile: Profile
) -> ReportedRecipient | None:
    """None for what only an IPM can say: a delay, a relaying, or a recipient that X.400 cannot name."""
    if recipient.action not in _FLAGS:
        return None
    intended = recipient_name(recipient.original_recipient, context.mapper, profile)
    name = recipient_name(recipient.final_recipient, context.mapper, profile) or intended
    if name is None:
        return None
    given = _other(recipient.other, "x400-originally-specified-recipient-number")
    pairs = [("Status", recipient.status or None), ("Diagnostic-Code", recipient.diagnostic_code)]
    return ReportedRecipient(
        name=name,
        number=int(given) if _NUMBER.fullmatch(given) and 0 < int(given) <= _UB_INTEGER else number,
        # X.411 calls the responsibility bit immaterial in a report, but PP 6.0 deletes one without it.
        flags=_FLAGS[recipient.action] | RecipientFlags.RESPONSIBILITY,
        arrival=arrival,
        outcome=_non_delivery(recipient) if recipient.action == "failed" else Delivery(arrival),
        # In X.411 it means a redirection, and Postfix gives it for every recipient.
        intended_name=intended if intended and intended.address.key != name.address.key else None,
        supplementary_information=_supplementary_information(recipient),
        extensions=(DSN_FIELD_LIST.make(_lines([*pairs, *recipient.other])),),
    )
