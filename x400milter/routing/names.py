"""Distinguished names (RFC 4514), and the place of an O/R address among them (RFC 2294)."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from x400milter.asn1 import ber
from x400milter.base.errors import AddressError
from x400milter.base.memo import Memo
from x400milter.x400.address.equivalence import plainest, without_empty
from x400milter.x400.address.model import DDA, ORAddress, PersonalName
from x400milter.x400.address.text import deciding_text, fold
from x400milter.x400.address.universal import universal_of
from x400milter.x400.charset import t61
from x400milter.x400.charset.printable import is_printable

Rdn = tuple[tuple[str, str], ...]  # keywords and values, sorted
Name = tuple[Rdn, ...]  # the root's child first


class NamingAttribute(NamedTuple):
    """A naming attribute, and the class of the entries that it names."""

    attribute: str
    oid: str
    object_class: str


_TREE = "1.3.6.1.4.1.453.7.2.2"
KINDS = {
    "C": NamingAttribute("c", "2.5.4.6", "mHSCountry"),
    "MHS-Numeric-Country": NamingAttribute("mHSNumericCountryName", f"{_TREE}.5", "x400milterNumericCountry"),
    "ADMD": NamingAttribute("aDMDName", f"{_TREE}.1", "aDMD"),
    "PRMD": NamingAttribute("pRMDName", f"{_TREE}.10", "pRMD"),
    "MHS-O": NamingAttribute("mHSOrganizationName", f"{_TREE}.6", "mHSOrganization"),
    "MHS-OU": NamingAttribute("mHSOrganizationalUnitName", f"{_TREE}.7", "mHSOrganizationalUnit"),
    "MHS-X121": NamingAttribute("mHSX121Address", f"{_TREE}.12", "mHSX121"),
    "MHS-UA-ID": NamingAttribute("mHSNumericUserIdentifierName", f"{_TREE}.14", "mHSNumericUserIdentifier"),
    "MHS-S": NamingAttribute("mHSSurname", f"{_TREE}.15", "mHSPerson"),
    "MHS-G": NamingAttribute("mHSGivenName", f"{_TREE}.16", "mHSPerson"),
    "MHS-I": NamingAttribute("mHSInitials", f"{_TREE}.17", "mHSPerson"),
    "MHS-GQ": NamingAttribute("mHSGenerationQualifier", f"{_TREE}.18", "mHSPerson"),
    "MHS-CN": NamingAttribute("mHSCommonName", f"{_TREE}.2", "mHSNamedObject"),
    "MHS-T-ID": NamingAttribute("mHSTerminalIDName", f"{_TREE}.13", "mHSTerminalID"),
    "MHS-DDA-Type": NamingAttribute(
        "mHSDomainDefinedAttributeType", f"{_TREE}.3", "mHSDomainDefinedAttribute"
    ),
    "MHS-DDA-Value": NamingAttribute(
        "mHSDomainDefinedAttributeValue", f"{_TREE}.4", "mHSDomainDefinedAttribute"
    ),
    "CN": NamingAttribute("cn", "2.5.4.3", "applicationProcess"),
    "L": NamingAttribute("l", "2.5.4.7", "locality"),
    "ST": NamingAttribute("st", "2.5.4.8", "locality"),
    "O": NamingAttribute("o", "2.5.4.10", "organization"),
    "OU": NamingAttribute("ou", "2.5.4.11", "organizationalUnit"),
    "UID": NamingAttribute("uid", "0.9.2342.19200300.100.1.1", "account"),
    "DC": NamingAttribute("dc", "0.9.2342.19200300.100.1.25", "domain"),
    "oRAddressComponentType": NamingAttribute(
        "oRAddressComponentType", "1.3.6.1.4.1.453.7.4.2.7", "omittedORAddressComponent"
    ),
}
OMITTED = "oRAddressComponentType"  # RFC 2164 section 2
COUNTRIES = ("C", "MHS-Numeric-Country")
LEVELS = (*COUNTRIES, "ADMD", "PRMD", "MHS-O", "MHS-OU")
_PERSON = ("MHS-S", "MHS-G", "MHS-I", "MHS-GQ")
_MOST_REPEATS = 5  # one more OU or DDA than X.411 allows, so that such an address matches no user

_KEYWORDS = {
    spelling.lower(): keyword for keyword, kind in KINDS.items() for spelling in (keyword, *kind[:2])
} | {"countryname": "C", "commonname": "CN", "domaincomponent": "DC"}
_ASSERTION = re.compile(
    r" *([A-Za-z][A-Za-z0-9-]*|[0-9][0-9.]*) *= *+"
    r'(?:"((?>[^"\\]|\\.)*+)"|((?> *+(?:[^ ,+;"\\]|\\.))++)) *([,+;]|\Z)',
    re.S,
)
_ESCAPE = re.compile(rb"\\(?:([0-9A-Fa-f]{2})|(.))", re.S)
_SPECIAL = re.compile(r'[\x00-\x1f\x7f,+"\\<>;=]|^[ #]| \Z')


def keyword(attribute: str) -> str:
    """One spelling for an attribute type's names and its object identifier."""
    return _KEYWORDS.get(attribute.lower(), attribute.lower())


def is_address_part(word: str) -> bool:
    return word in LEVELS or word.startswith("MHS-")


def rdn(word: str, value: str) -> Rdn:
    return ((word, value),)


_folded_rdn = Memo[Rdn, Rdn](
    lambda part: tuple([(word, fold(value)) for word, value in part]),
    lambda part, _: sum([len(word) + len(value) for word, value in part]),
).__getitem__


def folded(name: Name) -> Name:
    """The form in which names are compared and looked up."""
    return tuple(map(_folded_rdn, name))


def _unescaped(value: str) -> str:
    octets = _ESCAPE.sub(
        lambda found: found[2] or bytes.fromhex(found[1].decode()), value.encode(errors="replace")
    )
    return octets.decode(errors="replace")


def parse_name(text: str) -> Name:
    """Raises AddressError."""
    parts: list[Rdn] = []
    pairs: list[tuple[str, str]] = []
    at, more = 0, bool(text.strip())
    while more:
        if not (found := _ASSERTION.match(text, at)):
            raise AddressError(f"{text!r} is not a distinguished name, such as CN=gw,O=Example,C=GB")
        pairs.append((keyword(found[1]), _unescaped(found[3] or found[2])))
        if found[4] != "+":
            parts.append(tuple(sorted(pairs)))
            pairs = []
        at, more = found.end(), bool(found[4])
    return tuple(reversed(parts))


@lru_cache(maxsize=4096)
def key_of(text: str) -> Name:
    return folded(parse_name(text))


def name_text(name: Name) -> str:
    """Every value is escaped, so that no address can name another entry."""

    def escaped(value: str) -> str:
        return _SPECIAL.sub(lambda found: f"\\{ord(found[0]):02X}", value or " ")

    return ",".join("+".join(f"{word}={escaped(value)}" for word, value in part) for part in reversed(name))


def name_ber(name: Name) -> bytes:
    """An X.501 Name. Raises AddressError for an attribute whose object identifier we do not know."""

    def assertion(word: str, value: str) -> bytes:
        if word not in KINDS and not re.fullmatch(r"[0-2](\.[0-9]+)+", word):
            raise AddressError(f"the attribute {word} of {name_text(name)} cannot be sent in X.400")
        oid = KINDS[word].oid if word in KINDS else word
        tag = 0x16 if word == "DC" else 0x13 if is_printable(value) else 0x0C  # IA5, Printable, UTF8
        return ber.tlv(0x30, ber.tlv(0x06, ber.encode_oid(oid)), ber.tlv(tag, value.encode()))

    return ber.tlv(0x30, *(ber.tlv(0x31, *(assertion(*pair) for pair in part)) for part in name))


def country_rdn(country: str) -> Rdn:
    return rdn(COUNTRIES[country.isdigit()], country)


def _below_admd(address: ORAddress) -> Iterator[Rdn]:
    said = universal_of(address)
    # Table 1 has X121 and UA-ID above O, but maps no address that has both. Here O keeps its place.
    units = zip_longest(address.units[:_MOST_REPEATS], address.teletex_units[:_MOST_REPEATS], said.units)
    for word, value in (
        ("PRMD", address.prmd),
        ("MHS-O", deciding_text(address.organization, address.teletex_organization, said.organization)),
        *(("MHS-OU", deciding_text(*forms)) for forms in units),
        ("MHS-X121", address.network_address),
        ("MHS-UA-ID", address.numeric_user_id),
    ):
        if value is not None:
            yield ((word, value),)
    if person := address.personal_name or address.teletex_personal_name or said.personal_name:
        values = (person.surname, person.given_name, person.initials, person.generation_qualifier)
        texts = [t61.decode(value) if isinstance(value, bytes) else value for value in values]
        yield tuple(sorted((w, text) for w, text in zip(_PERSON, texts, strict=True) if text is not None))
    if (
        common := deciding_text(address.common_name, address.teletex_common_name, said.common_name)
    ) is not None:
        yield rdn("MHS-CN", common)
    if address.terminal_id is not None:
        yield rdn("MHS-T-ID", address.terminal_id)
    ddas = address.ddas or [DDA(t61.decode(d.type), t61.decode(d.value)) for d in address.teletex_ddas]
    for dda in (ddas or said.ddas)[:_MOST_REPEATS]:
        yield (("MHS-DDA-Type", dda.type), ("MHS-DDA-Value", dda.value))


def address_path(address: ORAddress) -> Name:
    """RFC 2294 section 4. An address without a country has no place below a tree's root."""
    if address.country is None:
        return ()
    below = tuple(_below_admd(plainest(without_empty(address))))
    if address.admd is None and not below:
        return (country_rdn(address.country),)
    return (country_rdn(address.country), rdn("ADMD", address.admd or " "), *below)


def path_in(name: Name) -> Name:
    """The part of an entry's name that is an O/R address, whichever tree it lies in."""
    for at in range(len(name) - 1, -1, -1):
        word = name[at][0][0]
        if word in COUNTRIES:
            return name[at:]
        if not is_address_part(word):
            break
    return ()


def path_address(path: Name) -> ORAddress:
    """RFC 2294 section 5."""
    values = {word: value for part in path for word, value in part}
    surname, *others = map(values.get, _PERSON)
    return ORAddress(
        country=values.get("C") or values.get("MHS-Numeric-Country"),
        admd=values.get("ADMD"),
        prmd=values.get("PRMD"),
        organization=values.get("MHS-O"),
        units=tuple(part[0][1] for part in path if part[0][0] == "MHS-OU"),
        personal_name=None if surname is None else PersonalName(surname, *others),
        network_address=values.get("MHS-X121"),
        terminal_id=values.get("MHS-T-ID"),
        numeric_user_id=values.get("MHS-UA-ID"),
        common_name=values.get("MHS-CN"),
        ddas=tuple(DDA(part[0][1], part[-1][1]) for part in path if part[0][0] == "MHS-DDA-Type"),
    )
