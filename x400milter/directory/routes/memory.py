"""The embedded directory. A read costs one hash probe for each part of the name, at most."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby

from x400milter.directory.routes.entries import Draft
from x400milter.routing.entry import Entry, Missing
from x400milter.routing.names import Name

_SOUNDS = str.maketrans("bfpvcgjkqsxzdtlmnraeiouy", "111122222222334556000000", "hw")
_WORD = re.compile(r"[^\W\d_]+")


def _sounds(text: str) -> set[str]:
    """The Soundex code of each word."""
    codes = set()
    for word in _WORD.findall(text.lower()):
        digits = [
            digit for digit, _ in groupby((word[0].translate(_SOUNDS) or "0") + word[1:].translate(_SOUNDS))
        ]
        codes.add(word[0] + "".join(digits[1:]).replace("0", "")[:3])
    return codes


class MemoryDirectory:
    def __init__(self, drafts: Mapping[Name, Draft]) -> None:
        self._drafts = drafts
        self._below: defaultdict[Name, list[Name]] = defaultdict(list)
        for name in drafts:
            self._below[name[:-1]].append(name)
        # Made when first read, and kept, since a Source goes by their identity.
        self._entries: dict[Name, Entry] = {}
        self._children: dict[Name, list[Entry]] = {}
        self._by_sound: dict[tuple[Name, str], dict[str, list[Entry]]] = {}

    def _entry(self, name: Name) -> Entry:
        return self._entries.get(name) or self._entries.setdefault(name, self._drafts[name].entry())

    def read(self, name: Name) -> Entry | Missing:
        if name in self._drafts:
            return self._entry(name)
        matched = len(name) - 1
        while matched > 0 and name[:matched] not in self._drafts:
            matched -= 1
        return Missing(max(matched, 0))

    def children(self, name: Name) -> Sequence[Entry]:
        if name in self._below and name not in self._children:
            self._children.setdefault(name, list(map(self._entry, self._below[name])))
        return self._children.get(name, ())

    def similar(self, name: Name, attributes: Sequence[str], text: str) -> Sequence[Entry]:
        indexes = [self._index(name, attribute) for attribute in attributes]
        found = (entry for index in indexes for sound in _sounds(text) for entry in index.get(sound, ()))
        return list(dict.fromkeys(found))

    def _index(self, name: Name, attribute: str) -> dict[str, list[Entry]]:
        if (index := self._by_sound.get((name, attribute))) is None:
            index = {}
            for entry in self.children(name):
                for sound in _sounds(" ".join(entry.texts(attribute))):
                    index.setdefault(sound, []).append(entry)
            self._by_sound[name, attribute] = index
        return index
