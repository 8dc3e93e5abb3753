"""Turns the route file and the peers' `routes` into the entries of RFC 1801."""

import contextlib
from collections.abc import Iterator

from msgspec.structs import replace

from x400milter.base.errors import ConfigError, DecodeError, Error
from x400milter.config.reader import suggestion
from x400milter.config.root import Config
from x400milter.directory.routes.entries import Record, Records, below, mta_name, put
from x400milter.directory.routes.prefixes import prefix_path
from x400milter.directory.routes.route_file import (
    LimitsTable,
    MTATable,
    NameTable,
    NodeTable,
    RouteFile,
    read_route_file,
)
from x400milter.osi.address import PresentationAddress
from x400milter.routing import values
from x400milter.routing.entry import Entry
from x400milter.routing.names import Name, address_path, folded, name_text, parse_name

_LOCAL_TREE = "local"  # where the peers' routes go
_SMTP = "1.3.6.1.4.1.453.5.2"  # Appendix C
_NO_TABLE = NodeTable()
_USER_LIMITS = ("mhs-deliverable-content-length", "mhs-deliverable-content-types", "mhs-deliverable-eits")
_SUBTREE_LIMITS = (
    "subtreeDeliverableContentLength",
    "subtreeDeliverableContentTypes",
    "subtreeDeliverableEITs",
)


def own_common_name(config: Config) -> str:
    """The name of this gateway's entry. It differs from the MTA's name if a peer has that name too."""
    name = config.gateway.mta_name
    return f"{name} (this gateway)" if name.lower() in map(str.lower, config.peer) else name


def _put_limits(record: Record, table: LimitsTable, attributes: tuple[str, ...]) -> None:
    for attribute, limit in zip(attributes, ([table.max_size], table.content_types, table.eits), strict=True):
        put(record, attribute, limit)


class LocalRecords(Records):
    """The entries that the configuration describes. Raises ConfigError with every problem of the route
    file.
    """

    def __init__(self, config: Config, base: Name, own: Name | None = None, copy_mtas: bool = False) -> None:
        super().__init__(base)
        self._config, self._copy_mtas = config, copy_mtas
        self._file, self._problems = (
            read_route_file(config.routing.file) if config.routing.file else (RouteFile(), [])
        )
        self.own = own or mta_name(base, own_common_name(config))
        self._mtas = {name.lower(): below(self.own[:-1], name) for name in (*config.peer, *self._file.mta)}
        self._mtas[own_common_name(config).lower()] = self.own
        self._pointers: list[tuple[str, str, Name]] = []
        self._key = ""
        self._attributes: dict[int, Record] = {}  # by the id of a node's table, which nodes may share
        self._aliases: set[Name] = set()
        self._restricted: set[Name] = set()  # the nodes with limits for their subtrees
        # A table that is wrong is missing as a whole, and everything that names it would seem wrong too.
        if not self._problems:
            self._add_all()
        if self._problems:
            raise ConfigError(*self._problems)

    @contextlib.contextmanager
    def _noting(self, key: str) -> Iterator[None]:
        self._key = key
        try:
            yield
        except Error as error:
            self._note(error)

    def _note(self, error: Error) -> None:
        self._problems.append(f"{self._config.routing.file}: {self._key}: {error}")

    def _add_all(self) -> None:
        file = self._file
        put(self.at(self.own, "mTA"), "mTAName", [self._config.gateway.mta_name])
        self._add_peers()
        for name, mta in file.mta.items():
            with self._noting(f"mta.{name}"):
                self._add_mta(name, mta)
        self._add_trees()
        for name, target in file.target.items():
            with self._noting(f"target.{name}"):
                self._add_node(below(self.base, "Targets", name), target)
        for name, person in file.name.items():
            with self._noting(f'name."{name}"'):
                self._add_name(parse_name(name), person)
        for key, text, pointer in self._pointers:
            with self._noting(key):
                if self.find(pointer) is None:
                    raise DecodeError(f"there is no {text}{suggestion(text, list(file.target))}")
        self._spread_limits()

    def _add_peers(self) -> None:
        for name, peer in self._config.peer.items():
            record = self.at(self.mta(name), "mTA")
            put(record, "mTAName", [peer.mta_name or name])
            if not peer.over_pmul:
                put(record, "x400milterAddress", [peer.address and str(peer.address)])
                put(record, "supportedApplicationContext", [values.CONTEXTS[peer.mode]])

    def _add_trees(self) -> None:
        file = self._file
        named = (_LOCAL_TREE, *file.tree)
        order = dict.fromkeys(file.trees or named)
        if _LOCAL_TREE not in order:
            order = {_LOCAL_TREE: None} | order
        for tree in order.keys() - named:
            with self._noting("trees"):
                raise DecodeError(f"there is no tree {tree}{suggestion(tree, list(named))}")
        for tree in named:
            self.at(self._root(tree), "routingTreeRoot")
        put(self.at(self.own), "routingTreeList", [[name_text(self._root(tree)) for tree in order]])
        for tree, nodes in file.tree.items():
            self._add_tree(tree, nodes)
        for name, peer in self._config.peer.items():
            for route in peer.route_prefixes:
                record = self.at(self._root(_LOCAL_TREE) + address_path(route))
                put(record, "objectClass", ["routingInformation"])
                put(record, "mTAInfo", self._infos({name: peer.weight}))
        for key, draft in self.drafts.items() if self._aliases else ():
            if key[:-1] in self._aliases:
                with self._noting("tree"):
                    raise DecodeError(f"{name_text(draft.name[len(self.base) :])} lies below an alias")

    def _add_tree(self, tree: str, nodes: dict[str, NodeTable]) -> None:
        root = self._root(tree)
        seen: dict[Name, str] = {}
        for prefix, node in nodes.items():
            self._key = f'tree.{tree}."{prefix}"'
            try:  # `_noting` would cost a large file too much
                path = prefix_path(prefix)
                if (other := seen.setdefault(folded(path), prefix)) != prefix:
                    raise DecodeError(f"is the same node as {other}")
                self._add_node(root + path, node)
            except Error as error:
                self._note(error)

    def _root(self, tree: str) -> Name:
        return below(self.base, "Trees", tree)

    def mta(self, name: str) -> Name:
        if name.lower() not in self._mtas:
            raise DecodeError(f"there is no peer or MTA {name}{suggestion(name, list(self._mtas))}")
        return self._mtas[name.lower()]

    def _infos(self, weights: dict[str, int]) -> Iterator[values.MTAInfo]:
        for name, weight in weights.items():
            record = self.at(self.mta(name))
            copy = {key: tuple(texts) for key, texts in record.items()} if self._copy_mtas else None
            yield values.MTAInfo(name_text(self.mta(name)), weight, copy)

    def _pointer(self, text: str) -> str:
        """A target's name, or TREE:PREFIX."""
        tree, colon, prefix = text.partition(":")
        name = self._root(tree) + prefix_path(prefix) if colon else below(self.base, "Targets", text)
        self._pointers.append((self._key, text, name))
        return name_text(name)

    def _add_node(self, name: Name, node: NodeTable) -> None:
        if node.alias:
            if replace(node, alias="") != _NO_TABLE or self.at(name)["objectClass"] == ["routingTreeRoot"]:
                raise DecodeError("an alias has no other settings, and is not the root of a tree")
            record = self.at(name, "alias")
            put(record, "objectClass", ["extensibleObject"])
            put(record, "aliasedObjectName", [self._pointer(node.alias)])
            self._aliases.add(folded(name))
            return
        if (attributes := self._attributes.get(id(node))) is None:
            attributes = self._attributes[id(node)] = self._node_attributes(name, node)
        draft = self.add(name, attributes)
        if not attributes.keys().isdisjoint(_SUBTREE_LIMITS):
            self._restricted.add(folded(name))
        if node.suggest:
            record = draft.record()
            # Somebody who is refused is looked for among their neighbours.
            put(record, "badAddressSearchPoint", [name_text(name[:-1] if node.non_delivery else name)])
            put(record, "badAddressSearchAttributes", ["mHSSurname", "mHSCommonName"])

    def _node_attributes(self, name: Name, node: NodeTable) -> Record:
        record: Record = {}
        put(record, "objectClass", ["routedUA" if node.is_user else "routingInformation"])
        put(record, "mTAInfo", self._infos(node.mtas))
        put(record, "supportingMTA", self._infos(node.supporting_mtas))
        put(record, "accessMD", map(self._pointer, node.access))
        put(record, "routingFilter", (replace(one, node=self._pointer(one.node)) for one in node.filters))
        put(record, "routingFailureAction", [node.on_failure])
        put(record, "subtreeInformation", ["all-children-present" if node.all_children_present else None])
        put(record, "nonDeliveryInfo", [node.non_delivery])
        put(record, "redirect", [node.redirects or None])
        if node.extensions and not node.is_user:
            raise DecodeError("extensions: only a user or an MTA has them")
        put(record, "supportedExtensions", node.extensions)
        _put_limits(record, node, _USER_LIMITS if node.is_user else _SUBTREE_LIMITS)
        _ = Entry(name[-1:], record).node
        return record

    def _spread_limits(self) -> None:
        """Copies a subtree's limits to each entry below it, so that one read shows them (RFC 1801 18.4)."""
        for key, draft in self.drafts.items() if self._restricted else ():
            if key not in self._restricted and key[:-1] not in self._restricted:
                continue
            self._restricted.add(key)
            record, parent = draft.record(), self.find(key[:-1]) or {}
            for attribute in _SUBTREE_LIMITS if "aliasedObjectName" not in record else ():
                if attribute in parent:
                    record.setdefault(attribute, parent[attribute])
                if attribute in record:
                    put(record, "objectClass", ["restrictedSubtree"])

    def _add_mta(self, name: str, mta: MTATable) -> None:
        is_own = self.mta(name) == self.own
        if name.lower() in map(str.lower, self._config.peer) and (
            mta.address or mta.protocols or mta.requires
        ):
            raise DecodeError(
                f"[peer.{name}] says how to reach it, so it has no address, protocols or requires"
            )
        if not is_own and (mta.access_units or mta.local_access_units):
            raise DecodeError("access units belong to this gateway's own table")
        record = self.at(self.mta(name), "mTA")
        put(record, "objectClass", ["mTAApplicationProcess"])
        record.setdefault("mTAName", [name])
        if mta.address and "internet" in (mta.communities or ("internet",)):
            PresentationAddress.from_text(mta.address)
        put(record, "x400milterAddress", [mta.address or None])
        put(record, "supportedApplicationContext", (values.CONTEXTS.get(one, _SMTP) for one in mta.protocols))
        for community in mta.communities:
            if community not in values.COMMUNITIES and not community.replace(".", "").isdigit():
                raise DecodeError(f"communities: {community} is not one of {', '.join(values.COMMUNITIES)}")
            put(record, "transportCommunity", [values.COMMUNITIES.get(community, community)])
        put(record, "responderAuthenticationRequirements", mta.requires)
        put(record, "mTAWillRoute", mta.will_route)
        put(record, "localAccessUnit", mta.local_access_units)
        put(record, "accessUnitsUsed", (replace(u, mta=name_text(self.mta(u.mta))) for u in mta.access_units))
        put(record, "supportedMTSExtensions", mta.extensions)
        _put_limits(record, mta, _USER_LIMITS)
        _ = Entry(self.mta(name)[-1:], record).mta

    def _add_name(self, name: Name, table: NameTable) -> None:
        if not name or sum(map(bool, (table.addresses, table.occupants, table.members))) != 1:
            raise DecodeError("needs a name, and one of addresses, occupants and members")
        if self.find(name) is not None and "mhs-or-addresses" in self.at(name):
            raise DecodeError("is given twice")
        kind = "groupOfNames" if table.members else "organizationalRole" if table.occupants else ""
        record = self.at(name, kind)
        put(record, "objectClass", ["mhs-user" if table.addresses else None])
        put(record, "mhs-or-addresses", (str(values.address_of(text)) for text in table.addresses))
        put(record, "roleOccupant", (name_text(parse_name(text)) for text in table.occupants))
        put(record, "member", (name_text(parse_name(text)) for text in table.members))
