"""Mapping rules as PX records (RFC 2163 section 4). Servers may change the case of any name."""

import re
from collections.abc import Sequence

from x400milter.base.errors import AddressError
from x400milter.mixer.address.rule import MappingRule, from_hierarchy, hierarchy
from x400milter.mixer.address.tables import TableName, parse_rule
from x400milter.x400.address.rules import LEVEL_KEYS

LONGEST_LABEL = 63
LONGEST_NAME = 251  # leaves room for "*."
_PREFERENCE = 50  # section 4.1
_LETTERS = {"-": "h", ".": "d", " ": "b"}
_CHARACTERS = {letter: character for character, letter in _LETTERS.items()}
_LABEL = re.compile(r"(C|ADMD|PRMD|OU|O)(?:(b)|-(.+))?", re.I | re.S)
_ESCAPE = re.compile(r"-(?:([hdb])|([0-9]{3}))(?:-|\Z)|-", re.I)


def to_label(key: str, value: str | None) -> str:
    """Section 4.2.1."""
    if value is None or not value.strip():
        return key if value is None else f"{key}b"
    escaped = re.sub(r"[^A-Za-z0-9]", lambda c: f"-{_LETTERS.get(c[0]) or f'{ord(c[0]):03}'}-", value)
    return f"{key}-{escaped.removesuffix('-')}"


def from_label(label: str) -> str:
    """KEY$VALUE, as in a table."""

    def unescaped(found: re.Match[str]) -> str:
        if not (found[1] or found[2]):
            raise AddressError(f"{label!r} has a hyphen that starts no escape")
        return _CHARACTERS[found[1].lower()] if found[1] else chr(int(found[2]))

    if not (found := _LABEL.fullmatch(label)):
        raise AddressError(f"{label!r} is not C, ADMD, PRMD, O or OU with a value")
    value = " " if found[2] else "@" if found[3] is None else _ESCAPE.sub(unescaped, found[3])
    return found[1].upper() + "$" + value.replace(".", "\\.")


def _labels(levels: Sequence[str | None]) -> list[str]:
    return [to_label(key, value) for key, value in zip(LEVEL_KEYS, levels, strict=False)][::-1]


def owner_labels(levels: Sequence[str | None]) -> list[str]:
    """The name at which an O/R prefix is looked up (section 4.2.3)."""
    *lower, country = _labels(levels)
    return [*lower, "X42D", country[2:] or "b"]


def read_record(domain: str, x400_labels: Sequence[str], *, by_domain: bool) -> tuple[bool, MappingRule]:
    """Whether a record names a gateway (section 4.4), and its rule. Raises AddressError."""
    gateway = bool(x400_labels) and x400_labels[-1].upper() == "G"
    tables: tuple[TableName, TableName] = (
        ("domain_to_or", "domain_to_gateway") if by_domain else ("or_to_domain", "or_to_gateway")
    )
    labels = x400_labels[:-1] if gateway else x400_labels
    return gateway, parse_rule(tables[gateway], domain, ".".join(map(from_label, labels)))


def write_record(table: TableName, rule: MappingRule) -> tuple[str, str]:
    """The owner, and the rest of the line. Raises AddressError for a rule that DNS cannot hold."""
    levels = hierarchy(rule.address)
    if table == "domain_to_gateway":
        if from_hierarchy(levels) != rule.address:
            raise AddressError("a PX record holds only C, ADMD, PRMD, O and OU")
        while levels[-1] is None:
            levels.pop()
    else:
        levels = levels[: rule.depth]
    target = _labels(levels) + ["G"] * table.endswith("gateway")
    owner = rule.domain.split(".") if table.startswith("domain") else owner_labels(levels)
    for labels in (owner, target):
        if max(map(len, labels)) > LONGEST_LABEL or len(".".join(labels)) > LONGEST_NAME:
            raise AddressError("it is too long for a domain name")
    return ".".join(owner) + ".", f"IN PX {_PREFERENCE} {rule.domain}. {'.'.join(target)}."
