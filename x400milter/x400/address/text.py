"""Writes O/R addresses as text (RFC 2156 4.1). parser.py reads them."""

import unicodedata
from collections.abc import Iterator
from itertools import zip_longest

from msgspec.structs import astuple, replace

from x400milter.base.memo import Memo
from x400milter.x400.address.attributes import (
    PDS_PARAMETER_KEYS,
    AddressAttributes,
    E163Address,
    Levels,
    PresentationAddress,
)
from x400milter.x400.address.equivalence import fold as fold
from x400milter.x400.address.equivalence import without_empty
from x400milter.x400.address.rules import LEVEL_KEYS, has_only_names
from x400milter.x400.address.universal import universal_of, universal_pairs
from x400milter.x400.charset import t61
from x400milter.x400.charset.printable import encode_teletex, is_printable

TERMINAL_TYPES = {3: "tlx", 4: "ttx", 5: "g3fax", 6: "g4fax", 7: "ia5", 8: "vtx"}
# RFC 2156 has no key for later attributes. Ours is this and the type; the value is BER in hex.
UNKNOWN_KEY = "EXT-"

_NO_NAME = (None, None, None, None)
_SEPARATORS = str.maketrans({"/": "$/", "=": "$="})

Pairs = Iterator[tuple[str, str | None]]


def _octets(text: str) -> bytes:
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError:
        return text.encode("utf-8", "replace")


def _plain(text: str | None) -> str | None:
    """Peers put anything into a PrintableString, so what does not belong is written as octets."""
    return text if text is None or is_printable(text) else encode_teletex(_octets(text))


def _either(printable: str | None, teletex: bytes | None) -> str | None:
    """teletex-and-or-ps, RFC 2156 3.3.4 and 4.1.1."""
    if printable is not None and not is_printable(printable):
        teletex = teletex or _octets(printable)
        printable = None
    if teletex is None:
        return printable
    spelt = encode_teletex(teletex)
    if "{" not in spelt and printable in (None, spelt):
        return spelt
    return f"{printable or ''}*{spelt}"


def _units(address: AddressAttributes) -> list[str | None]:
    return [_either(*forms) for forms in zip_longest(address.units, address.teletex_units)]


def _dda_pairs(address: AddressAttributes) -> Pairs:
    pairs: list[tuple[str, str]] = []
    teletex = [(dda.type, dda.value) for dda in address.teletex_ddas]
    for dda in address.ddas:
        if is_printable(dda.type) and is_printable(dda.value):
            pairs.append((dda.type, dda.value))
        else:
            teletex.append((_octets(dda.type), _octets(dda.value)))
    printable, starred = set(pairs), []
    for type_octets, value_octets in teletex:
        pair = encode_teletex(type_octets), encode_teletex(value_octets)
        if "{" in pair[0] or "{" in pair[1]:
            starred.append((f"*{pair[0]}", f"*{pair[1]}"))
        elif pair not in printable:
            pairs.append(pair)
    # Those without a star read back as printable ones, so they come first here too.
    for name, value in reversed(pairs + starred):
        yield "RFC-822" if name.upper() == "RFC-822" else f"DD.{name}", value


def _presentation_address(address: PresentationAddress) -> str:
    """RFC 1278, in the hexadecimal forms."""
    selectors = [address.p_selector, address.s_selector, address.t_selector]
    while selectors and selectors[0] is None:
        del selectors[0]
    spelt = ["" if selector is None else f"'{selector.hex().upper()}'H" for selector in selectors]
    return "/".join([*spelt, "_".join(f"NS+{nsap.hex().upper()}" for nsap in address.network_addresses)])


def _terminal_pairs(address: AddressAttributes) -> Pairs:
    yield "X121", _plain(address.network_address)
    yield "T-ID", _plain(address.terminal_id)
    yield "UA-ID", _plain(address.numeric_user_id)
    network = address.extended_network_address
    if isinstance(network, E163Address):
        yield "NET-NUM", _plain(network.number)
        yield "NET-SUB", _plain(network.sub_address)
    elif network:
        yield "NET-PSAP", _presentation_address(network)
    if address.terminal_type is not None:
        yield "T-TY", f"{TERMINAL_TYPES.get(address.terminal_type, '')}({address.terminal_type})"


def _postal_pairs(address: AddressAttributes) -> Pairs:
    for parameter in address.pds_parameters:
        yield PDS_PARAMETER_KEYS[parameter.type], _either(parameter.printable, parameter.teletex)
    if postal := address.postal_address:
        lines = "|".join(_plain(line) or "" for line in postal.lines)
        yield "PD-ADDRESS", lines if postal.teletex is None else f"{lines}*{encode_teletex(postal.teletex)}"
    yield "PD-CODE", _plain(address.postal_code)
    yield "PD-C", _plain(address.pds_country)
    yield "PD-SERVICE", _plain(address.pds_name)


def _name_pairs(address: AddressAttributes) -> Pairs:
    yield "CN", _either(address.common_name, address.teletex_common_name)
    printable = astuple(address.personal_name) if address.personal_name else _NO_NAME
    teletex = astuple(address.teletex_personal_name) if address.teletex_personal_name else _NO_NAME
    for key, part in (("G", 1), ("I", 2), ("S", 0), ("GQ", 3)):
        yield key, _either(printable[part], teletex[part])


def _usual_pairs(address: AddressAttributes) -> list[tuple[str, str]] | None:
    """The pairs of an address that has only levels and names, all printable. Nearly every address is such."""
    if not has_only_names(address):
        return None
    name = address.personal_name
    surname, given_name, initials, generation = astuple(name) if name else _NO_NAME
    pairs = [
        ("CN", address.common_name),
        ("G", given_name),
        ("I", initials),
        ("S", surname),
        ("GQ", generation),
    ]
    pairs += [("OU", unit) for unit in reversed(address.units)]
    pairs += (
        ("O", address.organization),
        ("PRMD", address.prmd),
        ("ADMD", address.admd),
        ("C", address.country),
    )
    found = [(key, value) for key, value in pairs if value is not None]
    return found if is_printable("".join([value for _, value in found])) else None


def attribute_pairs(address: AddressAttributes) -> list[tuple[str, str]]:
    """Keys and values, the most significant last (RFC 2156 4.3.3), before `$` quoting."""
    if (usual := _usual_pairs(address)) is not None:
        return usual
    pairs = (
        *_dda_pairs(address),
        *((f"{UNKNOWN_KEY}{other.type}", other.value.hex().upper()) for other in address.unknown_attributes),
        *_terminal_pairs(address),
        *_postal_pairs(address),
        *_name_pairs(address),
        *(("OU", unit) for unit in reversed(_units(address))),
        ("O", _either(address.organization, address.teletex_organization)),
        ("PRMD", _plain(address.prmd)),
        ("ADMD", _plain(address.admd)),
        ("C", _plain(address.country)),
    )
    return [(key, value) for key, value in pairs if value is not None]


def has_only_levels(address: AddressAttributes) -> bool:
    """Whether it has nothing but C, ADMD, PRMD, O and OUs, as a prefix does."""
    return all(key in LEVEL_KEYS for key, _ in attribute_pairs(address))


def _quoted(text: str) -> str:
    return text.translate(_SEPARATORS) if "/" in text or "=" in text else text


def _format(address: AddressAttributes) -> str:
    return "/" + "".join([f"{_quoted(key)}={_quoted(value)}/" for key, value in attribute_pairs(address)])


format_address = Memo(_format, lambda _, text: len(text)).__getitem__


def format_for_mail(address: AddressAttributes) -> str:
    """Like `format_address`, but with universal names spelt out, and not as their BER."""
    spelt = universal_pairs(address) if address.unknown_attributes else None
    if not spelt:
        return format_address(address)
    others = tuple(one for one in address.unknown_attributes if one.type not in spelt)
    names = "".join(f"/{key}={_quoted(value)}" for pairs in spelt.values() for key, value in pairs)
    return names + format_address(replace(address, unknown_attributes=others))


def comparison_key(address: AddressAttributes) -> str:
    pairs = attribute_pairs(address)
    if address.admd is None and address.country is not None:
        pairs.insert(-1, ("ADMD", " "))
    return "/" + "".join(f"{_quoted(key.lower())}={_quoted(fold(value))}/" for key, value in pairs)


def deciding_text(printable: str | None, teletex: bytes | None, universal: str | None) -> str | None:
    """The oldest form of an attribute decides, so that a prefix with only that matches all of them."""
    if printable is not None:
        return printable
    text = universal if teletex is None else t61.decode(teletex)
    return text and unicodedata.normalize("NFC", text)


def _level(printable: str | None, teletex: bytes | None, universal: str | None) -> str | None:
    text = deciding_text(printable, teletex, universal)
    # Octets that T.61 does not define must not all compare as equal.
    return _either(None, teletex) if printable is None and teletex and "\ufffd" in (text or "") else text


def levels(address: AddressAttributes) -> Levels:
    address, said = without_empty(address), universal_of(address)
    found = [address.country, address.admd, address.prmd]
    found.append(_level(address.organization, address.teletex_organization, said.organization))
    found.extend(_level(*forms) for forms in zip_longest(address.units, address.teletex_units, said.units))
    while found and found[-1] is None:
        found.pop()
    if len(found) > 2 and found[0] is not None and found[1] is None:
        found[1] = " "  # RFC 2156 4.1.3
    return tuple(None if level is None else fold(level) for level in found)
