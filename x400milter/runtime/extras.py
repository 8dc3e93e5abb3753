"""The libraries that only some settings need."""

import importlib
from typing import Literal

from x400milter.base.errors import ConfigError

# For each extra: a module, the library that has it, and the Debian package of the C library that it loads.
_EXTRAS = {
    "milter": ("Milter", "pymilter", "libmilter1.0.1"),
    "ldap": ("ldap", "python-ldap", "libldap-2.5-0 or libldap2"),
    "postgresql": ("psycopg", "psycopg", "libpq5"),
}


def require_extra(extra: Literal["milter", "ldap", "postgresql"], needed_by: str) -> None:
    """Raises ConfigError, with the remedy, unless the extra's library can be imported."""
    module, library, package = _EXTRAS[extra]
    try:
        importlib.import_module(module)
    except ModuleNotFoundError:
        raise ConfigError(f"{needed_by} needs {library}; install x400milter[{extra}]") from None
    except ImportError as error:
        cause = str(error).partition("\n")[0]
        raise ConfigError(
            f"{needed_by} needs {library}, which does not load ({cause}); on Debian, install {package}"
        ) from None
