"""Writes docs/configuration.md from the settings' own descriptions: `make generated`."""

import inspect
import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from msgspec import Meta, Struct
from msgspec.structs import FieldInfo

from x400milter.config.reader import bare, is_table, settings_of
from x400milter.config.root import Config
from x400milter.config.values import Secret

_INTRODUCTION = """\
# Configuration

One TOML file holds all settings. Commands find it by `-c FILE`, else by `X400MILTER_CONFIG`, else at
`/etc/x400milter/x400milter.toml`. Only `[gateway]` is required. `x400milter config check` lists every
problem.

- Paths are relative to the file. Times are in seconds.
- An address to listen on or to call is `HOST:PORT` or `[IPv6]:PORT`. `mail.lmtp` and `mail.milter`
  also take `unix:PATH`.
- Each password has a twin ending in `_file`, which names a file that holds it on one line.
- The file may be UTF-8 or UTF-16, with any line ends. So may the files that it names.
"""


def _default(field: FieldInfo) -> str:
    value = field.default
    if field.required:
        return "required"
    if value is None or value in ("", ()) or isinstance(value, Secret) or callable(field.default_factory):
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return f"`{json.dumps(value, default=str)}`"


def _meaning(field: FieldInfo) -> str:
    meta = next(part for part in get_args(field.type) if isinstance(part, Meta))
    kind, text = bare(field.type), meta.description or ""
    if get_origin(kind) is Literal:
        text += " One of " + ", ".join(f"`{json.dumps(choice)}`" for choice in get_args(kind)) + "."
    elif get_origin(kind) is tuple:
        text += " A list."
    elif meta.ge is not None and meta.le is not None:
        text += f" From {meta.ge} to {meta.le}."
    return text.replace("|", "\\|")


def _nested(kind: Any, key: str) -> tuple[type[Struct], str, str] | None:
    """The table that a setting holds, with its key and its heading."""
    arguments = get_args(kind)
    if get_origin(kind) is dict:
        return arguments[1], f"{key}.NAME", f"[{key}.NAME]"
    if get_origin(kind) is tuple and is_table(arguments[0]):
        return arguments[0], key, f"[[{key}]]"
    return (kind, key, f"[{key}]") if is_table(kind) else None


def _section(section: type[Struct], key: str, heading: str) -> Iterator[str]:
    rows, tables = [], []
    for name, field in settings_of(section).items():
        if nested := _nested(bare(field.type), f"{key}.{name}".lstrip(".")):
            tables.append(nested)
        else:
            names = f"`{name}`, `{name}_file`" if bare(field.type) is Secret else f"`{name}`"
            rows.append(f"| {names} | {_default(field)} | {_meaning(field)} |")
    if rows:
        yield f"## `{heading}`\n\n{inspect.getdoc(section)}\n"
        yield "\n".join(("| Setting | Default | Meaning |", "|---|---|---|", *rows, ""))
    for table in tables:
        yield from _section(*table)


def reference() -> str:
    return "\n".join((_INTRODUCTION, *_section(Config, "", "")))


if __name__ == "__main__":
    print(reference(), end="")
