"""What X.402 and X.411 allow in an O/R address: its forms and its upper bounds."""

from collections.abc import Iterator
from operator import attrgetter

from msgspec.structs import astuple

from x400milter.x400.address.attributes import PDS_PARAMETER_KEYS, AddressAttributes, E163Address

MAX_DDAS = 4
MAX_DDA_VALUE = 128
LEVEL_KEYS = ("C", "ADMD", "PRMD", "O", "OU", "OU", "OU", "OU")
LEVEL_BOUNDS = (3, 16, 16, 64, 32, 32, 32, 32)

_NAME_BOUNDS = (("S", 40), ("G", 16), ("I", 5), ("GQ", 3))

_NAMES = ("country", "admd", "prmd", "organization", "units", "personal_name", "common_name")
_other_attributes = attrgetter(*(name for name in AddressAttributes.__struct_fields__ if name not in _NAMES))
_NO_OTHERS = _other_attributes(AddressAttributes())

_Sizes = Iterator[tuple[str, str | bytes | None, int]]


def is_mnemonic(address: AddressAttributes) -> bool:
    """Whether it has only the attributes of a mnemonic address (X.402 18.5.1)."""
    return (
        address.network_address is None
        and address.terminal_id is None
        and address.numeric_user_id is None
        and address.extended_network_address is None
        and address.terminal_type is None
        and address.pds_name is None
        and address.pds_country is None
        and address.postal_code is None
        and address.postal_address is None
        and not address.pds_parameters
    )


def has_only_names(address: AddressAttributes) -> bool:
    """Whether it has nothing but levels, a personal name and a common name, none of them in teletex."""
    return _other_attributes(address) == _NO_OTHERS


def is_whole(address: AddressAttributes) -> bool:
    """Whether it can name a recipient: by a network address, or by something within an ADMD."""
    if address.network_address or address.extended_network_address:
        return True
    if address.country is None or address.admd is None:
        return False
    return any(astuple(address)[2:])


def _rare_sizes(address: AddressAttributes) -> _Sizes:
    yield "X121", address.network_address, 16
    yield "T-ID", address.terminal_id, 24
    yield "UA-ID", address.numeric_user_id, 32
    yield "PD-SERVICE", address.pds_name, 16
    yield "PD-CODE", address.postal_code, 16
    for parameter in address.pds_parameters:
        yield PDS_PARAMETER_KEYS[parameter.type], parameter.printable, 30
        yield PDS_PARAMETER_KEYS[parameter.type], parameter.teletex, 30
    if address.postal_address:
        yield from (("a line of PD-ADDRESS", line, 30) for line in address.postal_address.lines)
        yield "PD-ADDRESS", address.postal_address.teletex, 180
    if isinstance(address.extended_network_address, E163Address):
        yield "NET-NUM", address.extended_network_address.number, 15
        yield "NET-SUB", address.extended_network_address.sub_address, 40


def _sizes(address: AddressAttributes) -> _Sizes:
    yield "ADMD", address.admd, 16
    yield "PRMD", address.prmd, 16
    yield "O", address.organization, 64
    yield "O", address.teletex_organization, 64
    yield "CN", address.common_name, 64
    yield "CN", address.teletex_common_name, 64
    for units in (address.units, address.teletex_units):
        for unit in units:
            yield "OU", unit, 32
    for name in (address.personal_name, address.teletex_personal_name):
        if name:
            for (key, bound), part in zip(_NAME_BOUNDS, astuple(name), strict=True):
                yield key, part, bound
    for ddas in (address.ddas, address.teletex_ddas):
        for dda in ddas:
            yield "the type of a DD", dda.type, 8
            yield "the value of a DD", dda.value, MAX_DDA_VALUE
    if not is_mnemonic(address):
        yield from _rare_sizes(address)


def _is_one_value(data: bytes) -> bool:
    """Whether the outermost BER length, in the definite form, covers exactly these bytes."""
    if len(data) < 2 or data[0] & 0x1F == 0x1F or data[0] == 0 or data[1] == 0x80:
        return False
    extra = data[1] & 0x7F if data[1] & 0x80 else 0
    length = int.from_bytes(data[2 : 2 + extra]) if extra else data[1]
    return len(data) == 2 + extra + length


def bounds_fault(address: AddressAttributes) -> str | None:
    """The first upper bound of X.411 that an address or prefix breaks, in words.

    Attributes of length zero pass, because some systems rely on them (RFC 2156 Appendix B).
    """
    for key, country in (("C", address.country), ("PD-C", address.pds_country)):
        if country is not None and len(country) != (3 if country.isdigit() else 2):
            return f"{key} is two letters or three digits"
    for key, value, bound in _sizes(address):
        if value is not None and len(value) > bound:
            return f"{key} has {len(value)} characters, and X.400 allows {bound}"
    if max(len(address.units), len(address.teletex_units)) > 4:
        return "X.400 allows four OUs"
    if max(len(address.ddas), len(address.teletex_ddas)) > MAX_DDAS:
        return "X.400 allows four domain-defined attributes"
    if address.postal_address and len(address.postal_address.lines) > 6:
        return "X.400 allows six lines in PD-ADDRESS"
    if address.terminal_type is not None and not 0 <= address.terminal_type <= 256:
        return "T-TY is at most 256"
    for other in address.unknown_attributes:
        if not 0 <= other.type <= 256 or not _is_one_value(other.value):
            return f"extension attribute {other.type} is not one BER value of a type up to 256"
    return None


def fault(address: AddressAttributes) -> str | None:
    """Why this is not a legal, whole address; None if it is one."""
    if not is_whole(address):
        return "it needs C, ADMD and at least one more attribute"
    return bounds_fault(address)
