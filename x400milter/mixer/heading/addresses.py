"""The originator and the recipients of a heading (RFC 2156 5.1.3 and 5.3.4)."""

from collections.abc import Iterable

from msgspec import Struct

from x400milter.base.errors import AddressError
from x400milter.mail.address import Group, Mailbox, parse_address_list
from x400milter.mail.header import Field, make_field
from x400milter.mixer.heading.descriptors import list_in_ascii, to_descriptors, to_mailbox
from x400milter.mixer.heading.rule import Fields, HeaderScope, HeadingRule, MappedFields, named
from x400milter.x400.p2.heading import Heading, Notifications, ORDescriptor, RecipientSpecifier

# RFC 1327 requires these comments. RFC 2156 4.7.2 advises against them.
_REQUESTS = {
    Notifications.RECEIPT: "Receipt Notification Requested",
    Notifications.NON_RECEIPT: "Non Receipt Notification Requested",
    Notifications.RETURN_IPM: "IPM Return Requested",
}
# Stands for an empty Bcc field at some gateways (RFC 2156 5.1.3).
_EMPTY_BCC = (RecipientSpecifier(ORDescriptor(None, "BCC")),)


class People(Struct, frozen=True):
    descriptors: tuple[ORDescriptor, ...]
    exact: bool
    all_mapped: bool
    lists: list[tuple[Field, tuple[Mailbox | Group, ...]]]

    def in_ascii(self) -> list[Field]:
        return [
            field if field.raw.isascii() else make_field(field.name, list_in_ascii(entries))
            for field, entries in self.lists
        ]


def read_people(fields: Fields, scope: HeaderScope) -> People | None:
    """None if any of the fields is malformed."""
    try:
        lists = [(field, parse_address_list(field.value)) for field in fields]
    except AddressError:
        return None
    found = to_descriptors((e for _, entries in lists for e in entries), scope)
    return People(found.items, found.exact, found.all_mapped, lists)


def address_field(name: str, descriptors: Iterable[ORDescriptor], scope: HeaderScope) -> list[Field]:
    value = ", ".join([to_mailbox(descriptor, scope.mapper) for descriptor in descriptors])
    return [make_field(name, value)] if value else []


class Authors(HeadingRule):
    names = ("From", "Sender")

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        from_fields, sender_fields = named(fields, "From"), named(fields, "Sender")
        authors = read_people(from_fields, scope)
        sender = read_people(sender_fields, scope) if sender_fields else None
        if sender and len(sender.descriptors) != 1:
            sender = None
        if authors is None or not (authors.descriptors or (sender and not from_fields)):
            return MappedFields(as_text=fields)
        used = [authors, sender] if sender else [authors]
        return MappedFields(
            {
                "originator": (sender or authors).descriptors[0],
                "authorizing_users": authors.descriptors if sender or len(authors.descriptors) > 1 else (),
            },
            originals=[] if all(p.exact for p in used) else [f for p in used for f in p.in_ascii()],
            as_text=() if sender else sender_fields,
        )

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        sender = [heading.originator] if heading.originator and heading.originator != ORDescriptor() else []
        if heading.authorizing_users:
            return address_field("From", heading.authorizing_users, scope) + address_field(
                "Sender", sender, scope
            )
        return address_field("From", sender, scope)


class ReplyRecipients(HeadingRule):
    names = ("Reply-To",)

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        people = read_people(fields, scope)
        # X.420 7.2.13: each must have an O/R name, so a group's own name is left out.
        descriptors = tuple(d for d in people.descriptors if d.name) if people else ()
        if people is None or not people.all_mapped or not descriptors:
            return MappedFields(as_text=fields)
        exact = people.exact and descriptors == people.descriptors
        return MappedFields({"reply_recipients": descriptors}, originals=() if exact else people.in_ascii())

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        return address_field("Reply-To", heading.reply_recipients, scope)


class Recipients(HeadingRule):
    def __init__(self, name: str, member: str, *, may_be_empty: bool = False) -> None:
        self.names = (name,)
        self._member = member
        self._may_be_empty = may_be_empty

    def to_x400(self, fields: Fields, scope: HeaderScope) -> MappedFields:
        people = read_people(fields, scope)
        if people is None or not (people.descriptors or self._may_be_empty):
            return MappedFields(as_text=fields)
        specifiers = tuple(map(RecipientSpecifier, people.descriptors))
        return MappedFields({self._member: specifiers}, originals=() if people.exact else people.in_ascii())

    def to_mail(self, heading: Heading, scope: HeaderScope) -> list[Field]:
        specifiers: tuple[RecipientSpecifier, ...] | None = getattr(heading, self._member)
        if self._may_be_empty and specifiers in ((), _EMPTY_BCC):
            return [make_field(self.names[0], "")]
        if not specifiers:
            return []
        mailboxes = [to_mailbox(s.recipient, scope.mapper, _remarks(s, scope)) for s in specifiers]
        return [make_field(self.names[0], ", ".join(mailboxes))]


def _remarks(specifier: RecipientSpecifier, scope: HeaderScope) -> list[str]:
    asked = specifier.notifications
    remarks = (
        [] if scope.profile.reads_mixer_fields else [text for bit, text in _REQUESTS.items() if bit in asked]
    )
    return [*remarks, "Reply requested"] if specifier.reply_requested else remarks
