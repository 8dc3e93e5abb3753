"""Opens the sources of address mappings that the configuration names."""

from x400milter.config.mapping import MappingSection
from x400milter.config.root import Config
from x400milter.errors import ConfigError
from x400milter.mixer.address import AddressMapper
from x400milter.mixer.address_tables import TABLE_NAMES, Tables
from x400milter.text import decode_saved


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


def open_mapper(config: Config) -> AddressMapper:
    return AddressMapper(config.gateway.domain, config.gateway.or_address, [read_tables(config.mapping)])
