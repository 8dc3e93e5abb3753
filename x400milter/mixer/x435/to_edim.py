"""Each interchange of a mail as an EDIM.

The mail's other attachments are additional body parts of the first. An interchange in a forwarded mail that
was itself an EDIM goes as a forwarded EDIM.
"""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from x400milter.base.errors import AddressError
from x400milter.base.profile import Profile
from x400milter.mail.header import Field, Header
from x400milter.mail.mime import Entity
from x400milter.mail.parameters import main_value
from x400milter.mixer.body.information_types import information_types
from x400milter.mixer.body.parts import ftbp
from x400milter.mixer.body.parts.interchange import is_interchange
from x400milter.mixer.body.parts.leaf import DISPOSITION, has_private_encoding, is_attachment, read_leaf
from x400milter.mixer.body.unpacking import is_winmail
from x400milter.mixer.context import MixerContext
from x400milter.mixer.edi.finding import Found
from x400milter.mixer.field_list import FieldPool
from x400milter.mixer.heading.addresses import Authors, Recipients
from x400milter.mixer.heading.descriptors import sole_address
from x400milter.mixer.heading.rule import HeaderScope
from x400milter.mixer.heading.table import to_heading
from x400milter.mixer.identifiers import split_references
from x400milter.mixer.notation import joined_types, parse_time
from x400milter.mixer.x435.identifiers import parse_subject, to_edim_identifier
from x400milter.mixer.x435.interchange_fields import body_type, with_interchange_fields
from x400milter.x400.common import ContentType, EncodedTypes, ORName
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p2.heading import Heading, IPMIdentifier, RecipientSpecifier
from x400milter.x400.x435.content import encode_edi_content
from x400milter.x400.x435.edim import (
    EDIM,
    FOR_ACTION,
    FOR_COPY,
    AdditionalPart,
    EDIHeading,
    EDIMIdentifier,
    EDIRecipient,
    ForwardedEDIM,
    NotificationKinds,
    NotificationReceiver,
)

_PEOPLE = (Authors(), Recipients("To", "primary_recipients"), Recipients("Cc", "copy_recipients"))
_ALL_KINDS = NotificationKinds.POSITIVE | NotificationKinds.NEGATIVE | NotificationKinds.FORWARDED


class MailToEDIM:
    """Converts the interchanges that were found in one mail."""

    def __init__(self, mail: Entity, found: Found, context: MixerContext, profile: Profile) -> None:
        self._context = context
        self._scope = HeaderScope(context.mapper, profile)
        self._files = [ftbp.to_x400(read_leaf(part)) for part in found.left_behind if _is_file(part)]
        self._forwarded = dict(_forwarded_interchanges(mail))
        # What an EDIM has no place for.
        self.found = replace(found, left_behind=tuple(p for p in found.left_behind if not _is_file(p)))

    def information_types(self, at: int) -> EncodedTypes:
        interchange = self.found.interchanges[at]
        own = EncodedTypes(extended=(body_type(interchange.octets, interchange.header),))
        return own if at else joined_types((own, information_types(self._files)))

    def fill(self, message: Message, at: int, msg_id: str, pool: FieldPool, sender: str) -> Message:
        """The envelope with its content. The fields that the heading cannot hold stay in `pool`."""
        interchange = self.found.interchanges[at]
        octets, header = interchange.octets, interchange.header
        heading = self._with_requests(self._heading(message, msg_id, pool), pool, sender)
        primary: bytes | ForwardedEDIM = octets
        if earlier := self._forwarded.get(octets):
            inner = self._earlier_heading(earlier, message.originator)
            primary = ForwardedEDIM(EDIM(with_interchange_fields(inner, octets, header), octets))
        files = () if at else self._files
        additional = tuple(AdditionalPart(part, number) for number, part in enumerate(files, 1))
        edim = EDIM(with_interchange_fields(heading, octets, header), primary, additional)
        return replace(message, content_type=ContentType.EDI, content=encode_edi_content(edim))

    def _people(self, fields: Iterable[Field]) -> Heading:
        return to_heading(FieldPool(fields), IPMIdentifier(""), _PEOPLE, self._scope)

    def _heading(self, message: Message, msg_id: str, pool: FieldPool) -> EDIHeading:
        user = message.originator
        people = self._people(pool.take("Message-ID", "From", "To", "Cc"))
        actions = {one.name.address.key: one.action for one in reversed(_recipients(people))}
        # Where there are several, one that the header does not name may have been a blind copy.
        recipients = tuple(
            EDIRecipient(name=one.name, action=actions.get(one.name.address.key, FOR_ACTION))
            for one in message.recipients
            if len(message.recipients) == 1 or one.name.address.key in actions
        )
        return EDIHeading(
            this_edim=to_edim_identifier(msg_id, user),
            originator=user,
            recipients=recipients,
            expiry_time=pool.read("Expires", parse_time),
            related=_identifiers(pool.take("References", "In-Reply-To"), user),
            obsoleted=_identifiers(pool.take("Supersedes"), user),
        )

    def _with_requests(self, heading: EDIHeading, pool: FieldPool, sender: str) -> EDIHeading:
        """Unlike an IPM, an EDIM can ask that somebody other than its originator is notified."""
        if not (sender and self._context.read_receipts and heading.recipients):
            return heading
        name = pool.read("Disposition-Notification-To", self._name)
        if name is None:
            return heading
        is_originator = name.address.key == heading.originator.address.key if heading.originator else False
        return replace(
            heading,
            recipients=tuple(replace(one, notifications=_ALL_KINDS) for one in heading.recipients),
            notification_receiver=None if is_originator else NotificationReceiver(name),
        )

    def _name(self, mailbox: str) -> ORName | None:
        address = sole_address(mailbox)
        try:
            return ORName(self._context.mapper.to_x400(address, role="sender")) if address else None
        except AddressError:
            return None

    def _earlier_heading(self, header: Header, forwarder: ORName) -> EDIHeading:
        people = self._people(header)
        originator = people.originator.name if people.originator else None
        return EDIHeading(
            this_edim=to_edim_identifier(header.value("Message-ID") or "", originator or forwarder),
            originator=originator,
            recipients=_recipients(people),
        )


def _is_file(part: Entity) -> bool:
    """An attachment, as opposed to a cover note, a picture in one, or a signature."""
    disposition = main_value(part.get(DISPOSITION) or "")
    is_shown = disposition == "inline" or (not disposition and part.get("Content-ID"))
    if part.media_type.startswith("image/") and is_shown:
        return False
    if part.parts or part.media_type.endswith("signature") or is_winmail(part) or has_private_encoding(part):
        return False
    return is_attachment(part.header)


def _forwarded_interchanges(mail: Entity) -> Iterator[tuple[bytes, Header]]:
    """Each with the header of its mail."""
    for entity in mail.walk():
        if entity.media_type != "message/rfc822" or not entity.parts:
            continue
        inner = entity.parts[0]
        content_type = inner.get("X400-Content-Type") or ""
        if parse_subject(inner.get("Message-ID") or "") or content_type.endswith(f"({ContentType.EDI})"):
            primary = inner.parts[0] if inner.is_multipart else inner
            if not primary.parts and is_interchange(primary):
                yield primary.decoded(), inner.header


def _recipients(people: Heading) -> tuple[EDIRecipient, ...]:
    def asked(specifiers: tuple[RecipientSpecifier, ...], action: str) -> list[EDIRecipient]:
        return [
            EDIRecipient(name=one.recipient.name, action=action) for one in specifiers if one.recipient.name
        ]

    return (*asked(people.primary_recipients, FOR_ACTION), *asked(people.copy_recipients, FOR_COPY))


def _identifiers(fields: Iterable[Field], user: ORName) -> tuple[EDIMIdentifier, ...]:
    msg_ids = dict.fromkeys(item for field in fields for item in split_references(field.value))
    return tuple(to_edim_identifier(msg_id, user) for msg_id in msg_ids)
