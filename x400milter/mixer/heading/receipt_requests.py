"""Disposition-Notification-To (RFC 8098 2.1) as the notification requests of a heading, and back."""

from collections.abc import Sequence

from msgspec.structs import replace

from x400milter.mail.header import Field, Header, make_field
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.field_list import FieldPool
from x400milter.mixer.heading.descriptors import mail_address, sole_address
from x400milter.x400.p2.heading import Heading, Notifications, RecipientSpecifier

_NAME = "Disposition-Notification-To"
_BOTH = Notifications.RECEIPT | Notifications.NON_RECEIPT


def asks_for_receipt(header: Header, sender: str) -> bool:
    """X.400 notifies the originator and nobody else, so a request for another address does not count."""
    wanted = sole_address(header.value(_NAME) or "") if sender else None
    if wanted is None:
        return False
    return wanted.lower() in (sender.lower(), (sole_address(header.value("From") or "") or "").lower())


def with_requests(heading: Heading) -> Heading:
    blind = heading.blind_copy_recipients
    return replace(
        heading,
        primary_recipients=_asking(heading.primary_recipients),
        copy_recipients=_asking(heading.copy_recipients),
        blind_copy_recipients=blind and _asking(blind),
    )


def _asking(specifiers: Sequence[RecipientSpecifier]) -> tuple[RecipientSpecifier, ...]:
    # X.420 7.1.2: only a recipient with an O/R name can be asked.
    return tuple(replace(s, notifications=_BOTH) if s.recipient.name else s for s in specifiers)


def request_fields(
    heading: Heading, carried: FieldPool, sender: str, recipients: Sequence[str], mapper: AddressMapper
) -> list[Field]:
    """The field, if one of `recipients` is asked. If the heading names none of them, anyone will do."""
    specifiers = heading.recipients
    if not sender or carried.peek(_NAME) or not any(s.notifications for s in specifiers):
        return []
    ours = {address.lower() for address in recipients}
    named = [
        s
        for s in specifiers
        if s.recipient.name and (mail_address(s.recipient.name, mapper) or "").lower() in ours
    ]
    asked = any(Notifications.RECEIPT in s.notifications for s in named or specifiers)
    return [make_field(_NAME, sender)] if asked else []
