"""A configuration as plain values for TOML or JSON, with every secret hidden."""

from typing import Any

from msgspec import NODEFAULT, Struct
from msgspec.structs import astuple

from x400milter.config.reader import is_table, settings_of
from x400milter.config.values import Secret, UnixSocket

HIDDEN = "(hidden)"


def _plain(value: Any, with_defaults: bool) -> Any:
    if isinstance(value, Secret):
        return HIDDEN if value else ""
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_plain(member, with_defaults) for member in value]
    if isinstance(value, dict):
        return {name: _plain(member, with_defaults) for name, member in value.items()}
    if is_table(type(value)) and not isinstance(value, UnixSocket):
        return shown(value, with_defaults)
    if isinstance(value, Struct) and str(value) == repr(value):  # it only wraps its text
        return _plain(astuple(value)[0], with_defaults)
    return str(value)


def shown(section: Struct, with_defaults: bool) -> dict[str, Any]:
    settings = {}
    for name, field in settings_of(type(section)).items():
        value = getattr(section, name)
        default = field.default if field.default_factory is NODEFAULT else field.default_factory()
        if value is not None and (with_defaults or value != default):
            settings[name] = _plain(value, with_defaults)
    return settings
