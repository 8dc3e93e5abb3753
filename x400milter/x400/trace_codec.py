"""The BER of management domains, message identifiers and trace."""

from x400milter.asn1.schema import Schema, Tree, members, present, unwritable
from x400milter.base.memo import Memo
from x400milter.x400.common import GlobalDomain, MTSIdentifier, OtherActions, Trace
from x400milter.x400.common_codec import (
    optional,
    read_bits,
    read_code,
    read_types,
    write_code,
    write_flags,
    write_types,
)
from x400milter.x400.times import read_mandatory_time, read_utc_time, write_utc_time

TRANSFER = Schema("Transfer")


def _read_domain(tree: Tree) -> GlobalDomain:
    found = members(tree)
    return GlobalDomain(
        read_code(found["country"]), read_code(found["admd"]), optional(read_code, found.get("prmd"))
    )


def _size(domain: GlobalDomain) -> int:
    return len(domain.country + domain.admd + (domain.prmd or ""))


# An envelope names the same one or two domains several times.
_domains_read: Memo[Tree, GlobalDomain] = Memo(
    _read_domain, lambda tree, domain: _size(domain) + 64 * len(tree)
)


def read_domain(tree: Tree) -> GlobalDomain:
    return _domains_read[tuple(tree)]


def _write_domain(domain: GlobalDomain) -> Tree:
    return present(
        country=write_code(domain.country),
        admd=write_code(domain.admd),
        prmd=optional(write_code, domain.prmd),
    )


write_domain = Memo(_write_domain, lambda domain, _: _size(domain)).__getitem__


def read_identifier(tree: Tree) -> MTSIdentifier:
    found = members(tree)
    return MTSIdentifier(read_domain(found["domain"]), found["local"])


def write_identifier(identifier: MTSIdentifier) -> Tree:
    return {"domain": write_domain(identifier.domain), "local": identifier.local}


def _read_element(tree: Tree, internal: bool) -> Trace:
    found = members(tree)
    supplied = members(found["supplied"])
    return Trace(
        domain=read_domain(found["domain"]),
        arrival=read_mandatory_time(supplied["arrival"]),
        mta=found["mta"] if internal else None,
        rerouted=supplied.get("action") == 1,
        attempted_domain=optional(read_domain, supplied.get("attemptedDomain")),
        attempted_mta=supplied.get("attemptedMta") if internal else None,
        deferred=read_utc_time(supplied.get("deferred")),
        converted_types=read_types(supplied.get("converted")),
        other_actions=OtherActions(read_bits(supplied.get("otherActions"))),
    )


def _write_element(element: Trace, internal: bool) -> Tree:
    if internal and element.mta is None:
        raise unwritable("an element of internal trace names no MTA")
    attempted_mta = element.attempted_mta if internal else None
    supplied = present(
        arrival=write_utc_time(element.arrival),
        action=int(element.rerouted),
        attemptedMta=attempted_mta,
        # In internal trace the two are a CHOICE.
        attemptedDomain=optional(write_domain, element.attempted_domain) if attempted_mta is None else None,
        deferred=optional(write_utc_time, element.deferred),
        converted=write_types(element.converted_types),
        otherActions=write_flags(element.other_actions),
    )
    return present(
        domain=write_domain(element.domain), mta=element.mta if internal else None, supplied=supplied
    )


def read_trace(tree: Tree, internal: bool = False) -> tuple[Trace, ...]:
    return tuple(_read_element(element, internal) for element in tree)


def write_trace(trace: tuple[Trace, ...], internal: bool = False) -> Tree:
    return [_write_element(element, internal) for element in trace]
