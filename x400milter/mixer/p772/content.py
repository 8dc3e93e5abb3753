"""Which mail becomes a military message, and what ACP 123 then requires of it (RFC 6477 6)."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from msgspec.structs import replace

from x400milter.base.profile import Profile
from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, Header, make_field
from x400milter.mail.precedence import PRECEDENCES, PRIMARY, format_code, precedence_at
from x400milter.mixer.context import MixerContext
from x400milter.mixer.identifiers import is_from_mail, with_user
from x400milter.mixer.notation import parse_time
from x400milter.mixer.p772.heading import AUTHORISATION, has_mmhs_fields
from x400milter.x400.common import ContentType, ORName
from x400milter.x400.p2.heading import Heading, IPMIdentifier
from x400milter.x400.p2.ipm import DeliveryEnvelope
from x400milter.x400.p772.military_extensions import P772
from x400milter.x400.times import UNKNOWN_TIME


def is_military(fields: Iterable[Field], profile: Profile) -> bool:
    if profile.p772 == "never" or not profile.has_extensions or profile.wants_interchange_alone:
        return False
    return profile.p772 == "always" or has_mmhs_fields(fields)


def required_fields(header: Header, level: int, now: datetime) -> Iterator[Field]:
    """The MMHS fields that RFC 6477 6 a and b require and the mail lacks. `level` is its MT-PRIORITY."""
    if header.get(AUTHORISATION) is None:
        yield make_field(AUTHORISATION, format_date(parse_time(header.value("Date") or "") or now))
    if header.get(PRIMARY) is None and header.get("To"):
        yield make_field(PRIMARY, format_code(precedence_at(level), PRECEDENCES))


def reference(identifier: IPMIdentifier, context: MixerContext) -> IPMIdentifier:
    """The identifier that the message referred to has as a military message."""
    return with_user(identifier, context.or_address) if is_from_mail(identifier) else identifier


def with_military_identifiers(heading: Heading, context: MixerContext) -> Heading:
    """The heading with a user in its identifiers, as RFC 6477 6 d requires."""
    return replace(
        heading,
        this_ipm=with_user(heading.this_ipm, context.or_address),
        replied_to=reference(heading.replied_to, context) if heading.replied_to else None,
        related=tuple(reference(one, context) for one in heading.related),
        obsoleted=tuple(reference(one, context) for one in heading.obsoleted),
    )


def enclosed_envelope(header: Header, heading: Heading, context: MixerContext) -> DeliveryEnvelope:
    """The delivery envelope that a forwarded military message must have, made up from its header.

    The gateway's address stands in for an unknown originator or recipient.
    """
    gateway = ORName(context.or_address)
    recipients = (one.recipient.name for one in heading.recipients)
    return DeliveryEnvelope(
        content_type=P772 if has_mmhs_fields(header) else ContentType.IPM_1988,
        originator=(heading.originator.name if heading.originator else None) or gateway,
        this_recipient=next(filter(None, recipients), gateway),
        submission_time=parse_time(header.value("Date") or "") or UNKNOWN_TIME,
    )
