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
    return _parse(path, read_saved(path))


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hints = "".join(f"; the file has {what}" for signs, what in _PASTED if any(s in text for s in signs))
        raise ConfigError(f"{path}: not valid TOML: {error}{hints}") from None


def load(path: Path) -> Config:
    """The configuration, or a ConfigError with every problem in it."""
    return load_text(path, read_saved(path))


def load_text(path: Path, text: str) -> Config:
    """As `load`, if the file held this text."""
    config, reader = _read(path, _parse(path, text))
    if config is None or reader.problems:
        raise ConfigError(*reader.problems)
    return config


def load_leniently(path: Path) -> tuple[Config | None, list[str]]:
    """As much of the configuration as is right, and the problems of the rest."""
    config, reader = load_with_reader(path)
    return config, reader.problems


def load_with_reader(path: Path) -> tuple[Config | None, Reader]:
    """As `load_leniently`, with all that the reader has noted."""
    return _read(path, read_toml(path))


def _read(path: Path, tables: dict[str, Any]) -> tuple[Config | None, Reader]:
    reader = Reader(path)
    config = reader.read(Config, tables)
    return config and replace(config, _path=path.absolute()), reader
