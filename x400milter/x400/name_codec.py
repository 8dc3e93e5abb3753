"""The BER of O/R names. Envelopes and headings hold a name as the list of its members' encodings."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from x400milter.asn1 import ber
from x400milter.asn1.schema import Schema, Tree, members, present
from x400milter.base.errors import DecodeError
from x400milter.base.memo import Memo
from x400milter.x400.address.model import (
    DDA,
    PDS_PARAMETER_KEYS,
    E163Address,
    ORAddress,
    PDSParameter,
    PersonalName,
    PostalAddress,
    PresentationAddress,
    TeletexDDA,
    TeletexPersonalName,
    UnknownAttribute,
)
from x400milter.x400.address.rules import has_only_names
from x400milter.x400.common import ORName
from x400milter.x400.common_codec import optional, read_code, read_number, write_code

ADDRESS = Schema("Address")
_DIRECTORY_NAME = 0xA0


def _same(value: Any) -> Any:
    return value


def _read_personal_name(tree: Tree) -> PersonalName:
    found = members(tree)
    return PersonalName(found.get("surname", ""), *map(found.get, ("given", "initials", "generation")))


def _read_teletex_name(tree: Tree) -> TeletexPersonalName:
    found = members(tree)
    return TeletexPersonalName(found["surname"], *map(found.get, ("given", "initials", "generation")))


def _write_personal_name(name: PersonalName | TeletexPersonalName) -> Tree:
    return present(
        surname=name.surname,
        given=name.given_name,
        initials=name.initials,
        generation=name.generation_qualifier,
    )


def _write_ddas(ddas: tuple[DDA | TeletexDDA, ...]) -> Tree:
    return [{"type": dda.type, "value": dda.value} for dda in ddas]


def _read_postal_address(tree: Tree) -> PostalAddress:
    found = members(tree)
    return PostalAddress(tuple(found.get("lines", ())), found.get("teletex"))


def _write_postal_address(address: PostalAddress) -> Tree:
    return present(lines=address.lines or None, teletex=address.teletex)


def _read_network_address(tree: Tree) -> E163Address | PresentationAddress:
    found = members(tree[1])
    if tree[0] == "e163":
        return E163Address(found["number"], found.get("subAddress"))
    return PresentationAddress(tuple(found["network"]), found.get("p"), found.get("s"), found.get("t"))


def _write_network_address(address: E163Address | PresentationAddress) -> Tree:
    if isinstance(address, E163Address):
        return "e163", present(number=address.number, subAddress=address.sub_address)
    return "presentation", present(
        p=address.p_selector, s=address.s_selector, t=address.t_selector, network=address.network_addresses
    )


class _Attribute(NamedTuple):
    field: str  # of ORAddress
    type_name: str
    read: Callable[[Tree], Any] = _same
    write: Callable[[Any], Tree] = _same


_ATTRIBUTES = {
    1: _Attribute("common_name", "CommonName"),
    2: _Attribute("teletex_common_name", "TeletexName"),
    3: _Attribute("teletex_organization", "TeletexName"),
    4: _Attribute("teletex_personal_name", "TeletexPersonalName", _read_teletex_name, _write_personal_name),
    5: _Attribute("teletex_units", "TeletexUnits", tuple),
    6: _Attribute(
        "teletex_ddas", "TeletexDDAs", lambda ddas: tuple(TeletexDDA(**d) for d in ddas), _write_ddas
    ),
    7: _Attribute("pds_name", "PDSName"),
    8: _Attribute("pds_country", "Country", read_code, write_code),
    9: _Attribute("postal_code", "PostalCode", read_code, write_code),
    16: _Attribute("postal_address", "PostalAddress", _read_postal_address, _write_postal_address),
    22: _Attribute(
        "extended_network_address", "ExtendedNetworkAddress", _read_network_address, _write_network_address
    ),
    23: _Attribute("terminal_type", "TerminalType", read_number),
}


def _read_extension_attributes(encoding: bytes) -> dict[str, Any]:
    """Fields of ORAddress. An attribute that is malformed or repeated is kept as an unknown one."""
    fields: dict[str, Any] = {}
    postal: dict[int, PDSParameter] = {}
    unknown = []
    for attribute in ADDRESS.read("ExtensionAttributes", encoding):
        number, value = read_number(attribute["type"]), bytes(attribute["value"])
        known = _ATTRIBUTES.get(number)
        try:
            if known and known.field not in fields:
                fields[known.field] = known.read(ADDRESS.read(known.type_name, value))
            elif number in PDS_PARAMETER_KEYS and number not in postal:
                found = members(ADDRESS.read("PDSParameter", value))
                postal[number] = PDSParameter(number, found.get("printable"), found.get("teletex"))
            else:
                unknown.append(UnknownAttribute(number, value))
        except DecodeError:
            unknown.append(UnknownAttribute(number, value))
    fields["pds_parameters"] = tuple(postal[number] for number in sorted(postal))
    fields["unknown_attributes"] = tuple(unknown)
    return fields


def _extension_attributes(address: ORAddress, strict: bool) -> Iterator[tuple[int, bytes]]:
    if address.common_name is None and has_only_names(address):
        return
    for number, known in _ATTRIBUTES.items():
        value = getattr(address, known.field)
        if value is not None and value != ():
            yield number, ADDRESS.write(known.type_name, known.write(value), strict)
    for parameter in address.pds_parameters:
        tree = present(printable=parameter.printable, teletex=parameter.teletex)
        yield parameter.type, ADDRESS.write("PDSParameter", tree, strict)
    for unknown in address.unknown_attributes:
        yield unknown.type, unknown.value


def _read_standard_attributes(encoding: bytes) -> dict[str, Any]:
    found = members(ADDRESS.read("StandardAttributes", encoding))
    return {
        "country": optional(read_code, found.get("country")),
        "admd": optional(read_code, found.get("admd")),
        "prmd": optional(read_code, found.get("prmd")),
        "organization": found.get("organization"),
        "units": tuple(found.get("units", ())),
        "personal_name": optional(_read_personal_name, found.get("personalName")),
        "network_address": found.get("networkAddress"),
        "terminal_id": found.get("terminalId"),
        "numeric_user_id": found.get("numericUserId"),
    }


def _write_standard_attributes(address: ORAddress) -> Tree:
    return present(
        country=optional(write_code, address.country),
        admd=optional(write_code, address.admd),
        prmd=optional(write_code, address.prmd),
        organization=address.organization,
        units=address.units or None,
        personalName=optional(_write_personal_name, address.personal_name),
        networkAddress=address.network_address,
        terminalId=address.terminal_id,
        numericUserId=address.numeric_user_id,
    )


def _read_name(encodings: tuple[bytes, ...]) -> ORName:
    sequences = [member for member in encodings if member[0] == ber.SEQUENCE]
    sets = [member for member in encodings if member[0] == ber.SET]
    if len(sequences) > 2 or len(sets) > 1:
        raise DecodeError("an O/R name has a repeated member")
    fields = _read_standard_attributes(sequences[0]) if sequences else {}
    if len(sequences) == 2:
        fields["ddas"] = tuple(DDA(**dda) for dda in ADDRESS.read("DDAs", sequences[1]))
    if sets:
        fields |= _read_extension_attributes(sets[0])
    directory_names = (bytes(ber.parse(m).value) for m in encodings if m[0] == _DIRECTORY_NAME)
    return ORName(ORAddress(**fields), next(directory_names, None))


_names_read = Memo(_read_name, lambda encodings, _: sum(map(len, encodings)))


def read_name(tree: Tree) -> ORName:
    return _names_read[tuple(map(bytes, tree))]


def _write_name(name: ORName, strict: bool) -> tuple[bytes, ...]:
    address = name.address
    encodings = [ADDRESS.write("StandardAttributes", _write_standard_attributes(address), strict)]
    if address.ddas:
        encodings.append(ADDRESS.write("DDAs", _write_ddas(address.ddas), strict))
    attributes = [
        {"type": number, "value": value} for number, value in _extension_attributes(address, strict)
    ]
    if attributes:
        encodings.append(ADDRESS.write("ExtensionAttributes", attributes, strict))
    if name.directory_name is not None:
        encodings.append(ber.tlv(_DIRECTORY_NAME, name.directory_name))
    return tuple(encodings)


_names_written: Memo[tuple[ORName, bool], tuple[bytes, ...]] = Memo(
    lambda key: _write_name(*key), lambda _, encodings: sum(map(len, encodings))
)


def write_name(name: ORName | None, strict: bool = True) -> Tree:
    return None if name is None else _names_written[name, strict]
