"""Address mappings in a directory (RFC 2164)."""

from collections.abc import Callable

from x400milter.base.errors import AddressError, Error, Unavailable
from x400milter.directory.routes.entries import Records, below, put
from x400milter.mixer.address.rule import MappingRule, hierarchy
from x400milter.mixer.address.tables import TableName, Tables, parse_rule
from x400milter.routing.entry import BadEntry, Entry
from x400milter.routing.names import (
    COUNTRIES,
    KINDS,
    OMITTED,
    Name,
    country_rdn,
    folded,
    keyword,
    name_text,
    parse_name,
    rdn,
)
from x400milter.routing.source import Source
from x400milter.x400.address.model import Levels, ORAddress
from x400milter.x400.address.rules import LEVEL_KEYS

_TO_X400, _TO_MAIL = "RFC 822 to X.400", "X.400 to RFC 822"
_LEVELS = ("C", "ADMD", "PRMD", "MHS-O", "MHS-OU", "MHS-OU", "MHS-OU", "MHS-OU")
_ATTRIBUTES: dict[TableName, str] = {
    "domain_to_or": "associatedORAddress",
    "domain_to_gateway": "associatedX400Gateway",
    "or_to_domain": "associatedDomain",
    "or_to_gateway": "associatedInternetGateway",
}
_MOST_LABELS = 20  # from the right; the rule of a longer domain is not found


def _domain_path(domain: str) -> Name:
    return tuple(rdn("DC", label) for label in reversed(domain.split(".")[-_MOST_LABELS:]))


def _levels_path(levels: Levels) -> Name:
    lower = (
        rdn(OMITTED, KINDS[word].oid) if value is None else rdn(word, value)
        for word, value in zip(_LEVELS[1:], levels[1:], strict=False)
    )
    return (country_rdn(levels[0] or ""), *lower)


def _table_form(path: Name) -> str:
    """The path as RFC 2156 Appendix F writes it."""
    parts = []
    for word, value in (part[0] for part in reversed(path)):
        if word == OMITTED:
            word, value = keyword(value), "@"
        if word not in (*_LEVELS, *COUNTRIES):
            raise AddressError(f"{word} is not a level of an O/R address")
        key = "C" if word in COUNTRIES else LEVEL_KEYS[_LEVELS.index(word)]
        parts.append(key + "$" + value.replace(".", "\\."))
    return ".".join(parts)


def _domain_rule(table: TableName, domain: str, value: str) -> MappingRule:
    if table == "domain_to_or":
        return parse_rule(table, domain, _table_form(parse_name(value)))
    address = ORAddress.from_text(value)
    if address.country is None:
        raise AddressError("the address of a gateway needs a country")
    return MappingRule(domain, address, 0)


class LdapMappings:
    """Of the collections that our own entry lists, the one with the longest match wins (section 5)."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def by_domain(self, domain: str, *, gateway: bool) -> MappingRule | None:
        table: TableName = "domain_to_gateway" if gateway else "domain_to_or"

        def rule(depth: int, value: str) -> MappingRule:
            return _domain_rule(table, ".".join(domain.split(".")[-depth:]), value)

        return self._best(_TO_X400, _domain_path(domain), table, "domain_to_gateway", rule)

    def by_levels(self, levels: Levels, *, gateway: bool) -> MappingRule | None:
        table: TableName = "or_to_gateway" if gateway else "or_to_domain"
        path = _levels_path(levels)

        def rule(depth: int, value: str) -> MappingRule:
            return parse_rule(table, value, _table_form(path[:depth]))

        return self._best(_TO_MAIL, path, table, "or_to_gateway", rule)

    def _best(
        self,
        tree: str,
        path: Name,
        table: TableName,
        gateways: TableName,
        rule: Callable[[int, str], MappingRule],
    ) -> MappingRule | None:
        try:
            roots = [folded(below(one, tree)) for one in self._source.own.name_list("mcgamTables")]
            matches = [match for root in roots if (match := self._match(root, folded(path), table, gateways))]
        except BadEntry as error:
            raise Unavailable(f"error in the directory: {error}") from None
        if not matches:
            return None
        depth, entry = max(matches, key=lambda match: match[0])
        if not (texts := entry.texts(_ATTRIBUTES[table])):
            return None
        try:
            return rule(depth, min(texts))
        except Error as error:
            raise Unavailable(f"error in the directory: {_ATTRIBUTES[table]} of {entry}: {error}") from None

    def _match(
        self, root: Name, path: Name, table: TableName, gateways: TableName
    ) -> tuple[int, Entry] | None:
        """The longest match settles it (section 3), unless it is only there to hold other entries."""
        for depth, entry in self._source.longest(root, path, whole=True):
            if depth and (entry.texts(_ATTRIBUTES[table]) or entry.texts(_ATTRIBUTES[gateways])):
                return depth, entry
            if depth <= 1:
                break
        return None


def add_mappings(records: Records, own: Name, tables: Tables) -> None:
    """The entries of a collection that holds the tables."""
    collection = below(records.base, "MIXER MCGAMs")
    put(records.at(own), "objectClass", ["mixerGateway"])
    put(records.at(own), "mcgamTables", [[name_text(collection)]])
    for tree in (_TO_X400, _TO_MAIL):
        records.at(below(collection, tree), "subtree")
    for table, rule in tables.rules():
        levels = tuple(hierarchy(rule.address)[: rule.depth])
        if table.startswith("domain"):
            record = records.at(below(collection, _TO_X400) + _domain_path(rule.domain))
            put(record, "objectClass", ["rFC822ToX400Mapping"])
            value = name_text(_levels_path(levels)) if table == "domain_to_or" else str(rule.address)
        else:
            record = records.at(below(collection, _TO_MAIL) + _levels_path(levels))
            put(record, "objectClass", ["x400ToRFC822Mapping"])
            value = rule.domain
        put(record, _ATTRIBUTES[table], [value])
