"""Turns parsed TOML into typed sections, and notes every problem on the way."""

import difflib
import re
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec
from msgspec import Struct
from msgspec.structs import FieldInfo

from x400milter.base.errors import ConfigError, Error
from x400milter.base.text import decode_saved
from x400milter.config.values import Endpoint, HostPort, Secret, UnixSocket, unseen_in

_WANTED = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in brackets",
    dict: "a table",
}


class _Noted(Exception):
    """The problem is in the reader's list already."""


def read_saved(path: Path) -> str:
    """The text of a file that people edit."""
    try:
        return decode_saved(path.read_bytes(), str(path))
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None


@cache
def settings_of(section: type[Struct]) -> dict[str, FieldInfo]:
    """The settings of a section. A field whose name starts with an underscore is none."""
    return {f.name: f for f in msgspec.structs.fields(section) if not f.name.startswith("_")}


def bare(kind: Any) -> Any:
    """The type without its annotations and without None, which TOML cannot spell."""
    if get_origin(kind) is Annotated:
        kind = get_args(kind)[0]
    if get_origin(kind) in (Union, UnionType):
        members = [member for member in get_args(kind) if member is not NoneType]
        return members[0] if len(members) == 1 else Endpoint
    return kind


def is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Struct) and not hasattr(kind, "from_text")


def suggestion(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(word.lower().replace("-", "_"), choices, n=1)
    return f"; did you mean {close[0]}?" if close else ""


def _expect(value: object, kind: type) -> None:
    if type(value) is not kind and not (kind is float and type(value) is int):
        # The value itself is not shown, since it may be a password.
        raise ValueError(f"must be {_WANTED[kind]}, not {_WANTED.get(type(value), 'a date')}")


class Reader:
    """Reads the tables of one file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._folder = path.absolute().parent
        self._top: type[Struct] | None = None
        self.problems: list[str] = []
        self.findings: list[str] = []  # for `config check`; they do not keep the file from loading
        self.files: dict[str, Path] = {}  # every path that it names, by the setting

    def note(self, key: str, problem: str) -> None:
        self.problems.append(f"{self._path}: {key}: {problem}")

    def read[S: Struct](self, section: type[S], table: dict[str, Any], key: str = "") -> S | None:
        """The section, with defaults in place of wrong values; None if a required value is wrong."""
        prefix = f"{key}." if key else ""
        self._top = self._top or section
        settings = settings_of(section)
        secret_files = {f"{n}_file": n for n, f in settings.items() if bare(f.type) is Secret}
        values: dict[str, Any] = {}
        wrong: list[str] = []
        for name, value in table.items():
            if name not in settings and name not in secret_files:
                hint = self._elsewhere(name) or suggestion(name, [*settings, *secret_files])
                self.note(prefix + name, f"unknown setting{hint}")
                continue
            try:
                if name in settings:
                    values[name] = self._checked(settings[name].type, value, prefix + name)
                elif secret_files[name] in table:
                    self.note(prefix + name, f"give either this or {secret_files[name]}, not both")
                else:
                    values[secret_files[name]] = self._secret_from_file(value, prefix + name)
            except _Noted:
                wrong.append(name.removesuffix("_file"))
        for name, field in settings.items():
            if name in values:
                continue
            if field.required and name not in table:
                self.note(prefix + name, "is required")
            elif isinstance(field.default, Path):
                values[name] = self._folder / field.default
        if any(field.required and name not in values for name, field in settings.items()):
            return None
        result = section(**values)
        for problem in result.problems() if hasattr(result, "problems") else ():
            # A default that stands in for a wrong value would give problems that the file does not have.
            if not any(re.search(rf"\b{name}", problem) for name in wrong):
                self.problems.append(f"{self._path}: {prefix}{problem}")
        return result

    def _elsewhere(self, name: str) -> str:
        """A line that is added to the end of a file lands in its last table."""
        homes = []
        for table, field in settings_of(self._top).items() if self._top else ():
            kind = bare(field.type)
            if get_origin(kind) is dict:
                kind, table = get_args(kind)[1], f"{table}.NAME"
            if is_table(kind) and name in settings_of(kind):
                homes.append(f"[{table}]")
        return f" here; it belongs under {' or '.join(homes)}" if homes else ""

    def _secret_from_file(self, value: object, key: str) -> Secret:
        try:
            lines = list(filter(None, read_saved(self._checked(Path, value, key)).split("\n")))
            lines = list(filter(str.strip, lines)) or lines  # a space alone is a password that MTAs use
            if len(lines) != 1:
                raise ConfigError(f"{value} must hold the password, on one line")
        except ConfigError as error:
            self.note(key, str(error))
            raise _Noted from None
        text = lines[0]
        if unseen := unseen_in(text):
            self.findings.append(
                f"{self._path}: {key}: the password in {value} {unseen}, which counts;"
                f" remove it, or if it belongs there, give the password as {key.removesuffix('_file')}"
            )
        return Secret(text)

    def _checked(self, kind: Any, value: Any, key: str) -> Any:
        try:
            return self._value(kind, value, key)
        except (ValueError, Error) as error:
            self.note(key, str(error))
            raise _Noted from None

    def _each(self, kind: Any, values: dict[str, Any]) -> list[Any]:
        """The members that are right; the others are noted."""
        results = []
        for key, value in values.items():
            try:
                results.append(self._checked(kind, value, key))
            except _Noted:
                results.append(None)
        if None in results:
            raise _Noted
        return results

    def _value(self, annotated: Any, value: Any, key: str) -> Any:
        kind = bare(annotated)
        origin, arguments = get_origin(kind), get_args(kind)
        if kind in (str, int, float, bool):
            _expect(value, kind)
            if value != value or value in (float("inf"), float("-inf")):
                raise ValueError("must be a finite number")
            try:
                return msgspec.convert(value, annotated)
            except msgspec.ValidationError as error:
                raise ValueError(f"must be {str(error).partition('` ')[2]}") from None
        if origin is Literal:
            for choice in arguments:
                if str(choice).lower() == str(value).lower():
                    return choice
            raise ValueError(f"must be one of {', '.join(map(repr, arguments))}, not {value!r}")
        if origin is tuple:
            members = [value] if isinstance(value, str) else value
            _expect(members, list)
            return tuple(self._each(arguments[0], {f"{key}[{n}]": v for n, v in enumerate(members, 1)}))
        if origin is dict:
            _expect(value, dict)
            tables = self._each(arguments[1], {f"{key}.{name}": v for name, v in value.items()})
            return dict(zip(value, tables, strict=True))
        if is_table(kind):
            _expect(value, dict)
            if (section := self.read(kind, value, key)) is None:
                raise _Noted
            return section
        _expect(value, str)
        result = self._from_text(kind, value)
        if kind is Path:
            self.files[key] = result
        return result

    def _from_text(self, kind: Any, text: str) -> Any:
        if kind is Secret:
            return Secret(text)
        if kind is Path:
            if not text or "\0" in text:
                raise ValueError("must name a file or folder")
            return self._folder / text
        if kind == Endpoint:
            if text.lower().startswith("unix:"):
                return UnixSocket(self._from_text(Path, text[len("unix:") :]))
            return HostPort.from_text(text)
        return kind.from_text(text)
