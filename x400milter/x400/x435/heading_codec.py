"""The BER of an EDIM's heading, and of the parts that notifications share with it."""

from msgspec.structs import asdict

from x400milter.asn1 import ber
from x400milter.asn1.schema import Schema, Tree, members, plain, present
from x400milter.base.limits import Limits
from x400milter.edi.header import Party, Separators
from x400milter.x400.common import Criticality, Extension
from x400milter.x400.common_codec import optional, read_bits, read_number, write_flags
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.p2.heading_codec import read_teletex, write_teletex
from x400milter.x400.times import read_utc_time, write_utc_time
from x400milter.x400.x435.edim import (
    EDIFACT_ISO646,
    FOR_ACTION,
    ApplicationSecurity,
    CrossReference,
    EDIHeading,
    EDIMIdentifier,
    EDIRecipient,
    NotificationKinds,
    NotificationReceiver,
    SecurityRequests,
    Syntax,
)

EDI = Schema("Edi")


def read_text(data: bytes | None) -> str:
    return read_teletex(data or b"")


def write_text(text: str) -> bytes | None:
    return write_teletex(text or None, strict=True)


def read_identifier(tree: Tree) -> EDIMIdentifier:
    found = members(tree)
    return EDIMIdentifier(found["local"], read_name(found["user"]))


def write_identifier(identifier: EDIMIdentifier) -> Tree:
    return {"user": write_name(identifier.user), "local": identifier.local}


def read_extensions(tree: Tree) -> tuple[Extension, ...]:
    return tuple(
        Extension(
            ber.decode_oid(found["type"]),
            optional(bytes, found.get("value")),
            Criticality.DELIVERY if found.get("critical") else Criticality(0),
        )
        for found in map(members, tree or ())
    )


def write_extensions(extensions: tuple[Extension, ...]) -> Tree:
    return [
        present(type=ber.encode_oid(str(one.type)), critical=bool(one.criticality) or None, value=one.value)
        for one in extensions
    ] or None


def _write_oid(oid: str, default: str) -> bytes | None:
    return None if oid == default else ber.encode_oid(oid)


def _read_party(tree: Tree) -> Party:
    found = members(tree)
    return Party(*(read_text(found.get(name)) for name in ("identification", "qualifier", "routingAddress")))


def _write_party(party: Party) -> Tree:
    return present(
        identification=write_text(party.identification),
        qualifier=write_text(party.qualifier),
        routingAddress=write_text(party.routing_address),
    )


def read_security(tree: Tree) -> ApplicationSecurity:
    found = members(tree)
    return ApplicationSecurity(
        bytes(found["element"][0]) if "element" in found else b"",
        found.get("encrypted", False),
        read_extensions(found.get("extensions")),
    )


def _write_security(security: ApplicationSecurity) -> Tree:
    return present(
        element=(security.element, 8 * len(security.element)) if security.element else None,
        encrypted=security.encrypted or None,
        extensions=write_extensions(security.extensions),
    )


def _read_recipient(tree: Tree) -> EDIRecipient:
    found = members(tree)
    requests = members(found.get("requests", []))
    return EDIRecipient(
        name=read_name(found["name"]),
        action=optional(ber.decode_oid, found.get("action")) or FOR_ACTION,
        notifications=NotificationKinds(read_bits(requests.get("kinds"), 3)),
        notification_security=SecurityRequests(read_bits(requests.get("notificationSecurity"), 2)),
        reception_security=SecurityRequests(read_bits(requests.get("receptionSecurity"), 2)),
        may_pass_responsibility=found.get("mayPassOn", False),
        interchange_recipient=optional(_read_party, found.get("party")),
        control_reference=read_text(found.get("controlReference")),
        priority=read_text(found.get("priority")),
        acknowledgement_requested=found.get("acknowledgement", False),
        agreement=read_text(found.get("agreement")),
        test=found.get("test", False),
        has_password="password" in found or "authorization" in found,
        extensions=read_extensions(found.get("extensions")),
    )


def _write_recipient(recipient: EDIRecipient) -> Tree:
    requests = present(
        kinds=write_flags(recipient.notifications),
        notificationSecurity=write_flags(recipient.notification_security),
        receptionSecurity=write_flags(recipient.reception_security),
    )
    return present(
        name=write_name(recipient.name),
        action=_write_oid(recipient.action, FOR_ACTION),
        requests=requests or None,
        mayPassOn=recipient.may_pass_responsibility or None,
        party=optional(_write_party, recipient.interchange_recipient),
        controlReference=write_text(recipient.control_reference),
        priority=write_text(recipient.priority),
        acknowledgement=recipient.acknowledgement_requested or None,
        agreement=write_text(recipient.agreement),
        test=recipient.test or None,
        extensions=write_extensions(recipient.extensions),
    )


def _read_receiver(tree: Tree) -> NotificationReceiver:
    found = members(tree)
    return NotificationReceiver(
        read_name(found["name"]),
        optional(read_identifier, found.get("original")),
        optional(read_name, found.get("firstRecipient")),
    )


def _write_receiver(receiver: NotificationReceiver) -> Tree:
    return present(
        name=write_name(receiver.name),
        original=optional(write_identifier, receiver.original_edim),
        firstRecipient=write_name(receiver.first_recipient),
    )


def _read_related(tree: Tree) -> EDIMIdentifier | str:
    return read_identifier(tree[1]) if tree[0] == "edim" else ber.decode_oid(tree[1])


def _write_related(related: EDIMIdentifier | str) -> Tree:
    if isinstance(related, str):
        return "external", ber.encode_oid(related)
    return "edim", write_identifier(related)


def _read_cross_reference(tree: Tree) -> CrossReference:
    found = members(tree)
    message = optional(read_identifier, found.get("message"))
    return CrossReference(bytes(found["application"]), read_number(found["bodyPart"]), message)


def _write_cross_reference(reference: CrossReference) -> Tree:
    return present(
        application=reference.application_reference,
        message=optional(write_identifier, reference.message),
        bodyPart=reference.body_part,
    )


def _read_separators(tree: Tree) -> Separators:
    found = members(tree)
    return Separators(
        *(bytes(found.get(name, b"")).decode("latin-1") for name in Separators.__struct_fields__)
    )


def _write_separators(separators: Separators) -> Tree:
    return {name: sign.encode("latin-1") for name, sign in asdict(separators).items() if sign}


def _read_syntax(tree: Tree) -> Syntax:
    found = members(tree)
    return Syntax(read_text(found.get("identifier")), found.get("version", ""))


def _write_syntax(syntax: Syntax) -> Tree:
    return {"identifier": write_text(syntax.identifier), "version": syntax.version}


def read_heading(element: ber.Element, limits: Limits) -> EDIHeading:
    found = members(EDI.read("EDIHeading", plain(element, limits)))
    return EDIHeading(
        this_edim=read_identifier(found["thisEdim"]),
        originator=optional(read_name, found.get("originator")),
        recipients=tuple(map(_read_recipient, found.get("recipients", ()))),
        notification_receiver=optional(_read_receiver, found.get("receiver")),
        responsibility_forwarded=found.get("responsibilityForwarded", False),
        body_type=optional(ber.decode_oid, found.get("bodyType")) or EDIFACT_ISO646,
        incomplete_copy=found.get("incompleteCopy", False),
        expiry_time=read_utc_time(found.get("expiryTime")),
        related=tuple(map(_read_related, found.get("related", ()))),
        obsoleted=tuple(map(read_identifier, found.get("obsoleted", ()))),
        security=optional(read_security, found.get("security")),
        cross_references=tuple(map(_read_cross_reference, found.get("crossReferences", ()))),
        message_types=tuple(map(read_text, found.get("messageTypes", ()))),
        separators=optional(_read_separators, found.get("separators")),
        syntax=optional(_read_syntax, found.get("syntax")),
        interchange_sender=optional(_read_party, found.get("sender")),
        prepared=read_utc_time(found.get("prepared")),
        application_reference=read_text(found.get("applicationReference")),
        extensions=read_extensions(found.get("extensions")),
    )


def write_heading(heading: EDIHeading) -> bytes:
    tree = present(
        thisEdim=write_identifier(heading.this_edim),
        originator=write_name(heading.originator),
        recipients=list(map(_write_recipient, heading.recipients)) or None,
        receiver=optional(_write_receiver, heading.notification_receiver),
        responsibilityForwarded=heading.responsibility_forwarded or None,
        bodyType=_write_oid(heading.body_type, EDIFACT_ISO646),
        incompleteCopy=heading.incomplete_copy or None,
        expiryTime=optional(write_utc_time, heading.expiry_time),
        related=list(map(_write_related, heading.related)) or None,
        obsoleted=list(map(write_identifier, heading.obsoleted)) or None,
        security=optional(_write_security, heading.security),
        crossReferences=list(map(_write_cross_reference, heading.cross_references)) or None,
        messageTypes=list(map(write_text, heading.message_types)) or None,
        separators=optional(_write_separators, heading.separators),
        syntax=optional(_write_syntax, heading.syntax),
        sender=optional(_write_party, heading.interchange_sender),
        prepared=optional(write_utc_time, heading.prepared),
        applicationReference=write_text(heading.application_reference),
        extensions=write_extensions(heading.extensions),
    )
    return EDI.write("EDIHeading", tree)
