"""The plainest of the forms that name one recipient. Routing, rights and mapping all go by it."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple, replace

from x400milter.x400.address import universal
from x400milter.x400.address.attributes import (
    DDA,
    PDS_PARAMETER_KEYS,
    AddressAttributes,
    PDSParameter,
    PersonalName,
    PostalAddress,
    TeletexPersonalName,
)
from x400milter.x400.address.rules import bounds_fault
from x400milter.x400.charset.printable import complete_encoding, is_printable

COMMON_DDA = "Common"  # RFC 1328 3.2


def fold(value: str) -> str:
    """A value as it is compared: RFC 2156 4.3.5, mapping B, step 1."""
    return " ".join(value.lower().split()) or " "


def _folded(value: Any) -> Any:
    if isinstance(value, str):
        return fold(value)
    if isinstance(value, PersonalName | DDA):
        value = astuple(value)
    return tuple(map(_folded, value)) if isinstance(value, tuple) else value


def _fits(fields: dict[str, Any]) -> bool:
    return bounds_fault(AddressAttributes(**fields)) is None


def _printable_ddas(address: AddressAttributes, ddas: tuple[DDA, ...]) -> tuple[DDA, ...] | None:
    """The address's own with these added, unless one contradicts them or a PrintableString cannot hold it."""
    own, added = set(map(_folded, address.ddas)), []
    for dda in ddas:
        if dda.type.upper() == "RFC-822" and "@" in dda.value and dda.value.isascii():
            dda = DDA(dda.type, complete_encoding(dda.value))
        if _folded(dda) not in own:
            if not is_printable(dda.type + dda.value) or any(fold(dda.type) == kind for kind, _ in own):
                return None
            added.append(dda)
    return (*address.ddas, *added)


def _printable_forms(address: AddressAttributes) -> Iterator[tuple[int, str, Any]]:
    """For each universal attribute that a printable one can stand for: its type, a field and its value."""
    said = universal.universal_of(address)
    name = astuple(said.personal_name) if said.personal_name else ()
    for number, field, texts in (
        (universal.COMMON_NAME, "common_name", [said.common_name]),
        (universal.ORGANIZATION, "organization", [said.organization]),
        (universal.PERSONAL_NAME, "personal_name", name),
        (universal.UNITS, "units", said.units),
    ):
        value, own = getattr(said, field), getattr(address, field)
        if value and all(is_printable(text or "") for text in texts):
            if _folded(own) == _folded(value):
                yield number, field, own
            elif not own and not getattr(address, f"teletex_{field}"):
                yield number, field, value
    if said.ddas and (ddas := _printable_ddas(address, said.ddas)):
        yield universal.DDAS, "ddas", ddas
    parameters = {parameter.type: parameter for parameter in address.pds_parameters}
    for number, text in said.postal:
        kind, lines = universal.POSTAL[number], tuple(text.split("\r\n"))
        if kind not in PDS_PARAMETER_KEYS:
            if not address.postal_address and all(map(is_printable, lines)):
                yield number, "postal_address", PostalAddress(lines)
        elif kind not in parameters and is_printable(text):
            more = parameters | {kind: PDSParameter(kind, text)}
            if _fits({"pds_parameters": (more[kind],)}):
                parameters = more
                yield number, "pds_parameters", tuple(more[key] for key in sorted(more))


def without_needless_universal[A: AddressAttributes](address: A) -> A:
    """Universal attributes that say no more than a PrintableString could become one."""
    if not address.unknown_attributes:
        return address
    forms = [(n, field, value) for n, field, value in _printable_forms(address) if _fits({field: value})]
    replaced = {number for number, _, _ in forms}
    return replace(
        address,
        unknown_attributes=tuple(one for one in address.unknown_attributes if one.type not in replaced),
        **{field: value for _, field, value in forms},
    )


def _with_common_name[A: AddressAttributes](address: A) -> A:
    """DD.Common as CN (RFC 1328 3.2), unless the address has another common name."""
    common = [dda for dda in address.ddas if dda.type.lower() == COMMON_DDA.lower()]
    if len(common) != 1 or not common[0].value:
        return address
    name = address.common_name or common[0].value
    if fold(name) != fold(common[0].value) or not _fits({"common_name": name}):
        return address
    return replace(address, common_name=name, ddas=tuple(d for d in address.ddas if d is not common[0]))


def plainest[A: AddressAttributes](address: A) -> A:
    address = without_needless_universal(address)
    return _with_common_name(address) if address.ddas else address


def _filled_name[Name: (PersonalName, TeletexPersonalName)](name: Name) -> Name | None:
    surname, *others = astuple(name)
    if not surname:  # the other parts cannot stand alone
        return name if any(others) else None
    return type(name)(surname, *(part or None for part in others))


def _filled(value: Any) -> Any:
    """An attribute without its empty parts. None if nothing is left."""
    if isinstance(value, PersonalName):
        return _filled_name(value)
    if isinstance(value, TeletexPersonalName):
        return _filled_name(value)
    if isinstance(value, PDSParameter):
        forms = (value.printable or None, value.teletex or None)
        return PDSParameter(value.type, *forms) if any(forms) else None
    if isinstance(value, PostalAddress):
        lines = tuple(filter(None, value.lines))
        return PostalAddress(lines, value.teletex or None) if lines or value.teletex else None
    if isinstance(value, tuple):
        return tuple(member for member in map(_filled, value) if member is not None)
    # A domain-defined attribute needs both its type and its value.
    return None if {"", b""} & {value, getattr(value, "type", 0), getattr(value, "value", 0)} else value


def _has_empty(values: tuple[Any, ...]) -> bool:
    """A quick test, since every address is routed and few have such a part."""
    for value in values:
        if value:
            parts = astuple(value) if isinstance(value, Struct) else value
            if isinstance(parts, tuple) and (not any(parts) or _has_empty(parts)):
                return True
        elif value is not None and value != ():
            return True
    return False


def without_empty[A: AddressAttributes](address: A) -> A:
    """Without attributes of length zero, of which 1988 allows only the ADMD (RFC 2156 Appendix B)."""
    if not _has_empty(astuple(address)):
        return address
    changes = {
        field: filled
        for field, value in zip(address.__struct_fields__, astuple(address), strict=True)
        if value is not None and value != () and field != "admd" and (filled := _filled(value)) != value
    }
    return replace(address, **changes) if changes else address
