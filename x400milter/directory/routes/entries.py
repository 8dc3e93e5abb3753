"""Directory entries while they are being built, whether for the directory in memory or for an LDIF file."""

from collections.abc import Iterable, Iterator

import msgspec

from x400milter.routing.entry import Entry
from x400milter.routing.names import KINDS, Name, folded, rdn

Record = dict[str, list[str]]


def below(name: Name, *common_names: str) -> Name:
    return name + tuple(rdn("CN", common_name) for common_name in common_names)


def mta_name(base: Name, name: str) -> Name:
    return below(base, "MTAs", name)


def text_of(value: object) -> str:
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def put(record: Record, attribute: str, values: Iterable[object]) -> None:
    """Add the values that are not None, and not there yet."""
    for value in values:
        if value is not None and (text := text_of(value)) not in record.setdefault(attribute, []):
            record[attribute].append(text)


class Records:
    """A subtree. Parents come before their children, and are made where they are missing."""

    def __init__(self, base: Name) -> None:
        self.base = base
        self._base_key = folded(base)
        self._records: dict[Name, tuple[Name, Record]] = {}

    def __iter__(self) -> Iterator[tuple[Name, Record]]:
        return iter(self._records.values())

    def holds(self, name: Name) -> bool:
        return len(name) > len(self.base) and folded(name[: len(self.base)]) == self._base_key

    def find(self, name: Name) -> Record | None:
        found = self._records.get(folded(name))
        return found[1] if found else None

    def at(self, name: Name, structural: str = "") -> Record:
        """The record of that name. Its class follows from its naming attribute, unless one is given."""
        key = folded(name)
        if key not in self._records:
            if len(name) > 1 and key[:-1] != self._base_key and key[:-1] not in self._records:
                self.at(name[:-1])
            record: Record = {
                "objectClass": [KINDS[word].object_class for word, _ in name[-1][:1] if word in KINDS]
            }
            for word, value in name[-1]:
                record[KINDS[word].attribute if word in KINDS else word] = [value or " "]
            self._records[key] = (name, record)
        record = self._records[key][1]
        if structural:
            record["objectClass"][:1] = [structural]
        return record

    def entries(self) -> Iterator[Entry]:
        return (Entry(name, record) for name, record in self)
