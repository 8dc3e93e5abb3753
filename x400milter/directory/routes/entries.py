"""Directory entries while they are being built, whether for the directory in memory or for an LDIF file."""

from collections.abc import Iterable, Iterator

import msgspec
from msgspec import Struct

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


class Draft(Struct, gc=False):  # there may be very many, and none is in a cycle
    """A record that is built when it is first needed. Of a large route file, most never are."""

    name: Name
    shared: Record  # what it has besides its name; other drafts have the same object
    built: Record | None = None

    def _build(self) -> Record:
        last = self.name[-1]
        record: Record = {"objectClass": [KINDS[word].object_class for word, _ in last[:1] if word in KINDS]}
        for word, value in last:
            record[KINDS[word].attribute if word in KINDS else word] = [value or " "]
        for attribute, texts in self.shared.items():
            record[attribute] = record.get(attribute, []) + texts
        return record

    def record(self) -> Record:
        """Changes to it are kept."""
        self.built = self.built or self._build()
        return self.built

    def entry(self) -> Entry:
        return Entry(self.name, self.built or self._build())


class Records:
    """A subtree. Parents come before their children, and are made where they are missing."""

    def __init__(self, base: Name) -> None:
        self.base = base
        self._base_key = folded(base)
        self.drafts: dict[Name, Draft] = {}  # by their folded names

    def __iter__(self) -> Iterator[tuple[Name, Record]]:
        return ((draft.name, draft.record()) for draft in self.drafts.values())

    def holds(self, name: Name) -> bool:
        return len(name) > len(self.base) and folded(name[: len(self.base)]) == self._base_key

    def find(self, name: Name) -> Record | None:
        draft = self.drafts.get(folded(name))
        return draft.record() if draft else None

    def add(self, name: Name, attributes: Record) -> Draft:
        """Gives attributes to the record of that name. They are not copied, so they must not change."""
        key = folded(name)
        if draft := self.drafts.get(key):
            for attribute, texts in attributes.items():
                put(draft.record(), attribute, texts)
            return draft
        if len(name) > 1 and (parent := key[:-1]) not in self.drafts and parent != self._base_key:
            self.add(name[:-1], {})
        draft = self.drafts[key] = Draft(name, attributes)
        return draft

    def at(self, name: Name, structural: str = "") -> Record:
        """The record of that name. Its class follows from its naming attribute, unless one is given."""
        record = self.add(name, {}).record()
        if structural:
            record["objectClass"][:1] = [structural]
        return record
