"""The four tables of RFC 2156 Appendix F, in its `key#value#` spelling or PP's `key:value`.

The O/R side of a line is in the appendix's `ADMD$viat.C$DE`, or is written as any other O/R address.
"""

import re
from collections.abc import Iterator
from typing import Literal

from x400milter.base.errors import AddressError
from x400milter.mail.address import ascii_domain
from x400milter.mixer.address.rule import (
    LABEL_PATTERN,
    MAX_DOMAIN,
    MappingRule,
    from_hierarchy,
    hierarchy,
    is_label,
)
from x400milter.x400.address.model import Levels, ORAddress
from x400milter.x400.address.parser import attributes_from_pairs, pasted_pairs
from x400milter.x400.address.pasted import LABEL
from x400milter.x400.address.rules import LEVEL_BOUNDS, LEVEL_KEYS, MAX_DDAS, bounds_fault
from x400milter.x400.charset.printable import is_printable

TableName = Literal["domain_to_or", "or_to_domain", "domain_to_gateway", "or_to_gateway"]
TABLE_NAMES: tuple[TableName, ...] = ("domain_to_or", "or_to_domain", "domain_to_gateway", "or_to_gateway")

_UNQUOTED_DOT = re.compile(r"(?<!\\)\.")
_OMITTED = "@"

# Most lines have plain values of legal length, in order. One pattern proves such a line right, several
# times as fast as `parse_rule`, which decides about all the others and words every error.
_ADMD, _PRMD, _O, _OU = (rf"[A-Za-z0-9 '()+,/?-]{{1,{bound}}}+" for bound in LEVEL_BOUNDS[1:5])
_PLAIN_DOMAIN = rf"(?=[^#]{{1,{MAX_DOMAIN}}}+#)(?P<domain>{LABEL_PATTERN}(?:\.{LABEL_PATTERN})*+)#"
_PLAIN_PREFIX = (
    rf"(?P<units>(?:OU\${_OU}\.){{0,4}})(?:O\$(?P<o>{_O})\.)?(?:PRMD\$(?P<prmd>{_PRMD})\.)?"
    rf"ADMD\$(?P<admd>{_ADMD})\.C\$(?P<c>[A-Za-z]{{2}})#"
)
_PLAIN_LINES = {
    "domain_to_or": re.compile(_PLAIN_DOMAIN + _PLAIN_PREFIX),
    "or_to_domain": re.compile(_PLAIN_PREFIX + _PLAIN_DOMAIN),
}


def _parts(text: str) -> list[tuple[str, str]]:
    """dmn-or-address, the most significant part last."""
    parts = []
    for part in _UNQUOTED_DOT.split(text):
        key, dollar, value = part.replace("\\.", ".").partition("$")
        if not dollar:
            raise AddressError(f"{part!r} is not KEY$VALUE (a dot inside a value is written \\.)")
        key = key.strip()
        parts.append((f"DD.{key[1:]}" if key.startswith("~") else key.upper(), value))
    return parts


def _is_pasted(text: str) -> bool:
    before, equals, _ = text.partition("=")
    return bool(equals) and "$" not in before


def _address(parts: list[tuple[str, str]]) -> ORAddress:
    return ORAddress(**attributes_from_pairs([part for part in parts if part[1] != _OMITTED]))


def _in_order(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The levels of a pasted prefix, as `_parts` gives them."""
    address = _address(pairs)
    values = hierarchy(address)
    if from_hierarchy(values) != address:
        raise AddressError(
            "this table takes only C, ADMD, PRMD, O and OU, without teletex or universal forms"
        )
    if address.country is None:
        raise AddressError("a prefix needs its country, C")
    if len(values) > len(LEVEL_KEYS):
        raise AddressError("X.400 allows four OUs")
    omitted = [(key.upper().rstrip("1234"), value) for key, value in pairs if value == _OMITTED]
    parts = [(key, value) for key, value in zip(LEVEL_KEYS, values, strict=False) if value is not None]
    parts += [(key, value) for key, value in omitted if (key, " ") not in parts]
    return sorted(parts, key=lambda part: (*LEVEL_KEYS, part[0]).index(part[0]))[::-1]


def _levels(parts: list[tuple[str, str]]) -> list[str | None]:
    values: list[str | None] = []
    for key, value in reversed(parts):
        if key not in LEVEL_KEYS:
            raise AddressError(f"this table takes only C, ADMD, PRMD, O and OU, not {key!r}")
        if key not in LEVEL_KEYS[len(values) :] or (not values and key != "C"):
            raise AddressError(f"{key} is out of place: the order is up to four OUs, then O, PRMD, ADMD, C")
        # The RFC's own example leaves a level out without saying so.
        values += [None] * (LEVEL_KEYS.index(key, len(values)) - len(values))
        if value == _OMITTED and key in ("C", "OU"):
            raise AddressError(f"{key} cannot be omitted")
        if value != _OMITTED and not is_printable(value):
            raise AddressError(f"{key} can hold only letters, digits, space and '()+,-./:=?, not {value!r}")
        values.append(None if value == _OMITTED else value)
    if len(values) > 1 and not values[1]:
        values[1] = " "  # RFC 2156 4.1.3
    return values


def parse_rule(table: TableName, domain: str, or_part: str) -> MappingRule:
    """A rule from its two sides as Appendix F writes them. Raises AddressError."""
    if "$" in domain or "=" in domain:
        first = "domain" if table.startswith("domain") else "O/R address"
        raise AddressError(f"the {first} comes first in a {table} table")
    domain = ascii_domain(domain.strip().removesuffix("."))
    if len(domain) > MAX_DOMAIN or not all(map(is_label, domain.split("."))):
        raise AddressError(f"{domain!r} is not a domain of letters, digits and hyphens")
    pasted = _is_pasted(or_part)
    parts = pasted_pairs(or_part) if pasted else _parts(or_part)
    if table == "domain_to_gateway":
        rule = MappingRule(domain, _address(parts), 0)
        if rule.address.country is None or rule.address.admd is None:
            raise AddressError("the address of a gateway needs C and ADMD")
        if len(rule.address.ddas) >= MAX_DDAS:
            raise AddressError("the address of a gateway must leave room for the RFC-822 attribute")
    else:
        values = _levels(_in_order(parts) if pasted else parts)
        rule = MappingRule(domain, from_hierarchy(values), len(values))
    # What we only recognise may be too long, as some real addresses are. What we write may not.
    if table.startswith("domain") and (fault := bounds_fault(rule.address)):
        raise AddressError(fault)
    return rule


def _sides(line: str, domain_first: bool) -> tuple[str, str]:
    """The domain and the O/R part of a line."""
    if not domain_first and (label := LABEL.match(line)):
        line = line[label.end() :]
    key, mark, rest = line.partition("#")
    if mark and (":" not in key or rest.count("#") == 1):
        value, _, tail = rest.partition("#")
        if tail.strip() and not tail.lstrip().startswith("#"):
            raise AddressError(f"{tail.strip()!r} follows the last #")
    else:
        # An O/R value may hold a colon, and a domain cannot.
        key, mark, value = key.rstrip().partition(":") if domain_first else key.rpartition(":")
        if not mark:
            raise AddressError("expected KEY#VALUE# or KEY:VALUE")
    return (key, value) if domain_first else (value, key)


def _read_line(table: TableName, line: str) -> MappingRule:
    if not (found := table in _PLAIN_LINES and _PLAIN_LINES[table].fullmatch(line)):
        return parse_rule(table, *_sides(line, table.startswith("domain")))
    domain, country, admd, prmd, organization, spelt = found.group(
        "domain", "c", "admd", "prmd", "o", "units"
    )
    units = tuple(reversed(spelt[len("OU$") : -1].split(".OU$"))) if spelt else ()
    address = ORAddress(country=country, admd=admd, prmd=prmd, organization=organization, units=units)
    return MappingRule(domain, address, 4 + len(units) if units or organization else 3 if prmd else 2)


class Tables:
    """Rules in memory. A look-up costs one hash probe for each label or level."""

    def __init__(self) -> None:
        # A key may not be both an equivalence and a gateway's (Appendix F 7, 8), so they share a dict.
        self._rules: dict[str | Levels, tuple[TableName, MappingRule]] = {}

    def read(self, table: TableName, text: str, file_name: str) -> list[str]:
        """Adds the good lines of a table, and returns a problem for each of the others."""
        problems = []
        for number, line in enumerate(text.split("\n"), 1):
            line = line.strip()
            if line and not line.startswith("#"):
                try:
                    self._add(table, _read_line(table, line))
                except AddressError as error:
                    problems.append(f"{file_name}:{number}: {error}")
        return problems

    def _add(self, table: TableName, rule: MappingRule) -> None:
        by_domain = table.startswith("domain")
        other_table, other = self._rules.setdefault(
            rule.domain.lower() if by_domain else rule.levels, (table, rule)
        )
        if other is rule:
            return
        key, value = (rule.domain, other.address) if by_domain else (rule.address, other.domain)
        if other_table != table:
            raise AddressError(f"{key} is already in the {other_table} table")
        if (other.domain.lower(), other.address.key, other.depth) != (
            rule.domain.lower(),
            rule.address.key,
            rule.depth,
        ):
            raise AddressError(f"{key} is already mapped to {value}")

    def rules(self) -> Iterator[tuple[TableName, MappingRule]]:
        """Every rule, in the order of reading."""
        return iter(self._rules.values())

    def by_domain(self, domain: str, *, gateway: bool) -> MappingRule | None:
        table = "domain_to_gateway" if gateway else "domain_to_or"
        while domain:
            found = self._rules.get(domain)
            if found and found[0] == table:
                return found[1]
            domain = domain.partition(".")[2]
        return None

    def by_levels(self, levels: Levels, *, gateway: bool) -> MappingRule | None:
        table = "or_to_gateway" if gateway else "or_to_domain"
        for depth in range(min(len(levels), len(LEVEL_KEYS)), 0, -1):
            found = self._rules.get(levels[:depth])
            if found and found[0] == table:
                return found[1]
        return None
