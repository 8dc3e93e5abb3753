"""Reads the AMHS address tables that the configuration names."""

from msgspec.structs import asdict

from x400milter.amhs.tables import COLUMNS_OF, AftnTables
from x400milter.base.errors import ConfigError
from x400milter.config.amhs import AmhsSection


def read_aftn_tables(section: AmhsSection) -> tuple[AftnTables, list[str]]:
    """The good rows, and what is wrong with the others."""
    tables, problems = AftnTables(), list[str]()
    for name in COLUMNS_OF:
        if path := getattr(section, name):
            try:
                problems += tables.read(name, path.read_bytes(), str(path), asdict(section.columns))
            except OSError as error:
                problems.append(f"{path}: amhs.{name} cannot be read: {error.strerror}")
    return tables, problems


def open_aftn_tables(section: AmhsSection) -> AftnTables:
    """Raises ConfigError. Without a bad row, its addresses would go to the domain of a wider one."""
    tables, problems = read_aftn_tables(section)
    if problems:
        raise ConfigError(*problems)
    return tables
