"""Converts a whole mail to X.400 (RFC 2156 5.1).

A DSN becomes reports, an MDN becomes a notification, and any other mail an IPM. A DSN that says more than
reports can hold goes as an IPM too. The header's fields are put in a FieldPool: the envelope takes those
that it maps, then the heading does, and the rest travel as text in the field list. For the audience
`edi`, each interchange in the mail becomes a message of its own, which has no field list. The audience
`amhs` has a mapping of its own, in ats/.
"""

import zlib
from datetime import datetime

from msgspec.structs import replace

from x400milter.amhs.aftn_gateway import recipient_refusal
from x400milter.base.errors import AddressError, LimitExceeded, Refused
from x400milter.base.failure import Diagnostic, Failure, bad_recipient
from x400milter.base.profile import Profile
from x400milter.mail import mime
from x400milter.mail.envelope import Mail
from x400milter.mail.header import make_field, with_usual_line_ends
from x400milter.mail.report import returned_fields
from x400milter.mixer.ats.to_x400 import MailToAts, plain_report
from x400milter.mixer.body.information_types import information_types
from x400milter.mixer.body.parts.leaf import ENCODING_FIELDS, is_content_field
from x400milter.mixer.body.rules import NO_PROHIBITIONS, Prohibitions, check_loss
from x400milter.mixer.context import Converted, MixerContext, ToX400
from x400milter.mixer.edi.body_part import to_body_part
from x400milter.mixer.edi.finding import Found, find_interchanges
from x400milter.mixer.edi.notes import history_notes
from x400milter.mixer.edi.references import references_in, references_of
from x400milter.mixer.edin.from_mdn import mdn_to_edin
from x400milter.mixer.envelope import dates, security_label
from x400milter.mixer.envelope import to_x400 as submission
from x400milter.mixer.envelope.trace import TRACE_FIELDS, domain_for, domain_of_msg_id, to_trace_history
from x400milter.mixer.envelope.trace_text import mta_name
from x400milter.mixer.field_list import FieldPool
from x400milter.mixer.heading.identifiers import msg_id_of
from x400milter.mixer.heading.receipt_requests import asks_for_receipt, with_requests
from x400milter.mixer.identifiers import in_ascii, new_local_identifier, new_msg_id
from x400milter.mixer.ipm.to_x400 import MailToIPM
from x400milter.mixer.ipn.from_mdn import content_type_of, mdn_to_ipn
from x400milter.mixer.notation import joined_types, parse_time, parse_types
from x400milter.mixer.p772 import content
from x400milter.mixer.report.from_dsn import Reports, dsn_to_reports
from x400milter.mixer.size_checks import check_size
from x400milter.mixer.x435.to_edim import MailToEDIM
from x400milter.x400.common import (
    ContentType,
    EncodedTypes,
    MTSIdentifier,
    ORName,
    Trace,
)
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.downgrade import to_1984
from x400milter.x400.p1.envelope import Message, MessageFlags, Recipient
from x400milter.x400.p1.mixer_marker import without_mixer_marker
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE, LATEST_DELIVERY_TIME
from x400milter.x400.p1.report import Report
from x400milter.x400.p1.security_label import label_extensions
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p772.military_extensions import P772
from x400milter.x400.p772.precedence import mt_priority
from x400milter.x400.x435.content import encode_edi_content

_BY_MIXER = EncodedTypes(extended=(EIT_MIXER,))
# These fields describe an earlier conversion from X.400, and are dropped (5.1.7).
_NOT_MAPPED = (
    "Discarded-X400-MTS-Extensions",
    "Discarded-X400-IPMS-Extensions",
    "Message-Type",
    "X400-Content-Type",
    "X400-Originator",
    "X400-Recipients",
    "X400-MTS-Identifier",
)


def to_x400(mail: Mail, context: MixerContext, profile: Profile, now: datetime) -> ToX400:
    """Raises Refused for a fault of the whole mail, and Unavailable if a look-up fails."""
    check_size(len(mail.content), len(mail.envelope.recipients), context.limits)
    try:
        return _Submission(mail, context, profile, now).convert()
    except LimitExceeded as error:
        raise Refused(error.failure) from None


class _Submission:
    def __init__(self, mail: Mail, context: MixerContext, profile: Profile, now: datetime) -> None:
        self._mail = mail
        self._context = context
        self._profile = profile
        self._now = now.replace(microsecond=0)
        self._entity = mime.parse(with_usual_line_ends(mail.content), context.limits)
        self._header = self._entity.header
        self._envelope = mail.envelope
        self._p772 = content.is_military(self._header, profile)
        field = self._header.get("Message-ID")
        self._given_id = in_ascii(msg_id_of(field)) if field and field.value.strip("<> ") else None
        self._msg_id = self._given_id or self._new_id(now)

    def _new_id(self, now: datetime) -> str:
        seed = f"{now.isoformat()} {self._envelope} {zlib.crc32(self._mail.content)}"
        return new_msg_id(seed.encode(errors="replace"), self._context.domain)

    def convert(self) -> ToX400:
        names, refused = self._recipient_names()
        if not names:
            return ToX400((), refused, self._msg_id, self._header)
        reports = Reports()
        if not self._envelope.sender:
            reports = self._reports(names)
        apdus = reports.apdus
        if not self._profile.reads_dsn_as_message and apdus and not reports.complete:
            apdus = tuple(replace(one, notes=("and left behind: the rest of the DSN",)) for one in apdus)
        elif not reports.complete:
            apdus += self._messages(names)
        apdus = tuple(replace(one, apdu=self._for_peer(one.apdu)) for one in apdus)
        return ToX400(apdus, refused, self._msg_id, self._header)

    def _for_peer(self, apdu: Message | Report) -> Message | Report:
        if not self._profile.has_extensions:
            return to_1984(apdu, self._context.or_address)
        if self._profile.wants_ats_message and isinstance(apdu, Report):
            apdu = plain_report(apdu)
        return apdu if self._profile.knows_mixer_marker else without_mixer_marker(apdu)

    def _reports(self, names: dict[int, ORName]) -> Reports:
        reports = dsn_to_reports(self._entity, names, self._msg_id, self._context, self._profile, self._now)
        if not reports.apdus or self._header.get(security_label.FIELD) is None:
            return reports
        label = security_label.to_x400(FieldPool(self._header), self._context)
        apdus = tuple(
            replace(one, apdu=replace(one.apdu, extensions=one.apdu.extensions + label))
            for one in reports.apdus
        )
        # A report of 1984 has no list of header fields, so only a message beside it can carry the field.
        return Reports(apdus, reports.complete and self._profile.has_extensions)

    def _messages(self, names: dict[int, ORName]) -> tuple[Converted, ...]:
        if self._profile.wants_ats_message:
            given = self._entity, self._envelope, self._msg_id, self._context, self._profile, self._now
            return (MailToAts(*given).convert(names),)
        if notification := self._notification(names):
            return (Converted(notification, tuple(names)),)
        if not self._profile.wants_interchange_alone:
            return (self._message(names),)
        found = find_interchanges(self._entity, self._context.limits, null_sender=not self._envelope.sender)
        x435 = None
        if self._profile.reads_x435:
            x435 = MailToEDIM(self._entity, found, self._context, self._profile)
            found = x435.found
        for part in found.left_behind:
            check_loss(part.media_type, submission.prohibitions_of(self._header))
        return tuple(self._edi_message(names, found, at, x435) for at in range(len(found.interchanges)))

    def _edi_message(
        self, names: dict[int, ORName], found: Found, at: int, x435: MailToEDIM | None
    ) -> Converted:
        interchange, msg_id = found.interchanges[at], self._msg_id
        header = interchange.header
        pool = FieldPool(
            field for field in self._header.without(*ENCODING_FIELDS) if not is_content_field(field)
        )
        if at:  # a partner may drop a message whose IPM identifier it has seen
            pool.take("Message-ID")
            msg_id = new_msg_id(f"interchange {at} {msg_id}".encode(), self._context.domain)
        prohibitions = submission.prohibitions_of(self._header)
        # Reports return the content identifier, which then tells the sender which interchange is meant.
        reference = header.control_reference if header else ""
        if submission.is_content_identifier(reference) and not pool.peek("X400-Content-Identifier"):
            pool.add([make_field("X400-Content-Identifier", reference)])
        if x435:
            message = self._empty_message(pool, names, x435.information_types(at), prohibitions)
            message = x435.fill(message, at, msg_id, pool, self._envelope.sender)
        else:
            maker = MailToIPM(self._context, self._profile, msg_id)
            part = to_body_part(interchange, self._profile)
            message = self._empty_message(pool, names, information_types([part]), prohibitions)
            ipm = self._with_receipt_requests(maker.of_one_part(part, pool))
            message = replace(message, content=encode_content(ipm), content_type=maker.content_type)
        recipients = (
            replace(one, flags=submission.with_delivery_report(one.flags)) for one in message.recipients
        )
        return Converted(
            replace(message, recipients=tuple(recipients)),
            tuple(names),
            references_of(header) if header else (),
            history_notes(found, at, pool.rest()),
            earlier=at,
        )

    def _with_receipt_requests(self, ipm: IPM) -> IPM:
        if self._context.read_receipts and asks_for_receipt(self._header, self._envelope.sender):
            return replace(ipm, heading=with_requests(ipm.heading))
        return ipm

    def _message(self, names: dict[int, ORName]) -> Converted:
        prohibitions = submission.prohibitions_of(self._header)
        maker = MailToIPM(self._context, self._profile, self._msg_id, prohibitions, p772=self._p772)
        body = maker.body(self._entity)
        pool = FieldPool(body.fields)
        message = self._empty_message(pool, names, maker.information_types, prohibitions)
        if self._p772:
            pool.add(content.required_fields(self._header, mt_priority(message), self._now))
        ipm = self._with_receipt_requests(maker.ipm(body, pool.rest()))
        message = replace(message, content=encode_content(ipm), content_type=maker.content_type)
        return Converted(message, tuple(names), references_in(body.parts, self._context.limits))

    def _notification(self, names: dict[int, ORName]) -> Message | None:
        """An MDN as an EDIN or an IPN."""
        receiver = next(iter(names.values()))
        if edin := mdn_to_edin(self._entity, receiver, self._context, self._profile, self._now):
            return self._notifying(names, encode_edi_content(edin), ContentType.EDI, edin.originator)
        ipn = mdn_to_ipn(self._entity, self._context, self._profile, self._now)
        if ipn is None:
            return None
        p772 = self._p772 or content.is_military(
            returned_fields(self._entity, self._context.limits), self._profile
        )
        if p772:
            ipn = replace(ipn, subject_ipm=content.reference(ipn.subject_ipm, self._context))
        notifier = ipn.originator.name if ipn.originator else None
        return self._notifying(names, encode_content(ipn), P772 if p772 else content_type_of(ipn), notifier)

    def _notifying(
        self, names: dict[int, ORName], notification: bytes, content_type: int | str, notifier: ORName | None
    ) -> Message | None:
        """The envelope of a notification names no information types and asks for no report."""
        message = self._empty_message(FieldPool(self._header), names, EncodedTypes(), NO_PROHIBITIONS)
        if self._header.get(security_label.FIELD) and not label_extensions(message.extensions):
            return None  # a notification has no field list
        return replace(
            message,
            content=notification,
            content_type=content_type,
            originator=notifier if notifier and not self._envelope.sender else message.originator,
            recipients=tuple(replace(one, flags=submission.NO_REPORT) for one in message.recipients),
            original_types=None,
            flags=MessageFlags.CONVERSION_PROHIBITED,
        )

    def _recipient_names(self) -> tuple[dict[int, ORName], dict[int, Failure]]:
        names, refused, mapper = {}, {}, self._context.mapper
        for position, recipient in enumerate(self._envelope.recipients):
            try:
                address = mapper.to_x400(recipient.address, x400_1984=self._profile.needs_1984_addresses)
            except AddressError as error:
                refused[position] = bad_recipient(str(error))
                continue
            if self._profile.leads_to_aftn and (failure := recipient_refusal(address, mapper.aftn)):
                refused[position] = failure
            else:
                names[position] = ORName(address)
        return names, refused

    def _empty_message(
        self, pool: FieldPool, names: dict[int, ORName], body_types: EncodedTypes, prohibitions: Prohibitions
    ) -> Message:
        """The envelope. Takes the fields that it maps from `pool`, and adds those that it cannot hold."""
        context, envelope = self._context, self._envelope
        sender = envelope.sender or context.postmaster
        pool.take(*_NOT_MAPPED)
        if not envelope.sender:  # X.400 has no null originator
            pool.take("Return-Path")
            pool.add([make_field("Return-Path", "<>")])
        originator = self._originator(sender)
        types = joined_types((body_types, _BY_MIXER))
        earlier_types = pool.read("Original-Encoded-Information-Types", parse_types)
        host = sender.rpartition("@")[2]
        origin = Trace(domain_for(host, context), dates.submission_time(pool) or self._now, mta_name(host))
        history, unread = to_trace_history(pool.take(*TRACE_FIELDS), origin, types, context, self._now)
        pool.add(unread)
        dates.take_date(pool, history.external[0].arrival)
        extensions = (*submission.correlator(self._header, envelope), INTERNAL_TRACE.make(history.internal))
        if self._profile.has_extensions:
            extensions += tuple(submission.header_extensions(pool, prohibitions, context))
        if deadline := submission.deadline(envelope):
            extensions = LATEST_DELIVERY_TIME.put(extensions, deadline)
        priority, qualifier = submission.priority(pool, self._header, envelope, self._p772)
        extensions += qualifier + security_label.to_x400(pool, context)
        return Message(
            identifier=self._identifier(pool),
            originator=originator,
            recipients=self._recipients(names, pool),
            trace=history.external,
            content_type=ContentType.UNIDENTIFIED,
            content=b"",
            content_identifier=submission.content_identifier(pool, self._header),
            original_types=joined_types((earlier_types, types)) if earlier_types else types,
            flags=submission.message_flags(pool, envelope, prohibitions),
            priority=priority,
            deferred_until=pool.read("Deferred-Delivery", parse_time),
            extensions=extensions,
        )

    def _originator(self, sender: str) -> ORName:
        try:
            return ORName(
                self._context.mapper.to_x400(
                    sender, role="sender", x400_1984=self._profile.needs_1984_addresses
                )
            )
        except AddressError as error:
            text = f"the sender has no X.400 address: {error}"
            raise Refused(Failure("5.1.7", text, diagnostic=Diagnostic.INVALID_ARGUMENTS)) from None

    def _identifier(self, pool: FieldPool) -> MTSIdentifier:
        """The MTS identifier (4.6.3). A resent mail does not come from its Message-ID's domain (5.1.6)."""
        domain = self._context.global_domain
        if self._given_id and not any(key.startswith("resent-") for key in pool.names):
            domain = domain_of_msg_id(self._given_id, self._context)
        return MTSIdentifier(domain, new_local_identifier(self._msg_id))

    def _recipients(self, names: dict[int, ORName], pool: FieldPool) -> tuple[Recipient, ...]:
        usual = submission.usual_reports(pool, self._envelope.sender)
        method = submission.delivery_method(pool) if self._profile.has_extensions else ()
        recipients = []
        for number, (position, name) in enumerate(names.items(), 1):
            given = self._envelope.recipients[position]
            flags = submission.recipient_flags(given, self._envelope.sender, usual)
            extensions = submission.recipient_extensions(given, name.address, self._context, self._now)
            recipients.append(Recipient(name, number, flags, extensions=method + extensions))
        return tuple(recipients)
