"""Address mappings from DNS (RFC 2163 section 5)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import takewhile
from typing import Any

import dns.edns
import dns.exception
import dns.flags
import dns.name
import dns.rcode
import dns.rdatatype
import dns.resolver
from msgspec import Struct

from x400milter.base.errors import AddressError, ConfigError, Unavailable
from x400milter.config.mapping import DNS_PORT, MappingSection
from x400milter.config.values import HostPort
from x400milter.directory.cache import Cache
from x400milter.directory.mapping import px
from x400milter.directory.mapping.dns_query import ask_for_px
from x400milter.mixer.address.rule import MappingRule
from x400milter.x400.address.model import Levels

_RESOLV_CONF = "/etc/resolv.conf"
_MOST_LABELS = 10  # of a wildcard that is asked for by name
_NEGATIVE_SECONDS = 60.0  # for an answer without the SOA record that would say (RFC 2308)
_REFUSAL_SECONDS = 5.0


class _Answer(Struct, frozen=True):
    records: tuple[tuple[str, tuple[str, ...]], ...] = ()  # MAP822 and MAPX400, the preferred first
    zone_labels: int = 0  # of the zone that has no such records
    refused: str = ""
    outside: bool = False  # of the server's zones


def _texts(name: dns.name.Name) -> tuple[str, ...]:
    return tuple(label.decode("latin-1") for label in name.labels if label)


def _system_servers(section: MappingSection) -> Iterator[HostPort]:
    path = str(section.resolv_conf or _RESOLV_CONF)
    try:
        resolver = dns.resolver.Resolver(path)
    except (dns.exception.DNSException, OSError, ValueError) as error:
        raise ConfigError(f'{path}: mapping.dns is "system", but this names no server: {error}') from None
    return (HostPort(str(server), DNS_PORT) for server in resolver.nameservers)


def _read(response: Any) -> tuple[_Answer, float]:
    code = response.rcode()
    if code == dns.rcode.REFUSED:
        # A server for a site's own zones says so of any other name (RFC 8914 4.21).
        reasons = {option.code for option in response.options if isinstance(option, dns.edns.EDEOption)}
        outside = dns.edns.EDECode.NOT_AUTHORITATIVE in reasons
        return _Answer(refused="REFUSED", outside=outside), _NEGATIVE_SECONDS
    if code not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        raise Unavailable(dns.rcode.to_text(code))
    chain = response.resolve_chaining()
    if chain.answer:
        preferred = sorted(chain.answer, key=lambda record: (record.preference, record.to_text().lower()))
        return _Answer(
            tuple((".".join(_texts(r.map822)), _texts(r.mapx400)) for r in preferred)
        ), chain.minimum_ttl
    kinds = {rrset.rdtype: rrset for rrset in response.authority}
    if soa := kinds.get(dns.rdatatype.SOA):
        return _Answer(zone_labels=len(_texts(soa.name))), chain.minimum_ttl
    if dns.rdatatype.NS in kinds and not response.flags & (dns.flags.AA | dns.flags.RA):
        raise Unavailable("it only refers to other servers; name a recursive resolver")
    return _Answer(), _NEGATIVE_SECONDS


class DnsMappings:
    def __init__(self, section: MappingSection) -> None:
        self._timeout = section.dns_timeout
        self._cache: Cache[_Answer] = Cache(section.dns_cache)
        self._servers: list[HostPort] = []
        for server in section.dns:
            self._servers += [server.address] if server.address else _system_servers(section)

    def by_domain(self, domain: str, *, gateway: bool) -> MappingRule | None:
        def covers(rule: MappingRule) -> bool:
            return f".{domain}".endswith(f".{rule.domain.lower()}")

        if domain.startswith("["):  # an address literal
            return None
        return self._find(_questions(domain.split("."), 1), covers, by_domain=True, gateway=gateway)

    def by_levels(self, levels: Levels, *, gateway: bool) -> MappingRule | None:
        def covers(rule: MappingRule) -> bool:
            return levels[: rule.depth] == rule.levels

        omitted = sum(1 for _ in takewhile(lambda level: level is None, reversed(levels)))
        questions = _questions(px.owner_labels(levels), 2, omitted)
        return self._find(questions, covers, by_domain=False, gateway=gateway)

    def _find(
        self,
        questions: Iterable[tuple[str, ...]],
        covers: Callable[[MappingRule], bool],
        *,
        by_domain: bool,
        gateway: bool,
    ) -> MappingRule | None:
        """The nearest record settles it: a name has an equivalence or a gateway, not both (section 4.4)."""
        zone_labels = 0
        for name in questions:
            answer = self._cache.get(name, partial(self._ask, name))
            if answer.refused:
                if len(name) > zone_labels:
                    raise Unavailable(answer.refused)
                return None  # we have climbed out of the server's zone
            zone_labels = answer.zone_labels or zone_labels
            for domain, x400_labels in answer.records:
                try:
                    is_gateway, rule = px.read_record(domain, x400_labels, by_domain=by_domain)
                except AddressError as error:
                    raise Unavailable(f"the PX record of {'.'.join(name)} is wrong: {error}") from None
                # A CNAME leads to the record of another name.
                if covers(rule):
                    if is_gateway == gateway:
                        return rule
                    if is_gateway:
                        return None
        return None

    def _ask(self, labels: tuple[str, ...]) -> tuple[_Answer, float]:
        name = dns.name.Name([*(label.encode() for label in labels), b""])
        reasons: list[str] = []
        refusals: list[_Answer] = []
        for server in list(self._servers):
            try:
                answer, seconds = _read(ask_for_px(server, name, self._timeout))
            except dns.exception.Timeout:
                why = "no answer in time (mapping.dns_timeout)"
                self._servers = [other for other in self._servers if other != server] + [server]
            except (dns.exception.DNSException, Unavailable) as error:
                why = str(error)
            else:
                if not (why := answer.refused):
                    return answer, seconds
                refusals.append(answer)
            reasons.append(f"{server}: {why}")
        text = f"the PX record of {name} cannot be looked up: {'; '.join(reasons)}"
        if len(refusals) < len(reasons):  # the server that failed may be the one with the zone
            raise Unavailable(text)
        if all(refusal.outside for refusal in refusals):
            return _Answer(), _NEGATIVE_SECONDS
        return _Answer(refused=text), _REFUSAL_SECONDS


def _questions(labels: Sequence[str], fewest: int, omitted: int = 0) -> Iterator[tuple[str, ...]]:
    """The name, and then the wildcard at it and at each name above it.

    The RFC counts on one question. But *.a.example covers neither a.example nor any name below it that
    has records of its own (RFC 4592), whereas a rule covers both. The first `omitted` labels stand for
    levels that the address lacks, so the names without them are its own too (section 5.1).
    """
    usable = takewhile(lambda label: 0 < len(label) <= px.LONGEST_LABEL and label.isascii(), reversed(labels))
    name = tuple(label.lower() for label in usable)[::-1]
    while len(".".join(name)) > px.LONGEST_NAME:
        name = name[1:]
    for length in range(len(name), fewest - 1, -1):
        if length >= len(labels) - omitted:
            yield name[-length:]
        if length <= _MOST_LABELS:
            yield ("*", *name[-length:])
