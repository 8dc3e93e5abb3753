"""One directory as this MTA sees it: its own entry, its agreements, and the MTAs that it names."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct

from x400milter.base.errors import Unavailable
from x400milter.routing.entry import BadEntry, Directory, Entry, Missing
from x400milter.routing.names import Name, name_text

_MOST_ALIASES = 8
_PLAIN_NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,31}")


class MtaRoute(Struct, frozen=True):
    """A way to an MTA."""

    hop: str
    entry: Entry  # the MTA's, with the attributes of the agreement laid over it
    agreement: Entry | None
    source: Source


class Source:
    """A directory, and the name of this MTA's entry in it.

    `peers` are the names of the peers in the configuration. What is worked out from entries is kept until
    the directory gives different ones.
    """

    def __init__(self, directory: Directory, own_name: Name, peers: Iterable[str]) -> None:
        self.directory = directory
        self.own_name = own_name
        self._peers = {peer.lower(): peer for peer in peers}
        self._configured = frozenset(self._peers.values())
        self._agreements: tuple[list[Sequence[Entry]], dict[Name, Entry]] = ([], {})
        self._hops: tuple[dict[Name, Entry], dict[str, Name]] = ({}, {})
        self._mta_routes: dict[Name, tuple[Entry | None, MtaRoute]] = {}

    @property
    def own(self) -> Entry:
        """This MTA's own entry.

        Raises Unavailable if it is missing or wrong, so that mail waits. Section 14 would bounce all of it.
        """
        try:
            entry = self.follow(self.own_name)
            if isinstance(entry, Missing):
                raise Unavailable(f"our own entry {name_text(self.own_name)} is missing or cannot be read")
            _ = entry.mta
        except BadEntry as error:
            raise Unavailable(str(error)) from None
        return entry

    def follow(self, name: Name) -> Entry | Missing:
        """The entry, through any aliases on the way to it."""
        for _ in range(_MOST_ALIASES):
            found = self.directory.read(name)
            if isinstance(found, Entry):
                if not found.alias:
                    return found
                name = found.alias[0]
                continue
            above = self.directory.read(name[: found.matched]) if found.matched else found
            if isinstance(above, Missing) or not above.alias:
                return found
            name = above.alias[0] + name[found.matched :]
        raise BadEntry(f"the aliases at {name_text(name)} form a loop")

    def agreements(self) -> dict[Name, Entry]:
        """Our bilateral agreements, by the other MTA's name. The first table that has one wins (section
        17).
        """
        tables = [self.directory.children(table) for table in self.own.mta.tables]
        read_from, agreements = self._agreements
        if list(map(id, tables)) != list(map(id, read_from)):
            agreements = {}
            for table in tables:
                for entry in table:
                    for name in entry.names("distinguishedNameTableKey"):
                        agreements.setdefault(name, entry)
            self._agreements = (tables, agreements)
        return agreements

    def agreed_route(self, hop: str) -> MtaRoute | None:
        agreements = self.agreements()
        if self._hops[0] is not agreements:
            self._hops = (agreements, {self.hop(name): name for name in agreements})
        name = self._hops[1].get(hop)
        return None if name is None else self.mta_route(name)

    def hop(self, name: Name) -> str:
        """The name under which mail for an MTA is queued.

        An MTA whose entry is beside ours goes by its plain name. Others could share a name, so a digest is
        added.
        """
        plain = name[-1][0][1] if name else ""
        if name[:-1] == self.own_name[:-1] and _PLAIN_NAME.fullmatch(plain):
            return self.hop_called(plain)
        digest = hashlib.sha256(name_text(name).encode()).hexdigest()
        return f"{re.sub('[^a-z0-9._-]', '-', plain)[:32]}~{digest[:12]}"

    def hop_called(self, text: str) -> str:
        """A hop's name in any case, as the agent spells it."""
        return self._peers.get(text.lower(), text.lower())

    def is_configured(self, hop: str) -> bool:
        """Whether the configuration says how to reach it, and what it may do."""
        return hop in self._configured

    def mta_route(self, name: Name, copy: Entry | None = None) -> MtaRoute | None:
        """None if we may not read the MTA's entry. `copy` stands for the entry. Raises BadEntry."""
        found = copy or self.follow(name)
        entry = found if isinstance(found, Entry) else None
        name = entry.name if entry else name
        agreement = self.agreements().get(name)
        made_from, mta_route = self._mta_routes.get(name, (None, None))
        same = made_from is entry or (made_from and entry and made_from.attributes == entry.attributes)
        if mta_route and same and mta_route.agreement is agreement:
            return mta_route
        if isinstance(found, Missing) and not agreement:
            if found.may_be_hidden:
                return None
            raise BadEntry(f"the MTA {name_text(name)} has no entry")
        if entry and not (copy or entry.is_a("mTA", "mTAApplicationProcess")):
            raise BadEntry(f"{entry} is not an MTA")
        whole = entry or Entry(name, {})
        if agreement:
            whole = Entry(whole.spelt, whole.attributes | agreement.attributes)
        mta_route = MtaRoute(self.hop(name), whole, agreement, self)
        self._mta_routes[name] = (entry, mta_route)
        return mta_route

    def longest(self, root: Name, path: Name, *, whole: bool = False) -> Iterator[tuple[int, Entry]]:
        """The entry that matches most of the path, and then each above it, with their depths (section 14).

        Below an alias the entries are its target's. Above it they are this tree's again.
        An entry that we may not read is passed over; with `whole`, it raises Unavailable.
        """
        return self._climb(root, path, 0, 0, whole)

    def _climb(
        self, top: Name, path: Name, floor: int, aliases: int, whole: bool
    ) -> Iterator[tuple[int, Entry]]:
        """`top` is the name at the depth `floor`."""
        depth = len(path)
        while depth >= floor and (name := top + path[floor:depth]):
            found = self.directory.read(name)
            if isinstance(found, Missing):
                if whole and found.forbidden:
                    raise Unavailable(f"the directory does not let us read {name_text(name)}")
                if depth == floor and aliases:
                    raise BadEntry(f"an alias points to {name_text(top)}, which has no entry")
                if depth == floor and not found.forbidden:
                    raise Unavailable(f"the directory has no tree {name_text(top)}")
                depth = min(depth - 1, max(floor + found.matched - len(top), floor))
                continue
            if not found.alias:
                yield depth, found
            elif aliases == _MOST_ALIASES:
                raise BadEntry(f"the aliases at {found} form a loop")
            else:
                yield from self._climb(found.alias[0], path, depth, aliases + 1, whole)
            depth -= 1
