"""Reads CSV as a spreadsheet saves it.

The header is the first row that names every wanted column, by one of the usual separators. So a title may
stand above it, and other columns beside them, in any order.
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence

from x400milter.base.errors import ConfigError
from x400milter.base.text import decode_saved, printable

Columns = Mapping[str, Sequence[str]]  # the names that each wanted column may have, the preferred one first

_SEPARATORS = ";,\t|"
_LAST_HEADER_LINE = 50
_NO_PART_OF_A_NAME = re.compile(r"[\W_]+")


def read_rows(data: bytes, file: str, columns: Columns) -> Iterator[tuple[int, dict[str, str]]]:
    """The number of each row's line, and its cells by column. Raises ConfigError."""
    lines = io.StringIO(_text(data, file)).readlines()
    header_line, separator, places = _find_header(lines, file, columns)
    header = _cells(lines[header_line - 1], separator)
    reader = csv.reader(lines[header_line:], delimiter=separator, skipinitialspace=True, strict=True)
    line = header_line + 1
    try:
        for row in reader:
            cells = [_tidy(cell) for cell in row]
            if any(cells) and cells != header and not cells[0].startswith("#"):
                yield line, {name: cells[at] if at < len(cells) else "" for name, at in places.items()}
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise ConfigError(f"{file}:{line}: this is not CSV; look at its quotes ({error})") from None


def _text(data: bytes, file: str) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ConfigError(f"{file}: this is a workbook; save it as CSV")
    try:
        return decode_saved(data, file)
    except ConfigError:
        if b"\0" in data:
            raise
        # Every value that counts is ASCII, so it does not matter which code page the titles are in.
        return decode_saved(data.decode("cp1252", "replace").encode(), file)


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("\u200b", "").split())


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [_tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def _folded(name: str) -> str:
    return _NO_PART_OF_A_NAME.sub("", name).casefold()


def _find_header(lines: list[str], file: str, columns: Columns) -> tuple[int, str, dict[str, int]]:
    best: dict[str, int] = {}
    for number, line in enumerate(lines[:_LAST_HEADER_LINE], 1):
        for separator in _SEPARATORS:
            cells = [_folded(cell) for cell in _cells(line, separator)]
            places = {}
            for column, names in columns.items():
                if found := next((name for name in map(_folded, names) if name and name in cells), None):
                    places[column] = cells.index(found)
            if len(places) == len(columns):
                for column, at in places.items():
                    if cells.count(cells[at]) > 1:
                        raise ConfigError(f"{file}:{number}: two columns are named {columns[column][0]}")
                return number, separator, places
            best = max(best, places, key=len)
    missing = [column for column in columns if column not in best]
    raise ConfigError(
        printable(
            f"{file}: no header row has the column {', '.join(columns[one][0] for one in missing)};"
            f" if it has another name, set {', '.join(f'amhs.columns.{one}' for one in missing)}"
        )
    )
