"""The BER of the file transfer body part."""

from datetime import datetime

from x400milter.asn1 import ber
from x400milter.asn1.schema import Schema, Tree, members, plain, present
from x400milter.base.limits import Limits
from x400milter.x400 import oids
from x400milter.x400.common_codec import optional, read_number
from x400milter.x400.p2.body import UNSTRUCTURED_BINARY, FileTransfer, RelatedFile
from x400milter.x400.p2.external import read_external, write_external
from x400milter.x400.p2.heading_codec import (
    read_ipm_extensions,
    read_ipm_identifier,
    write_ipm_extensions,
    write_ipm_identifier,
)
from x400milter.x400.times import read_generalized_time, write_generalized_time

FILE_TRANSFER = Schema("FileTransfer")


def _read_related(tree: Tree) -> RelatedFile:
    form, relationship = tree.get("relationship", ("explicit", 0))
    if form == "explicit":
        relationship = read_number(relationship)
    form, found = tree["file"][0], members(tree["file"][1])
    if form == "path":
        return RelatedFile(pathname=tuple(found["pathname"][1]), relationship=relationship)
    return RelatedFile(
        message=optional(read_ipm_identifier, found.get("message")),
        application_reference=found.get("application", b""),
        body_part=optional(read_number, found.get("bodyPart")),
        relationship=relationship,
    )


def _write_related(related: RelatedFile, strict: bool) -> Tree:
    cross = present(
        application=related.application_reference,
        message=write_ipm_identifier(related.message, strict),
        bodyPart=related.body_part,
    )
    form = "explicit" if isinstance(related.relationship, int) else "descriptive"
    return present(
        file=("path", {"pathname": ("incomplete", related.pathname)})
        if related.pathname
        else ("cross", cross),
        relationship=None if related.relationship == 0 else (form, related.relationship),
    )


def _read_application(tree: Tree) -> str | tuple[bytes, ...]:
    return ber.decode_oid(tree[1]) if tree[0] == "registered" else tuple(tree[1])


def _write_application(application: str | tuple[bytes, ...]) -> Tree:
    if isinstance(application, str):
        return "registered", ber.encode_oid(application)
    return "descriptive", application


def _actual(tree: Tree) -> Tree:
    return tree[1] if tree and tree[0] == "actual" else None


def _read_date(tree: Tree) -> datetime | None:
    return optional(read_generalized_time, _actual(tree))


def _write_date(date: datetime | None) -> Tree:
    return None if date is None else ("actual", write_generalized_time(date))


def _read_octets(data: ber.Element) -> bytes | None:
    first: ber.Octets = b""
    rest = bytearray()
    for external in ber.children(data):
        view = read_external(external)
        # Octet-aligned data is the file itself, even one that happens to be the BER of a string.
        octets = view.value
        if not view.octet_aligned:
            string = view.element()
            if string.tag & ~ber.CONSTRUCTED != ber.OCTET_STRING:
                return None
            octets = ber.octets(string)
        if first:
            rest += octets
        else:
            first = octets
    return b"".join((first, rest))


def read_file(parameters: ber.Element | None, data: ber.Element, limits: Limits) -> FileTransfer | None:
    """None if the file is compressed or structured, so that its octets alone would mislead."""
    found = members(FILE_TRANSFER.read("FileParameters", plain(parameters, limits)) if parameters else [])
    form, contents = found.get("contents", ("document", None))
    if "compression" in found or form != "document":
        return None
    if contents and ber.decode_oid(members(contents)["name"]) != UNSTRUCTURED_BINARY:
        return None
    if (octets := _read_octets(data)) is None:
        return None
    environment = members(found.get("environment", []))
    attributes = members(found.get("attributes", []))
    completeness, pathname = attributes.get("pathname", ("incomplete", ()))
    return FileTransfer(
        data=octets,
        related=tuple(map(_read_related, found.get("related", ()))),
        application=optional(_read_application, environment.get("application")),
        user_visible=tuple(environment.get("userVisible", ())),
        pathname=tuple(pathname),
        complete_pathname=completeness == "complete",
        created=_read_date(attributes.get("created")),
        modified=_read_date(attributes.get("modified")),
        read=_read_date(attributes.get("read")),
        size=optional(read_number, _actual(attributes.get("size"))),
        extensions=read_ipm_extensions(found.get("extensions")),
    )


def write_file_parameters(file: FileTransfer, strict: bool) -> bytes:
    environment = present(
        application=optional(_write_application, file.application), userVisible=file.user_visible or None
    )
    completeness = "complete" if file.complete_pathname else "incomplete"
    attributes = present(
        pathname=(completeness, file.pathname) if file.pathname else None,
        created=_write_date(file.created),
        modified=_write_date(file.modified),
        read=_write_date(file.read),
        size=None if file.size is None else ("actual", file.size),
    )
    tree = present(
        related=[_write_related(related, strict) for related in file.related] or None,
        # Written even when it is the default: the EMA profile makes it mandatory (RFC 2157 2.3.3).
        contents=("document", {"name": ber.encode_oid(UNSTRUCTURED_BINARY)}),
        environment=environment or None,
        attributes=attributes or None,
        extensions=write_ipm_extensions(file.extensions),
    )
    return FILE_TRANSFER.write("FileParameters", tree, strict)


def write_file_data(file: FileTransfer) -> list[ber.Octets]:
    value = [file.data] if file.octet_aligned else ber.wrap(ber.OCTET_STRING, file.data)
    return ber.wrap(
        ber.SEQUENCE, *write_external(oids.BINARY_FILE_SYNTAX, *value, octet_aligned=file.octet_aligned)
    )
