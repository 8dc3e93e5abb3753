"""AFTN addresses as O/R addresses and back (Doc 9880 4.4.2.1.4.1, 4.5.2.2.6), and as mail addresses."""

from collections.abc import Iterable

from msgspec.structs import replace

from x400milter.amhs.tables import AFTN_ADDRESS, AftnTables
from x400milter.base.errors import AddressError, Unavailable
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.equivalence import plainest
from x400milter.x400.address.model import ORAddress

_ICAO = ORAddress(country="XX", admd="ICAO")  # 2.5.1.3
_XF_ORGANIZATION = "AFTN"


class AftnAddresses:
    """The AFTN addresses that one gateway knows. Without tables it still reads those of both schemes.

    The methods add the rows that they used to `steps`, and raise Unavailable for an ambiguous one.
    """

    def __init__(self, domain: str = "", tables: AftnTables | None = None) -> None:
        self.domain = domain.lower()  # the mail domain in which they are local parts; empty for none
        self._tables = tables or AftnTables()

    def has_domain(self, domain: str) -> bool:
        return bool(self.domain) and domain.lower().removesuffix(".") == self.domain

    def to_x400(self, aftn: str, steps: list[str] | None = None) -> ORAddress:
        """Raises AddressError."""
        steps = [] if steps is None else steps
        if not AFTN_ADDRESS.fullmatch(aftn):
            raise AddressError(f"{aftn[:80]!r} is no AFTN address, which has eight letters")
        aftn = aftn.upper()
        if user := self._tables.users.find(aftn):
            steps.append(f"{user.place}: {aftn} is in the user table")
            return user.value
        row = self._tables.register.find(aftn[:7])
        if row is None:
            raise AddressError(f"the AFTN address {aftn} matches no row of amhs.register or amhs.users")
        prefix = row.value.prefix
        steps.append(f"{row.place}: the key {row.key} gives {prefix}, with the scheme {row.value.scheme}")
        if row.value.scheme == "XF":
            return replace(prefix, organization=_XF_ORGANIZATION, units=(aftn,))
        locations, location = self._tables.caas.get(prefix.key), aftn[:4]
        found = locations.find(location) if locations else None
        if found is None:
            raise AddressError(f"the AFTN address {aftn} is in {prefix}, where amhs.caas lacks {location}")
        steps.append(f"{found.place}: the location {found.key} gives O={found.value}")
        return replace(prefix, organization=found.value, units=(location,), common_name=aftn)

    def of(self, address: ORAddress, steps: list[str] | None = None) -> str | None:
        """The AFTN address, in upper case, of an O/R address that has one."""
        steps = [] if steps is None else steps
        address = plainest(upgrade_address(address))
        if user := self._tables.user_with(address):
            steps.append(f"{user.place}: {user.key} is in the user table")
            return user.key
        prefix = ORAddress(country=address.country, admd=address.admd, prmd=address.prmd)
        if len(address.units) != 1 or not (prefix.is_under(_ICAO) or prefix.key in self._tables.domains):
            return None
        organization, name = address.organization, address.common_name
        # 2.5.1.4.2, 2.5.1.4.3.1: neither scheme has any other attribute.
        bare = replace(prefix, organization=organization, units=address.units, common_name=name)
        if not organization or bare.key != address.key:
            return None
        if name is None and organization.strip().upper() != _XF_ORGANIZATION:
            return None
        aftn = (address.units[0] if name is None else name).strip()
        if not AFTN_ADDRESS.fullmatch(aftn):
            return None
        steps.append(
            "it is an XF address, so OU counts" if name is None else "it is a CAAS address, so CN counts"
        )
        return aftn.upper()

    def inconsistency(self, address: ORAddress) -> str | None:
        """Says so if the tables do not lead back to this address (4.5.2.2.6.1 b) 2) and c) 2))."""
        aftn = self.of(address) if self.domain else None
        if aftn is None:
            return None
        try:
            again = self.to_x400(aftn)
        except AddressError, Unavailable:
            return f"{address} is {aftn}, for which the tables give no O/R address"
        if again.key == plainest(upgrade_address(address)).key:
            return None
        return f"{address} is {aftn}, for which the tables give {again}"


def is_among(aftn: str, patterns: Iterable[str]) -> bool:
    """For patterns of eight upper-case letters or wildcards."""
    return len(aftn) == 8 and any(
        all(wanted in (letter, "*") for wanted, letter in zip(pattern, aftn.upper(), strict=False))
        for pattern in patterns
    )
