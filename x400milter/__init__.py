"""A gateway between Internet mail and X.400.

The names in `__all__` are the library API, and all else is internal. To read the code, start with
docs/architecture.md, which follows one mail each way through the files.
"""

TYPE_CHECKING = False  # importing typing would slow `x400milter pipe`
if TYPE_CHECKING:
    from x400milter.api import ConvertedMail, Gateway, normalise_or_address
    from x400milter.base.errors import AddressError, ConfigError, Error, Unavailable

__all__ = [
    "AddressError",
    "ConfigError",
    "ConvertedMail",
    "Error",
    "Gateway",
    "Unavailable",
    "normalise_or_address",
]


def __getattr__(name: str) -> object:
    """The API loads on first use, since every command imports this package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from x400milter import api
    from x400milter.base import errors

    return getattr(errors if hasattr(errors, name) else api, name)
