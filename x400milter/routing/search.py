"""The walk through the routing trees for one recipient (RFC 1801 sections 10, 11 and 25).

The trees are tried in the order in which our own entry lists them. In each, the search starts at the node
that matches most of the address, and climbs towards the root until a node decides. A node that gives no
route says what comes next: the level above, the next tree, or nothing.
"""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.memo import Memo
from x400milter.routing import choice, recipients, units, values
from x400milter.routing.entry import BadEntry, Entry, Missing
from x400milter.routing.expression import expression
from x400milter.routing.names import LEVELS, Name, address_path, folded, key_of, name_text, path_in, rdn
from x400milter.routing.query import Decision, Local, NoRoute, Relay, RoutingQuery
from x400milter.routing.source import MtaRoute, Source
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import Criticality, ORName

_MOST_POINTERS = 32  # filters and access MDs followed for one recipient
_NOBODY = ORAddress()
_STATUS = {Diagnostic.UNRECOGNISED_OR_NAME: "5.1.1", Diagnostic.AMBIGUOUS_OR_NAME: "5.1.4"}

_WHAT_FOLLOWS: dict[values.FailureAction, str] = {
    "next-level": "the level above is tried",
    "next-tree-only": "the next tree is tried",
    "next-tree-first": "the next tree is tried, and then the level above",
    "stop": "the search ends",
}

_Nodes = Iterator[tuple[int, Entry]]

# A recipient from mail is routed at RCPT, and again with its message.
_folded_paths = Memo[ORAddress, Name](
    lambda address: folded(address_path(address)), lambda address, _: len(str(address))
)


class Search:
    """Routes one recipient: make it, and call `run`.

    `home` is the path of the gateway's own address. If `notes` is given, a line is added to it for each
    step.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        home: Name,
        recipient: ORName,
        query: RoutingQuery,
        notes: list[str] | None = None,
    ) -> None:
        self._sources, self._recipient, self._query, self._notes = sources, recipient, query, notes
        self._address = recipient.address
        self._path = self._normal_path = _folded_paths[self._address]
        # For an address under the gateway's own, nodes above that are not used: they would send it away.
        self._shallowest = len(home) if self._path[: len(home)] == home else 0
        self._matched = 0
        self._pointers = 0
        self._objection: Failure | None = None
        self.undecided = False  # a redirect depends on what is not known yet

    def run(self) -> Decision:
        """Raises Unavailable."""
        try:
            if self._recipient.directory_name and self._address == _NOBODY:
                return recipients.by_directory_name(
                    self._sources, self._recipient.directory_name, self._query
                )
            unit = units.unit_for(self._address)
            if unit is None:
                return self._trees() or NoRoute(self._objection)
            if units.is_in_trees(self._address, unit):
                return self._trees() or self._access_unit(unit) or NoRoute(self._objection)
            return self._access_unit(unit) or self._trees() or NoRoute(self._objection)
        except BadEntry as error:
            return Failure(
                "5.3.5", f"error in the directory: {error}", Reason.DIRECTORY_OPERATION_UNSUCCESSFUL
            )

    def _say(self, indent: int, *words: object) -> None:
        if self._notes is not None:
            texts = (name_text(word) if isinstance(word, tuple) else str(word) for word in words)
            self._notes.append("  " * indent + " ".join(texts))

    def _trees(self) -> Decision | None:
        postponed: list[tuple[Source, Name, _Nodes]] = []
        for source in self._sources:
            for root in source.own.mta.trees:
                self._say(0, "tree", _title(root))
                nodes = source.longest(root, self._path)
                self._matched = -1
                outcome = self._climb(source, nodes)
                if not isinstance(outcome, str):
                    return outcome
                if outcome == "next-tree-first":
                    postponed.append((source, root, nodes))
        for source, root, nodes in reversed(postponed):
            self._say(0, "back in the tree", _title(root))
            self._matched = len(self._path)
            while (outcome := self._climb(source, nodes)) == "next-tree-first":
                pass  # the later trees have had their turn
            if not isinstance(outcome, str):
                return outcome
        return None

    def _climb(self, source: Source, nodes: _Nodes) -> Decision | values.FailureAction:
        for depth, entry in nodes:
            self._say(1, "node", entry)
            if depth < self._shallowest:
                self._say(2, "is not used, since addresses under the gateway's own are not sent away")
                break
            if longest := self._matched < 0:
                self._matched = depth
                self._normal_path = (path_in(entry.name) or self._path[:depth]) + self._path[depth:]
            outcome = self._examine(source, entry, depth, longest)
            if not isinstance(outcome, str):
                return outcome
            self._say(2, f"has no route, so {_WHAT_FOLLOWS[outcome]} ({outcome})")
            if outcome == "stop":
                text = f"routing stops at {entry}"
                stopped = Failure("5.1.2", text, diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)
                return NoRoute(self._objection or stopped)
            if outcome != "next-level":
                return outcome
        return "next-tree-only"

    def _examine(
        self, source: Source, entry: Entry, depth: int, longest: bool, pointed_to: bool = False
    ) -> Decision | values.FailureAction:
        node, rest = entry.node, self._path[depth:]
        if node.filters and (filters := [one for one in node.filters if _matches(one, rest)]):
            best = min(filters, key=lambda one: (one.weight, self._query.lot(one.node)))
            self._say(2, "the filter on", best.attribute, best.regex or "(any value)", "matches")
            return self._pointer(source, key_of(best.node), depth)
        # Attributes beyond a person's name do not make it another user's. A name below an organization does.
        is_user = node.is_user and (not rest or (depth > 0 and self._path[depth - 1][0][0] not in LEVELS))
        if longest and rest and node.complete and not (is_user or pointed_to):
            self._say(2, "has all its children, and none is", rest[:1])
            text = f"there is no such address as {self._address}"
            failure = Failure("5.1.1", text, diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)
            return recipients.with_suggestions(failure, source, entry, self._address)
        if is_user and (redirection := self._redirect(node.redirects)):
            return redirection
        if node.non_delivery:
            return self._refuse(source, entry, node.non_delivery)
        for limits in (node.user_limits, node.subtree_limits) if is_user else (node.subtree_limits,):
            if excess := self._query.beyond(limits, Criticality.DELIVERY):
                return replace(excess, text=f"{self._address}: {excess.text}")
        if is_user and any(key_of(info.name) == source.own.name for info in node.supporting):
            self._say(2, "is a user of this MTA")
            return Local()
        if is_user and isinstance(decision := self._choose(source, node.supporting), Relay):
            return Relay(decision.mta_routes, for_user=True)
        if node.mtas and (decision := self._choose(source, node.mtas)):
            return decision
        outcome: Decision | values.FailureAction = node.on_failure
        for name in node.access:
            if not isinstance(outcome := self._pointer(source, name, depth, node.on_failure), str):
                break
        return outcome

    def _pointer(
        self, source: Source, name: Name, depth: int, if_forbidden: values.FailureAction | None = None
    ) -> Decision | values.FailureAction:
        """Go on with the entry that a filter or an access MD names (sections 10.3 and 10.4)."""
        self._say(2, "go to", name)
        self._pointers += 1
        if self._pointers > _MOST_POINTERS:
            raise BadEntry(f"the filters or access MDs at {name_text(name)} form a loop")
        entry = source.follow(name)
        if isinstance(entry, Missing):
            if entry.may_be_hidden and if_forbidden:
                return if_forbidden
            raise BadEntry(f"{name_text(name)} has no entry that we may read")
        if not entry.is_a("routingInformation", "routedUA", "routingTreeRoot"):
            raise BadEntry(f"{entry} holds no routing information")
        return self._examine(source, entry, depth, longest=False, pointed_to=True)

    def _redirect(self, redirects: tuple[values.Redirect, ...]) -> Decision | None:
        for redirect in redirects:
            if not recipients.applies(redirect, self._query):
                self.undecided |= self._query.size is None
                self._say(2, "the filter of the redirect to", redirect.address or redirect.name, "is not met")
            elif self._query.may_redirect:
                return recipients.redirected(self._sources, redirect, self._address, self._query)
            else:
                text = f"{self._address} is redirected, which the originator has prohibited"
                self._objection = Failure(
                    "5.7.1", text, diagnostic=Diagnostic.RECIPIENT_REASSIGNMENT_PROHIBITED
                )
        return None

    def _refuse(self, source: Source, entry: Entry, info: values.NonDelivery) -> Failure:
        self._say(2, "forces non-delivery")
        status = next((status for code, status in _STATUS.items() if code == info.diagnostic), None)
        text = info.text or f"{self._address} takes no mail"
        failure = Failure(status or "5.2.1", text, info.reason, info.diagnostic)
        return recipients.with_suggestions(failure, source, entry, self._address) if status else failure

    def _access_unit(self, kind: values.UnitType) -> Decision | None:
        for source in self._sources:
            if kind in source.own.mta.local_units:
                self._say(0, "this MTA has an access unit for", kind)
                return Local()
            used = [unit for unit in source.own.mta.units if unit.type == kind]
            # One with a filter is preferred to one that takes everything.
            infos = [values.MTAInfo(u.mta, int(not u.filter)) for u in used if units.serves(u, self._address)]
            if infos:
                self._say(0, "access units for", kind)
                if decision := self._choose(source, infos):
                    return decision
        return None

    def _choose(self, source: Source, infos: Sequence[values.MTAInfo]) -> Relay | Local | None:
        """Section 10.2: the lowest weight first, and equals in an order that the seed picks."""
        own = source.own
        if ours := [info.weight for info in infos if key_of(info.name) == own.name]:
            infos = [info for info in infos if info.weight < min(ours)]
            self._say(2, "lists this MTA with weight", min(ours))
            if not infos:
                return Local()
        if infos and self._query.relayed and not self._will_route(source, own):
            self._turn_down("every MTA", choice.not_allowed("our own mTAWillRoute does not cover it"))
            return None
        mta_routes: dict[str, MtaRoute] = {}
        if len(infos) > 1:
            infos = sorted(infos, key=lambda one: (one.weight, self._query.lot(one.name)))
        for info in infos:
            for mta_route in self._mta_routes(source, info):
                if objection := choice.unreachable(mta_route) or self._restriction(mta_route):
                    self._turn_down(f"the MTA {mta_route.hop}", objection)
                else:
                    self._say(2, "the MTA", mta_route.hop, "is accepted, with weight", info.weight)
                    mta_routes.setdefault(mta_route.hop, mta_route)
        return Relay(tuple(mta_routes.values())) if mta_routes else None

    def _mta_routes(self, source: Source, info: values.MTAInfo) -> Iterator[MtaRoute]:
        name = key_of(info.name)
        ways = [(name, info.attributes)]
        if info.entities:
            shared = info.attributes or {}
            ways = [
                (name + folded((rdn("CN", one.qualifier),)), one.attributes and shared | one.attributes)
                for one in sorted(info.entities, key=lambda one: one.weight)
            ]
        for way, attributes in ways:
            if mta_route := source.mta_route(way, Entry(way, attributes) if attributes else None):
                choice.check_agreement(mta_route)
                yield mta_route
            else:
                self._turn_down(f"the MTA {name_text(way)}", choice.not_allowed("we may not read its entry"))

    def _restriction(self, mta_route: MtaRoute) -> Failure | None:
        if not self._will_route(mta_route.source, mta_route.entry):
            return choice.not_allowed("its mTAWillRoute does not cover this originator and recipient")
        return self._query.beyond(mta_route.entry.mta.limits, Criticality.TRANSFER)

    def _will_route(self, source: Source, entry: Entry) -> bool:
        if self._query.is_report or not entry.mta.policies:
            return True
        return choice.will_route(entry.mta, lambda: self._originator(source), self._normal_path)

    def _originator(self, source: Source) -> Name | None:
        """Its path with aliases resolved (section 21.1)."""
        if self._query.originator is None:
            return None
        path = _folded_paths[self._query.originator]
        for root in source.own.mta.trees:
            for depth, entry in source.longest(root, path):
                if (normal := path_in(entry.name)) and normal != path[:depth]:
                    return normal + path[depth:]
                break
        return path

    def _turn_down(self, what: str, why: Failure) -> None:
        self._say(2, what, "is turned down:", why.text)
        text = f"no route to {self._address}: {what} is turned down: {why.text}"
        self._objection = self._objection or replace(why, text=text)


def _title(root: Name) -> str:
    return root[-1][0][1] if root else "of the open community"


def _matches(wanted: values.Filter, rest: Name) -> bool:
    """Whether a filter holds for the part of the address that the node did not match."""
    word = wanted.keyword
    for part in map(dict, rest):
        if wanted.dda_key is not None and part.get("MHS-DDA-Type") != wanted.dda_key.lower():
            continue
        if word in part and expression(wanted.regex or "").search(part[word]):
            return True
    return False
