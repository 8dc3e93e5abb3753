"""The three address tables (Doc 9880 4.3.2), and their rows as CSV."""

import re
from collections.abc import Iterator, Mapping

from msgspec import Struct
from msgspec.structs import replace

from x400milter.amhs.spreadsheet import read_rows
from x400milter.amhs.wildcards import WILDCARD, Row, WildcardTable
from x400milter.base.errors import AddressError, ConfigError, Unavailable
from x400milter.base.text import printable
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import bounds_fault, fault, is_whole
from x400milter.x400.charset.printable import is_printable

AFTN_ADDRESS = re.compile(r"[A-Za-z]{8}")

_DOMAIN = ("country", "admd", "prmd")
COLUMNS_OF = {
    "register": ("key", *_DOMAIN, "scheme"),
    "caas": (*_DOMAIN, "organization", "location"),
    "users": ("aftn", "or_address"),
}
_USUAL_NAMES = {
    "key": ("key", "nationality letters or designator", "designator"),
    "country": ("C", "country", "country-name"),
    "admd": ("ADMD", "ADMD-name", "administration-domain-name", "A"),
    "prmd": ("PRMD", "PRMD-name", "private-domain-name", "P"),
    "scheme": ("scheme", "addressing scheme"),
    "organization": ("O", "organization", "organisation", "organization-name", "organisation-name"),
    "location": ("location", "location indicator", "organizational-unit-names", "OU", "OU1"),
    "aftn": ("aftn", "AFTN address", "AF-address"),
    "or_address": ("or_address", "MF-address", "AMHS address"),
}
_LETTERS = re.compile(r"[A-Za-z*?]+")


class Domain(Struct, frozen=True):
    """A management domain, and the scheme that it has declared."""

    prefix: ORAddress
    scheme: str  # XF or CAAS


def _rank_of_key(has_letter: tuple[bool, ...]) -> tuple[int, ...]:
    """4.4.2.1.4.1 b) 1): an organisation at a location, one in a country, a location, and then a country."""
    return any(has_letter[4:]), any(has_letter[2:4]), sum(has_letter)


class AftnTables:
    def __init__(self) -> None:
        self.register = WildcardTable[Domain](lambda one: (one.prefix.key, one.scheme), _rank_of_key)
        self.caas: dict[str, WildcardTable[str]] = {}  # the organizations of each domain, by its key
        self.users = WildcardTable[ORAddress](lambda address: address.key)
        self.domains: set[str] = set()  # the keys of those in the register
        self._first_caas_rows: dict[ORAddress, str] = {}  # the place of each domain's
        self._users_by_or: dict[str, list[Row[ORAddress]]] = {}

    def read(self, table: str, data: bytes, file: str, names: Mapping[str, str] = {}) -> list[str]:
        """Adds a file's rows, and returns what is wrong with the others. `names` are a site's for columns."""
        add = {"register": self._add_domain, "caas": self._add_location, "users": self._add_user}[table]
        columns = {one: _USUAL_NAMES[one] for one in COLUMNS_OF[table]}
        # One setting serves all three files, and not all of them need be from one source.
        columns |= {one: (names[one], *usual) for one, usual in columns.items() if names.get(one)}
        problems = []
        try:
            for line, cells in read_rows(data, file, columns):
                try:
                    add(cells, f"{file}:{line}")
                except AddressError as error:
                    problems.append(printable(f"{file}:{line}: {error}"))
        except ConfigError as error:
            problems += error.problems
        return problems

    def user_with(self, address: ORAddress) -> Row[ORAddress] | None:
        """Raises Unavailable if the table gives it two AFTN addresses."""
        rows = self._users_by_or.get(address.key, [])
        for problem in _second_names(rows):
            raise Unavailable(problem)
        return rows[0] if rows else None

    def ambiguities(self) -> Iterator[str]:
        """The rows that break 4.3.2.2.2, 4.3.2.3.4 or 4.3.2.4.2."""
        yield from self.register.ambiguities()
        for locations in self.caas.values():
            yield from locations.ambiguities()
        yield from self.users.ambiguities()
        for rows in self._users_by_or.values():
            yield from _second_names(rows)

    def unused_rows(self) -> Iterator[str]:
        """The first CAAS row of each domain that the register lacks, which is likely to be misspelt."""
        for prefix, place in self._first_caas_rows.items():
            if prefix.key not in self.domains:
                yield f"{place}: this row is never used, since the register lacks {prefix}"

    def _add_domain(self, cells: dict[str, str], place: str) -> None:
        key = _pattern(cells["key"], "key", (2, 4, 5, 7))
        scheme = cells["scheme"].upper() or "XF"  # 2.5.1.4.1.6
        if scheme not in ("XF", "CAAS"):
            raise AddressError(f"the scheme {cells['scheme'][:40]!r} is neither XF nor CAAS")
        prefix = _prefix(cells)
        pattern = key[:2] + 2 * WILDCARD + key[2:] if len(key) == 5 else key.ljust(7, WILDCARD)
        self.register.add(pattern, Row(place, key, Domain(prefix, scheme)))
        self.domains.add(prefix.key)

    def _add_location(self, cells: dict[str, str], place: str) -> None:
        location, prefix = _pattern(cells["location"], "location", (4,)), _prefix(cells)
        organization = _attribute(cells["organization"], "O")
        if cause := bounds_fault(replace(prefix, organization=organization)):
            raise AddressError(cause)
        table = self.caas.setdefault(prefix.key, WildcardTable[str](str.upper))
        self._first_caas_rows.setdefault(prefix, place)
        table.add(location, Row(place, location, organization))

    def _add_user(self, cells: dict[str, str], place: str) -> None:
        if not AFTN_ADDRESS.fullmatch(cells["aftn"]):
            raise AddressError(f"{cells['aftn'][:40]!r} is no AFTN address, which has eight letters")
        address = ORAddress.from_text(cells["or_address"])
        if not is_whole(address):
            raise AddressError(f"{address} is no whole O/R address; one with separators in it needs quotes")
        if cause := fault(address):
            raise AddressError(cause)
        row = Row(place, cells["aftn"].upper(), address)
        self.users.add(row.key, row)
        self._users_by_or.setdefault(address.key, []).append(row)


def _second_names(rows: list[Row[ORAddress]]) -> Iterator[str]:
    for row in rows:
        if row.key != rows[0].key:
            yield f"{row.place}: {row.value} is ambiguous: {rows[0].place} gives it to {rows[0].key}"


def _pattern(text: str, column: str, lengths: tuple[int, ...]) -> str:
    if not _LETTERS.fullmatch(text) or len(text) not in lengths:
        count = " or ".join(", ".join(map(str, lengths)).rsplit(", ", 1))
        raise AddressError(f"the {column} {text[:40]!r} must have {count} letters; * stands for any one")
    return text.upper().replace("?", WILDCARD)


def _attribute(text: str, name: str) -> str:
    if not text:
        raise AddressError(f"{name} is empty")
    if not is_printable(text):
        raise AddressError(f"{name} {text[:80]!r} has a character that an O/R address cannot hold")
    return text


def _prefix(cells: dict[str, str]) -> ORAddress:
    prmd = _attribute(cells["prmd"], "PRMD") if cells["prmd"] else None  # 4.3.2.2.1 b) 3)
    country = _attribute(cells["country"], "C").upper()
    prefix = ORAddress(country=country, admd=_attribute(cells["admd"], "ADMD"), prmd=prmd)
    if cause := fault(replace(prefix, organization="AFTN")):
        raise AddressError(cause)
    return prefix
