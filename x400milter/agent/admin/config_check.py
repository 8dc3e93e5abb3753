"""`config check`: what the agent would find wrong, and what it would run with although mail goes astray.

The second kind never keeps a file from loading, since an earlier release loaded it.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from x400milter.agent.channels.p1 import tls
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.open import uses_postgresql
from x400milter.base.errors import AddressError, ConfigError
from x400milter.base.failure import Failure
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.directory.mapping.aftn import read_aftn_tables
from x400milter.directory.mapping.open import read_tables
from x400milter.directory.routes.route_file import read_route_file
from x400milter.mixer.address.rule import MappingRule
from x400milter.mixer.address.tables import Tables
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import bounds_fault
from x400milter.x400.address.text import attribute_pairs

# SQLite stores 1,000,000,000 octets in a blob. A message grows by conversion and trace.
LARGEST_MESSAGE_SIZE = 900_000_000


def check_certificates(config: Config) -> None:
    """Raises ConfigError."""
    tls.context(config.p1, server=True)


def dead_prefix(prefix: ORAddress) -> str | None:
    """Why no real address lies under it."""
    for key, value in attribute_pairs(prefix):
        if key != "ADMD" and value.strip(" *?") in ("", "{042}"):
            return f"{key} is empty or a wildcard; leave it out, since a prefix covers all that is below it"
    if prefix.teletex_organization == b"" or b"" in prefix.teletex_units or prefix.admd == "*":
        return "* is no wildcard; leave it out, since a prefix covers all that is below it"
    if any("=" in (level or "") for level in prefix.levels):
        return "a value holds another attribute; separate them with semicolons"
    return bounds_fault(prefix)


def _foreign_rules(config: Config, tables: Tables) -> Iterator[MappingRule]:
    """The mapped domains that neither are nor hold one of `mail.domains`."""
    own = [f".{domain.lower()}" for domain in config.mail.domains]
    for table, rule in tables.rules():
        if table == "domain_to_or" and not any(domain.endswith(f".{rule.domain.lower()}") for domain in own):
            yield rule


def domains_of(config: Config, tables: Tables, peer: Peer) -> list[str]:
    """The mapped domains whose mail, or some of it, goes to this peer."""
    return [
        rule.domain.lower()
        for rule in _foreign_rules(config, tables)
        if any(rule.address.is_under(route) or route.is_under(rule.address) for route in peer.route_prefixes)
    ]


def partner_domains(config: Config) -> list[str]:
    """The domains that the MTA must route to the gateway. LDAP is not asked."""
    tables = read_tables(config.mapping)
    domains = [domain for peer in config.peer.values() for domain in domains_of(config, tables, peer)]
    if config.routing.file and not config.ldap.servers:
        router = Router(replace(config, mapping=replace(config.mapping, dns=())))
        domains += [
            rule.domain.lower()
            for rule in _foreign_rules(config, tables)
            if not isinstance(router.resolve(f"user@{rule.domain}"), Failure)
        ]
    return [*domains, config.amhs.domain.lower()] if config.amhs.domain else domains


def _one_way_rules(config: Config) -> Iterator[str]:
    if config.mapping.dns or config.ldap.servers:
        return  # the way back may be there
    try:
        tables = read_tables(config.mapping)
    except ConfigError:
        return  # a bad line would pass for a missing one
    for table, rule in tables.rules():
        if table == "domain_to_or" and not tables.by_levels(rule.levels, gateway=False):
            yield (
                f"{config.mapping.domain_to_or}: {rule.domain} is mapped one way only;"
                f" mapping.or_to_domain needs a line for {rule.address}"
            )
        if table == "or_to_domain" and not tables.by_domain(rule.domain.lower(), gateway=False):
            yield (
                f"{config.mapping.or_to_domain}: {rule.address} is mapped one way only;"
                f" mapping.domain_to_or needs a line for {rule.domain}"
            )


def _dead_nodes(config: Config) -> Iterator[str]:
    """What cannot be read at all is left out, since opening the routes names that."""
    try:
        trees = read_route_file(config.routing.file)[0].tree if config.routing.file else {}
    except ConfigError:
        return
    for name, nodes in trees.items():
        for prefix in nodes:
            try:
                why = dead_prefix(ORAddress.from_text(prefix))
            except AddressError:
                continue
            if why:
                yield f"{config.routing.file}: tree.{name}: {prefix} matches no address: {why}"


def findings(config: Config) -> Iterator[str]:
    for name, peer in config.peer.items():
        for key, prefixes in (("routes", peer.route_prefixes), ("originators", peer.originator_prefixes)):
            for prefix in prefixes:
                if why := dead_prefix(prefix):
                    yield f"{config.path}: peer.{name}.{key}: {prefix} matches no address: {why}"
    yield from _dead_nodes(config)
    if config.limits.message_size > LARGEST_MESSAGE_SIZE:
        yield f"{config.path}: limits.message_size: the queue can store at most {LARGEST_MESSAGE_SIZE} octets"
    yield from _one_way_rules(config)
    aftn_tables, _ = read_aftn_tables(config.amhs)
    yield from aftn_tables.ambiguities()
    yield from aftn_tables.unused_rows()


def check_database_url(config: Config) -> None:
    """Raises ConfigError. It does not connect."""
    if uses_postgresql(config):
        from x400milter.agent.queue.postgresql.server import Server

        Server(config)


def database_warnings(config: Config) -> list[str]:
    """On the server's settings with which accepted mail could be lost."""
    if not uses_postgresql(config):
        return []
    from x400milter.agent.queue.postgresql.durability import durability_warnings

    warnings = list(durability_warnings(config))
    if config.queue.archive and not config.queue.archive_size:
        warnings.append(
            "the agent cannot see the server's disk, so set queue.archive_size to what it can spare"
        )
    return [f"{config.path}: queue.database: {warning}" for warning in warnings]
