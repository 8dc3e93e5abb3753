"""Rules that tie mail domains to O/R prefixes (RFC 2156 4.2), and where they are looked up."""

import re
from collections.abc import Sequence
from typing import Protocol

from msgspec import Struct

from x400milter.x400.address.model import Levels, ORAddress
from x400milter.x400.address.text import fold

MAX_DOMAIN = 253
LABEL_PATTERN = r"[A-Za-z0-9][A-Za-z0-9-]{0,62}+(?<!-)"
_LABEL = re.compile(LABEL_PATTERN)


class MappingRule(Struct, frozen=True, gc=False):  # there may be very many, and none is in a cycle
    """An equivalence (an MCGAM), or the choice of a preferred gateway."""

    domain: str
    address: ORAddress
    depth: int  # how many of C, ADMD, PRMD, O, OU... it settles, omitted ones included

    @property
    def levels(self) -> Levels:
        """The key of a rule that is looked up by O/R address."""
        return search_levels(self.address)[: self.depth]


class Mappings(Protocol):
    """A source of rules. A look-up gives the longest match, or raises Unavailable.

    With `gateway` it searches the preferred gateways and not the equivalences.
    """

    def by_domain(self, domain: str, *, gateway: bool) -> MappingRule | None:
        """`domain` is ASCII in lower case."""

    def by_levels(self, levels: Levels, *, gateway: bool) -> MappingRule | None:
        """`levels` comes from `search_levels`."""


def is_label(text: str) -> bool:
    """domain-syntax of RFC 2156 4.2, within the length that DNS allows."""
    return _LABEL.fullmatch(text) is not None


def hierarchy(address: ORAddress) -> list[str | None]:
    """C, ADMD, PRMD, O and the OUs, as they are spelt."""
    return [address.country, address.admd, address.prmd, address.organization, *address.units]


def from_hierarchy(values: Sequence[str | None]) -> ORAddress:
    country, admd, prmd, organization = [*values, None, None, None, None][:4]
    units = tuple(unit for unit in values[4:] if unit is not None)
    return ORAddress(country=country, admd=admd, prmd=prmd, organization=organization, units=units)


def search_levels(address: ORAddress) -> Levels:
    """The levels down to O at least, so that a rule for an omitted level can match."""
    values = hierarchy(address)
    values[1] = values[1] or " "
    return tuple([None if value is None else fold(value) for value in values])
