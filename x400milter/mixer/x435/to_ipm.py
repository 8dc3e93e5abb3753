"""An EDIM as the IPM that says the same, which then becomes mail as any IPM does.

The interchange is the first body part. What only a mail can say travels in the IPM's field list.
"""

from collections.abc import Iterator, Sequence

from x400milter.base.profile import Profile
from x400milter.base.text import printable_ascii
from x400milter.edi.interchange import Standard, recognise
from x400milter.mail.header import Field, make_field, one_line, text_field
from x400milter.mixer.body import part_fields
from x400milter.mixer.body.parts.interchange import CONSENT
from x400milter.mixer.body.parts.leaf import to_lines
from x400milter.mixer.context import MixerContext, References
from x400milter.mixer.edi.references import references_from
from x400milter.mixer.heading.descriptors import mail_address
from x400milter.mixer.identifiers import to_ipm_identifier
from x400milter.mixer.x435.criticality import discarded_field
from x400milter.mixer.x435.identifiers import format_subject, given_msg_id, subject_of, to_reference
from x400milter.x400.common import ORName
from x400milter.x400.p2.body import BilaterallyDefined, IA5Text, MimePart
from x400milter.x400.p2.heading import Heading, ORDescriptor, RecipientSpecifier
from x400milter.x400.p2.ipm import IPM, BodyPart, ForwardedMessage
from x400milter.x400.p2.ipm_extensions import INCOMPLETE_COPY, RFC822_FIELDS
from x400milter.x400.x435 import edim as x435
from x400milter.x400.x435.edim import EDIM, EDIHeading, EDIMIdentifier, EDIRecipient, ForwardedEDIM

_EDIFACT_TYPES = (x435.EDIFACT_ISO646, x435.EDIFACT_TELETEX, x435.EDIFACT_OCTETS, x435.EDIFACT_ISO8859)
_X12_TYPES = (x435.X12_ISO646, x435.X12_TELETEX, x435.X12_OCTETS, x435.X12_EBCDIC)
_REMOVED = IA5Text(b"[The forwarder of this EDI message removed a body part here.]\r\n")
_LONGEST_SUBJECT = 256


def edim_to_ipm(
    edim: EDIM, originator: ORName, served: Sequence[ORName], context: MixerContext, profile: Profile
) -> IPM:
    """For delivery from the envelope's `originator` to those `served`. Raises Refused."""
    heading = edim.heading
    keys = {name.address.key for name in served}
    # After a redirection or a list the heading names none of them, and any of its entries may be meant.
    ours = [one for one in heading.recipients if one.name.address.key in keys] or heading.recipients
    receiver = heading.notification_receiver
    fields = []
    if context.read_receipts and any(one.notifications for one in ours):
        address = mail_address(receiver.name if receiver else originator, context.mapper)
        fields += [make_field("Disposition-Notification-To", address)] if address else []
    # An MDN to such a partner becomes an EDIN anyway, and its recipient gives the identifier's user.
    is_implied = profile.reads_x435 and not receiver and heading.this_edim.user.address == originator.address
    return _ipm(edim, ours, given_msg_id(heading.this_edim) if is_implied else None, fields)


def returned_ipm(edim: EDIM) -> IPM:
    """For an EDIM that a report returns to its sender."""
    return _ipm(edim, (), given_msg_id(edim.heading.this_edim), [])


def heading_references(heading: EDIHeading) -> References:
    """For an interchange whose own header cannot be read."""
    first = next(iter(heading.recipients), None)
    return references_from(
        heading.interchange_sender,
        first.interchange_recipient if first else None,
        first.control_reference if first else "",
        heading.message_types,
    )


def _ipm(edim: EDIM, ours: Sequence[EDIRecipient], msg_id: str | None, fields: Sequence[Field]) -> IPM:
    heading = edim.heading
    msg_id = msg_id or format_subject(subject_of(heading))
    related = [to_reference(one) for one in heading.related if isinstance(one, EDIMIdentifier)]
    obsoleted = list(map(to_reference, heading.obsoleted))
    # An IPM identifier is too short for these, so they are carried whole too.
    identifiers = {"Message-ID": [msg_id], "References": related, "Supersedes": obsoleted}
    carried = (
        *(make_field(name, " ".join(values)) for name, values in identifiers.items() if values),
        *fields,
        *_cross_references(edim),
        *_discarded(heading, ours),
    )
    incomplete = (INCOMPLETE_COPY.make(True),) if heading.incomplete_copy else ()
    specifiers = [(RecipientSpecifier(ORDescriptor(one.name)), one.action) for one in heading.recipients]
    ipm_heading = Heading(
        this_ipm=to_ipm_identifier(msg_id),
        originator=ORDescriptor(heading.originator) if heading.originator else None,
        primary_recipients=tuple(one for one, action in specifiers if action != x435.FOR_COPY),
        copy_recipients=tuple(one for one, action in specifiers if action == x435.FOR_COPY),
        related=tuple(map(to_ipm_identifier, related)),
        obsoleted=tuple(map(to_ipm_identifier, obsoleted)),
        subject=_subject(heading, ours),
        expiry_time=heading.expiry_time,
        extensions=(RFC822_FIELDS.make(to_lines(carried)), *incomplete),
    )
    return IPM(
        ipm_heading, (_primary(edim), *(_REMOVED if one.removed else one.part for one in edim.additional))
    )


def _subject(heading: EDIHeading, ours: Sequence[EDIRecipient]) -> str:
    """An EDIM has none, but a mailbox full of mail without subjects is hard to use."""
    entry = next(iter(ours or heading.recipients), None)
    words = ["EDI", *heading.message_types[:3], entry.control_reference if entry else ""]
    if heading.interchange_sender:
        words += ["from", heading.interchange_sender.identification]
    if entry and entry.test:
        words.append("(test)")
    return one_line(" ".join(filter(None, words)))[:_LONGEST_SUBJECT]


def _primary(edim: EDIM) -> BodyPart:
    primary, heading = edim.primary, edim.heading
    if primary is None:
        return _REMOVED
    if isinstance(primary, ForwardedEDIM):
        remarks = [text_field("Comments", primary.remark)] if primary.remark else []
        inner = _ipm(primary.edim, (), None, remarks)
        return ForwardedMessage(inner, primary.delivery_time, primary.envelope)
    # The octets know best, since the body type has a default that senders leave in place.
    if recognise(primary) or (heading.security and heading.security.encrypted):
        return BilaterallyDefined(primary)
    return MimePart(_media_type(heading.body_type), (), (), primary)


def _media_type(body_type: str) -> str:
    if body_type in _EDIFACT_TYPES or body_type.startswith(f"{x435.EDIFACT_ISO8859}."):
        return Standard.EDIFACT.media_type
    return Standard.X12.media_type if body_type in _X12_TYPES else CONSENT


def _cross_references(edim: EDIM) -> Iterator[Field]:
    for reference in edim.heading.cross_references:
        name = printable_ascii(reference.application_reference.decode("latin-1"))
        where = f" {to_reference(reference.message)}" if reference.message else ""
        yield make_field("X400-EDI-Cross-Reference", f"{reference.body_part}{where}; {name}")
    for number, one in enumerate(edim.additional, 2):
        if one.reference is not None:
            yield from part_fields.write_notes(number, [make_field("X400-EDI-Part", str(one.reference))])


def _discarded(heading: EDIHeading, ours: Sequence[EDIRecipient]) -> list[Field]:
    security = heading.security
    extensions = (
        *heading.extensions,
        *(security.extensions if security else ()),
        *(extension for one in ours for extension in one.extensions),
    )
    others = {
        "security elements": security is not None,
        "requests for proof": any(one.notification_security or one.reception_security for one in ours),
        "external references": any(isinstance(one, str) for one in heading.related),
        "action request": any(one.action not in (x435.FOR_ACTION, x435.FOR_COPY) for one in ours),
    }
    return discarded_field(extensions, *(name for name, is_there in others.items() if is_there))
