"""Reads the configuration file."""

import tomllib
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from x400milter.base.errors import ConfigError
from x400milter.config.reader import Reader, read_saved
from x400milter.config.root import Config

# What comes along from a web page or a word processor, and is hard to see.
_PASTED = (
    ("“”‘’", 'curly quotes, and TOML needs straight ones (")'),
    ("\u00a0\u202f\u200b\u3000", "no-break or invisible spaces, and TOML needs plain ones"),
    (("```",), "a line of ``` from a web page"),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_saved(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hints = "".join(f"; the file has {what}" for signs, what in _PASTED if any(s in text for s in signs))
        raise ConfigError(f"{path}: not valid TOML: {error}{hints}") from None


def load(path: Path) -> Config:
    """The configuration, or a ConfigError with every problem in it."""
    config, problems = load_leniently(path)
    if config is None or problems:
        raise ConfigError(*problems)
    return config


def load_leniently(path: Path) -> tuple[Config | None, list[str]]:
    """As much of the configuration as is right, and the problems of the rest."""
    reader = Reader(path)
    config = reader.read(Config, read_toml(path))
    return config and replace(config, _path=path.absolute()), reader.problems
