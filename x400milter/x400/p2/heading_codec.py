"""The BER of a heading, and of the parts that notifications share with it."""

from x400milter.asn1 import ber
from x400milter.asn1.schema import Schema, Tree, members, plain, present, unwritable
from x400milter.base.limits import Limits
from x400milter.x400.charset import t61
from x400milter.x400.common import Extension
from x400milter.x400.common_codec import optional, read_bits, read_enum, write_flags
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.p2.heading import (
    Heading,
    Importance,
    IPMIdentifier,
    Notifications,
    ORDescriptor,
    RecipientSpecifier,
    Sensitivity,
)
from x400milter.x400.times import read_utc_time, write_utc_time

INTERPERSONAL = Schema("Interpersonal")


def read_teletex(data: bytes) -> str:
    # Some systems send the NUL that ends a C string, even for an empty subject.
    return t61.decode(data.rstrip(b"\0"))


def write_teletex(text: str | None, strict: bool) -> bytes | None:
    if text is None:
        return None
    try:
        return t61.encode(text)
    except UnicodeEncodeError:
        if strict:
            raise unwritable(f"T.61 lacks a character of {text[:128]!a}") from None
        return t61.encode(t61.fit(text, 3 * len(text)))


def read_ipm_extensions(tree: Tree) -> tuple[Extension, ...]:
    return tuple(Extension(ber.decode_oid(e["type"]), optional(bytes, e.get("value"))) for e in tree or ())


def write_ipm_extensions(extensions: tuple[Extension, ...]) -> Tree:
    return [present(type=ber.encode_oid(str(e.type)), value=e.value) for e in extensions] or None


def read_ipm_identifier(tree: Tree) -> IPMIdentifier:
    found = members(tree)
    return IPMIdentifier(found.get("local", ""), optional(read_name, found.get("user")))


def write_ipm_identifier(identifier: IPMIdentifier | None, strict: bool) -> Tree:
    if identifier is None:
        return None
    return present(user=write_name(identifier.user, strict), local=identifier.local)


def read_descriptor(tree: Tree) -> ORDescriptor:
    found = members(tree)
    return ORDescriptor(
        optional(read_name, found.get("name")),
        optional(read_teletex, found.get("freeForm")),
        found.get("telephone"),
    )


def write_descriptor(descriptor: ORDescriptor | None, strict: bool) -> Tree:
    if descriptor is None:
        return None
    return present(
        name=write_name(descriptor.name, strict),
        freeForm=write_teletex(descriptor.free_form_name, strict),
        telephone=descriptor.telephone,
    )


def _read_specifiers(tree: Tree) -> tuple[RecipientSpecifier, ...]:
    return tuple(
        RecipientSpecifier(
            read_descriptor(found["recipient"]),
            Notifications(read_bits(found.get("notifications"))),
            found.get("reply", False),
            read_ipm_extensions(found.get("extensions")),
        )
        for found in map(members, tree)
    )


def _write_specifiers(specifiers: tuple[RecipientSpecifier, ...], strict: bool) -> Tree:
    return [
        present(
            recipient=write_descriptor(specifier.recipient, strict),
            notifications=write_flags(specifier.notifications),
            reply=specifier.reply_requested or None,
            extensions=write_ipm_extensions(specifier.extensions),
        )
        for specifier in specifiers
    ]


def read_heading(element: ber.Element, limits: Limits) -> Heading:
    found = members(INTERPERSONAL.read("Heading", plain(element, limits)))
    return Heading(
        this_ipm=read_ipm_identifier(found["thisIpm"]),
        originator=optional(read_descriptor, found.get("originator")),
        authorizing_users=tuple(map(read_descriptor, found.get("authorizing", ()))),
        primary_recipients=_read_specifiers(found.get("primary", ())),
        copy_recipients=_read_specifiers(found.get("copy", ())),
        blind_copy_recipients=optional(_read_specifiers, found.get("blindCopy")),
        replied_to=optional(read_ipm_identifier, found.get("repliedTo")),
        obsoleted=tuple(map(read_ipm_identifier, found.get("obsoleted", ()))),
        related=tuple(map(read_ipm_identifier, found.get("related", ()))),
        subject=optional(read_teletex, found.get("subject")),
        expiry_time=read_utc_time(found.get("expiryTime")),
        reply_time=read_utc_time(found.get("replyTime")),
        reply_recipients=tuple(map(read_descriptor, found.get("replyRecipients", ()))),
        importance=read_enum(Importance, found.get("importance")),
        sensitivity=read_enum(Sensitivity, found.get("sensitivity")),
        auto_forwarded=found.get("autoForwarded"),
        extensions=read_ipm_extensions(found.get("extensions")),
    )


def write_heading(heading: Heading, strict: bool) -> bytes:
    blind = heading.blind_copy_recipients
    tree = present(
        thisIpm=write_ipm_identifier(heading.this_ipm, strict),
        originator=write_descriptor(heading.originator, strict),
        authorizing=[write_descriptor(user, strict) for user in heading.authorizing_users] or None,
        primary=_write_specifiers(heading.primary_recipients, strict) or None,
        copy=_write_specifiers(heading.copy_recipients, strict) or None,
        blindCopy=None if blind is None else _write_specifiers(blind, strict),
        repliedTo=write_ipm_identifier(heading.replied_to, strict),
        obsoleted=[write_ipm_identifier(ipm, strict) for ipm in heading.obsoleted] or None,
        related=[write_ipm_identifier(ipm, strict) for ipm in heading.related] or None,
        subject=write_teletex(heading.subject, strict),
        expiryTime=optional(write_utc_time, heading.expiry_time),
        replyTime=optional(write_utc_time, heading.reply_time),
        replyRecipients=[write_descriptor(user, strict) for user in heading.reply_recipients] or None,
        importance=heading.importance,
        sensitivity=heading.sensitivity,
        autoForwarded=heading.auto_forwarded,
        extensions=write_ipm_extensions(heading.extensions),
    )
    return INTERPERSONAL.write("Heading", tree, strict)
