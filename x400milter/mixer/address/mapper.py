"""Maps mail addresses to O/R addresses and back (RFC 2156 4.3)."""

from collections.abc import Sequence
from typing import Literal

from msgspec.structs import replace

from x400milter.amhs.addresses import AftnAddresses
from x400milter.base.errors import AddressError
from x400milter.base.memo import Memo
from x400milter.mail.address import ascii_domain, join_address, join_route, split_address, split_route
from x400milter.mixer.address.dda import from_bang_path, unwrap, well_formed, wrap
from x400milter.mixer.address.local_part import has_stray_space, read_local_part, write_local_part
from x400milter.mixer.address.rule import (
    MAX_DOMAIN,
    MappingRule,
    Mappings,
    from_hierarchy,
    hierarchy,
    is_label,
    search_levels,
)
from x400milter.mixer.address.tables import Tables
from x400milter.x400.address.countries import LETTERS_OF_NUMBER
from x400milter.x400.address.downgrade import (
    downgrade_address,
    plain_1984,
    upgrade_address,
    without_needless_teletex,
)
from x400milter.x400.address.equivalence import without_empty
from x400milter.x400.address.model import Levels, ORAddress
from x400milter.x400.address.parser import is_meant_as_address
from x400milter.x400.address.rules import LEVEL_BOUNDS, fault, is_mnemonic, is_whole

Role = Literal["sender", "recipient", "heading"]

_NOTHING = ORAddress()


def _merged(left: ORAddress, right: ORAddress) -> ORAddress:
    """RFC 2156 4.3.4, step 8: the domain gives the levels above the highest in the local part."""
    admd = right.admd if left.admd is None else left.admd
    above = replace(left, country=right.country, admd=" " if admd is None else admd)
    if left.admd is not None or left.prmd is not None:
        return above
    if left.organization is not None or left.teletex_organization is not None:
        return replace(above, prmd=right.prmd)
    teletex_units = left.teletex_units and (*(unit.encode() for unit in right.units), *left.teletex_units)
    units = () if left.teletex_units and not left.units else right.units + left.units
    return replace(
        above, prmd=right.prmd, organization=right.organization, units=units, teletex_units=teletex_units
    )


def _below(address: ORAddress, depth: int) -> ORAddress:
    """The address without its first `depth` levels."""
    return replace(
        address,
        country=None,
        admd=address.admd if depth < 2 else None,
        prmd=address.prmd if depth < 3 else None,
        organization=address.organization if depth < 4 else None,
        units=address.units[max(depth - 4, 0) :],
    )


def _plain_depth(address: ORAddress) -> int:
    """How many leading levels can become labels of a domain. A level with a teletex form cannot."""
    if address.teletex_organization is not None:
        return 3
    return 4 if address.teletex_units else len(LEVEL_BOUNDS)


class AddressMapper:
    """The mapping of one gateway. Of several sources of rules, the first with a match wins.

    AFTN addresses, which have a mail domain of their own, come before all rules.

    Every method may raise Unavailable from a look-up.
    """

    def __init__(
        self,
        gateway_domain: str,
        gateway_address: ORAddress,
        mappings: Sequence[Mappings] = (),
        aftn: AftnAddresses | None = None,
    ) -> None:
        self.gateway_domain = ascii_domain(gateway_domain)
        self.gateway_address = gateway_address
        self.aftn = aftn or AftnAddresses()
        self._sources = tuple(mappings)
        # What DNS or LDAP says may change at any time. Tables change only with the mapper.
        self._is_fixed = all(isinstance(source, Tables) for source in mappings)
        # An address stands in the envelope and in the heading, and spells the same in both.
        self._spelt: Memo[tuple[str, str, bool], ORAddress | None] = Memo(
            lambda key: self._encoded_address(*key), lambda key, _: len(key[0]) + len(key[1])
        )
        self._as_x400: Memo[tuple[str, Role, bool], ORAddress] = Memo(
            lambda key: self._to_x400(*key), lambda key, _: len(key[0])
        )
        self._as_mail = Memo(self._to_mail, lambda address, _: len(repr(address)))
        self._levels = Memo(self._look_up_levels, lambda domain, _: len(domain))

    def to_x400(self, address: str, *, role: Role = "recipient", x400_1984: bool = False) -> ORAddress:
        """RFC 2156 4.3.4. Raises AddressError if this is not an address or is too long for X.400."""
        return (
            self._as_x400[address, role, x400_1984]
            if self._is_fixed
            else self._to_x400(address, role, x400_1984)
        )

    def _to_x400(self, address: str, role: Role, x400_1984: bool) -> ORAddress:
        route, address = self._reduced(address)
        local, domain = split_address(address)
        key = local, domain, x400_1984
        found = self._aftn_address(local, domain, role) or (
            self._spelt[key] if self._is_fixed else self._encoded_address(*key)
        )
        if found and role == "recipient":
            found = self._short_cut(found)
        if found and x400_1984:
            found = plain_1984(found)  # Appendix B
        if found:
            return found
        base = self._base(route[0] if route else domain, role)
        return wrap(join_route(route, address), downgrade_address(base) if x400_1984 else without_empty(base))

    def to_mail(self, address: ORAddress) -> str:
        """RFC 2156 4.3.5. Every O/R address has a mail address, free of control characters."""
        return self._as_mail[address] if self._is_fixed else self._to_mail(address)

    def _to_mail(self, address: ORAddress) -> str:
        address = upgrade_address(address)
        if carried := unwrap(address):
            return carried
        if self.aftn.domain and (aftn := self.aftn.of(address)):
            return join_address(aftn, self.aftn.domain)
        address = without_needless_teletex(address)
        levels = search_levels(address)
        rule = self._by_levels(levels, gateway=False)
        if rule:
            domain, rest = self._split(address, rule)
            if "." in domain:  # a domain of one label leads to no gateway
                return join_address(write_local_part(rest), domain)
        rule = self._by_levels(levels, gateway=True)
        return join_address(write_local_part(address), rule.domain if rule else self.gateway_domain)

    def aftn_steps(self, address: str | ORAddress) -> list[str]:
        """How an address that has been mapped was found in the AMHS tables, if it was."""
        steps: list[str] = []
        if isinstance(address, str):
            self._aftn_address(*split_address(self._reduced(address)[1]), "heading", steps)
        elif self.aftn.domain and self.aftn.of(address, steps):
            steps += filter(None, [self.aftn.inconsistency(address)])
        return steps

    def misspelling(self, address: ORAddress) -> str | None:
        """What is wrong, if this carries a mail address at the gateway that was meant to spell an O/R one."""
        carried = unwrap(address)
        if not carried:
            return None
        local, domain = split_address(split_route(carried)[1])
        if not (self._is_ours(domain) and is_meant_as_address(local)):
            return None
        try:
            cause = fault(without_empty(ORAddress.from_text(local)))
        except AddressError as error:
            return str(error)
        if not cause and has_stray_space(local):
            cause = "before the @ it may not start or end with a space, or have two in a row"
        return cause and f"{local[:200]!r} is not an O/R address: {cause}"

    def domain_to_x400(self, domain: str) -> ORAddress:
        """The levels that a domain stands for, or else the gateway's own address."""
        return self._base(domain, "sender") if domain.isascii() else self.gateway_address

    def _aftn_address(
        self, local: str, domain: str, role: Role, steps: list[str] | None = None
    ) -> ORAddress | None:
        """Only a recipient in the AMHS domain must be an AFTN address. Any other is carried as usual."""
        try:
            return self.aftn.to_x400(local, steps) if self.aftn.has_domain(domain) else None
        except AddressError:
            if role == "recipient":
                raise
            return None

    def _by_domain(self, domain: str, *, gateway: bool) -> MappingRule | None:
        if len(domain) <= MAX_DOMAIN:
            for source in self._sources:
                if rule := source.by_domain(domain.lower(), gateway=gateway):
                    return rule
        return None

    def _by_levels(self, levels: Levels, *, gateway: bool) -> MappingRule | None:
        if levels[0] is None:
            return None
        for source in self._sources:
            if rule := source.by_levels(levels, gateway=gateway):
                return rule
        letters = LETTERS_OF_NUMBER.get(levels[0])  # 4.3.5, step 2
        return self._by_levels((letters.lower(), *levels[1:]), gateway=gateway) if letters else None

    def _short_cut(self, address: ORAddress) -> ORAddress:
        """Unwraps a recipient that would only leave by this gateway and come back in (RFC 2156 4.4.1)."""
        while (carried := unwrap(address)) and replace(address, ddas=()).key == self.gateway_address.key:
            route, mailbox = split_route(carried)
            inner = None if route else self._encoded_address(*split_address(mailbox))
            if inner is None:
                break
            address = inner
        return address

    def _is_ours(self, domain: str) -> bool:
        return domain.lower() == self.gateway_domain.lower()

    def _reduced(self, path: str) -> tuple[tuple[str, ...], str]:
        """The source route without this gateway, and the address, with a bang path resolved."""
        route, address = split_route(path)
        if "!" in address:
            local, at, domain = address.rpartition("@")
            if not at:
                address = from_bang_path(address)
            elif self._is_ours(domain) and "." in local.partition("!")[0] and "@" in from_bang_path(local):
                address = from_bang_path(local)
        return tuple(ascii_domain(hop) for hop in route if not self._is_ours(hop)), well_formed(address)

    def _domain_levels(self, domain: str) -> tuple[ORAddress | None, bool]:
        return self._levels[domain] if self._is_fixed else self._look_up_levels(domain)

    def _look_up_levels(self, domain: str) -> tuple[ORAddress | None, bool]:
        """Step 8: the attributes that a domain stands for, and whether all its labels fitted."""
        rule = self._by_domain(domain, gateway=False)
        if rule is None:
            return None, False
        labels = domain.split(".")[: -rule.domain.count(".") - 1]
        if not labels:
            return rule.address, True
        if not all(map(is_label, labels)):
            return None, False
        values = hierarchy(rule.address)[: rule.depth]
        for label in reversed(labels):
            if len(values) == len(LEVEL_BOUNDS) or len(label) > LEVEL_BOUNDS[len(values)]:
                return from_hierarchy(values), False
            values.append(label)
        return from_hierarchy(values), True

    def _encoded_address(self, local: str, domain: str, keep_empty: bool = False) -> ORAddress | None:
        """Stage I: the O/R address that a mail address spells, if it spells one.

        Only 1984 has attributes of length zero (Appendix B).
        """
        found = read_local_part(local)
        # What a local part means at any other host is that host's affair, as far as the RFC lets it be.
        if "=" in local and not self._is_ours(domain):
            standard = read_local_part(local, pasted=False)
            if found != standard and not self._by_domain(domain, gateway=False):
                found = standard
        if found and not keep_empty:
            found = without_empty(found)
        if found is None or found == _NOTHING:
            return None
        if not is_whole(found):
            if found.country is not None or not is_mnemonic(found):
                return None
            levels, complete = self._domain_levels(domain)
            if levels is None or not complete:
                return None
            found = _merged(found, levels if keep_empty else without_empty(levels))
        if not keep_empty and found.personal_name and not found.personal_name.surname:
            return None
        return None if fault(found) else found

    def _base(self, domain: str, role: Role) -> ORAddress:
        """Stage II: the attributes that lead to a gateway for this domain."""
        levels, _ = self._domain_levels(domain)
        if levels and levels.admd is not None:
            return levels
        # Reports must come back through the gateway that the message passed.
        rule = None if role == "sender" else self._by_domain(domain, gateway=True)
        return rule.address if rule else self.gateway_address

    def _split(self, address: ORAddress, rule: MappingRule) -> tuple[str, ORAddress]:
        """Steps 4 and 5 of mapping B: the domain, and the attributes left for the local part."""
        values = hierarchy(address)[: _plain_depth(address)]
        domain, depth = rule.domain, rule.depth
        if depth > len(values):
            return domain, address
        for value in values[depth:]:
            label = (value or "").strip(" ")
            longer = f"{label}.{domain}"
            if not is_label(label) or len(label) > LEVEL_BOUNDS[depth] or len(longer) > MAX_DOMAIN:
                break
            if _below(address, depth + 1) == _NOTHING or self._means_another(longer, values[: depth + 1]):
                break
            domain, depth = longer, depth + 1
        rest = _below(address, depth)
        return domain, rest if rest != _NOTHING and is_mnemonic(address) else address

    def _means_another(self, domain: str, values: list[str | None]) -> bool:
        """Whether a rule for just this domain would send the reply to some other O/R address."""
        rule = self._by_domain(domain, gateway=False)
        if rule is None or len(rule.domain) != len(domain):
            return False
        return rule.levels != search_levels(from_hierarchy(values))[: len(values)]
