"""Opens the sources of address mappings that the configuration names."""

from typing import TYPE_CHECKING

from x400milter.amhs.addresses import AftnAddresses
from x400milter.base.errors import ConfigError
from x400milter.base.text import decode_saved
from x400milter.config.mapping import MappingSection
from x400milter.config.root import Config
from x400milter.directory.mapping.aftn import open_aftn_tables
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.address.rule import Mappings
from x400milter.mixer.address.tables import TABLE_NAMES, Tables

if TYPE_CHECKING:
    from x400milter.routing.source import Source


def read_tables(section: MappingSection) -> Tables:
    """Raises ConfigError with every bad line of every table."""
    tables = Tables()
    problems: list[str] = []
    for name in TABLE_NAMES:
        path = getattr(section, name)
        if path is None:
            continue
        try:
            problems += tables.read(name, decode_saved(path.read_bytes(), str(path)), str(path))
        except OSError as error:
            problems.append(f"{path}: mapping.{name} cannot be read: {error.strerror}")
        except ConfigError as error:
            problems += error.problems
    if problems:
        raise ConfigError(*problems)
    return tables


def open_mapper(config: Config, ldap: Source | None = None) -> AddressMapper:
    """The address mapper with all configured sources. It does not use the network until an address is
    mapped.

    `ldap` is the directory, for a caller that has opened it already.
    """
    # The imports are late so that a command pays only for the sources that it uses.
    sources: dict[str, Mappings] = {"tables": read_tables(config.mapping)}
    if config.ldap.servers and "ldap" in config.mapping.sources:
        from x400milter.directory.mapping.ldap_mappings import LdapMappings
        from x400milter.directory.routes.open import open_ldap

        if ldap := ldap or open_ldap(config):
            sources["ldap"] = LdapMappings(ldap)
    if config.mapping.dns:
        from x400milter.directory.mapping.dns_mappings import DnsMappings

        sources["dns"] = DnsMappings(config.mapping)
    ordered = [sources[name] for name in dict.fromkeys(config.mapping.sources) if name in sources]
    aftn = AftnAddresses(config.amhs.domain, open_aftn_tables(config.amhs))
    return AddressMapper(config.gateway.domain, config.gateway.or_address, ordered, aftn)
