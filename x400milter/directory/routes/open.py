"""Opens the directories that the configuration names. Nothing here uses the network."""

from x400milter.config.root import Config
from x400milter.directory.routes.compile import LocalRecords, own_common_name
from x400milter.directory.routes.entries import mta_name
from x400milter.directory.routes.memory import MemoryDirectory
from x400milter.routing.names import Name, folded, rdn
from x400milter.routing.source import Source
from x400milter.runtime.extras import require_extra

_LOCAL_BASE = (rdn("CN", "Local"),)


def own_ldap_name(config: Config, base: Name) -> Name:
    return config.ldap.mta.name if config.ldap.mta else mta_name(base, own_common_name(config))


def open_local(config: Config) -> Source:
    records = LocalRecords(config, _LOCAL_BASE)
    return Source(MemoryDirectory(records.drafts), folded(records.own), config.peer)


def open_ldap(config: Config) -> Source | None:
    if not config.ldap.servers:
        return None
    require_extra("ldap", f"{config.path}: ldap.servers:")
    from x400milter.directory.ldap_client import LdapDirectory

    own = own_ldap_name(config, config.ldap.base.name if config.ldap.base else ())
    return Source(LdapDirectory(config.ldap), folded(own), config.peer)


def routing_sources(config: Config, ldap: Source | None) -> list[Source]:
    opened = {"local": open_local(config), "ldap": ldap}
    return [source for name in dict.fromkeys(config.routing.sources) if (source := opened[name])]
