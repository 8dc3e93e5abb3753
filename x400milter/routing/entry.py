"""Directory entries, what routing reads in them, and what a directory must offer."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Protocol

import msgspec
from msgspec import Struct

from x400milter.base.errors import DecodeError, Error
from x400milter.osi.address import PresentationAddress
from x400milter.routing import values
from x400milter.routing.expression import expression
from x400milter.routing.names import KINDS, Name, folded, key_of, name_text


class BadEntry(DecodeError):
    """An error of the directory's administrator: a permanent reject (RFC 1801 section 14)."""


class ContentLimits(Struct, frozen=True):
    """What a user, a subtree or an MTA can take. Whatever is empty is not restricted."""

    length: int | None = None
    content_types: frozenset[str] = frozenset()
    eits: frozenset[str] = frozenset()
    extensions: frozenset[str] = frozenset()


NO_LIMITS = ContentLimits()


class TreeNode(Struct, frozen=True, kw_only=True):
    """A node of a routing tree: routingInformation, routedUA and restrictedSubtree (figures 3, 5 and 10)."""

    is_user: bool
    complete: bool
    on_failure: values.FailureAction
    filters: tuple[values.Filter, ...]
    mtas: tuple[values.MTAInfo, ...]
    supporting: tuple[values.MTAInfo, ...]
    access: tuple[Name, ...]
    redirects: tuple[values.Redirect, ...]
    non_delivery: values.NonDelivery | None
    user_limits: ContentLimits
    subtree_limits: ContentLimits


_NAMING = frozenset(kind.attribute.lower() for kind in KINDS.values())
_MOST_NODES = 1024
_nodes: dict[object, TreeNode] = {}


class MTA(Struct, frozen=True, kw_only=True):
    """mTA and mTAApplicationProcess (figure 6)."""

    address: PresentationAddress | None
    unreachable: str  # why its address is of no use to us
    contexts: tuple[str, ...]
    communities: tuple[str, ...]
    limits: ContentLimits
    policies: tuple[values.Policy, ...]
    as_responder: frozenset[values.Requirement]
    as_initiator: frozenset[values.Requirement]
    as_pulled_responder: frozenset[values.Requirement]
    as_pulling_initiator: frozenset[values.Requirement]
    initiator_mode: values.P1Mode
    responder_mode: values.P1Mode
    polled: dict[Name, float]  # the MTAs that it polls, each with the interval in minutes
    may_poll: tuple[Name, ...]
    trees: tuple[Name, ...]
    tables: tuple[Name, ...]
    local_units: tuple[values.UnitType, ...]
    units: tuple[values.AccessUnit, ...]


class Entry:
    """A directory entry: a name, and attributes as text.

    `node` and `mta` give the attributes as typed values. Each is parsed when it is first used, and raises
    BadEntry if one is malformed.
    """

    def __init__(self, name: Name, attributes: Mapping[str, Iterable[str]]) -> None:
        self.spelt = name
        self.name = folded(name)
        self.attributes = {attribute.lower(): tuple(texts) for attribute, texts in attributes.items()}
        self.alias = self.names("aliasedObjectName")

    def __str__(self) -> str:
        return name_text(self.spelt)

    def texts(self, attribute: str) -> tuple[str, ...]:
        return self.attributes.get(attribute.lower(), ())

    def is_a(self, *classes: str) -> bool:
        return not {name.lower() for name in classes}.isdisjoint(map(str.lower, self.texts("objectClass")))

    def _bad(self, attribute: str, error: Exception) -> BadEntry:
        return BadEntry(f"{attribute} of {self}: {error}")

    def every(self, attribute: str, kind: Any) -> tuple[Any, ...]:
        """The values of an attribute, each a word, a number or JSON."""
        try:
            found = tuple(_decoded(text.strip(), kind) for text in self.texts(attribute))
            for value in found:
                for member in value if isinstance(value, tuple) else (value,):
                    _check(member)
        except (msgspec.MsgspecError, Error, RecursionError) as error:
            raise self._bad(attribute, error) from None
        return found

    def one(self, attribute: str, kind: Any, default: Any = None) -> Any:
        return next(iter(self.every(attribute, kind)), default)

    def names(self, attribute: str) -> tuple[Name, ...]:
        return self._keys(attribute, self.texts(attribute))

    def name_list(self, attribute: str) -> tuple[Name, ...]:
        """A SEQUENCE OF DistinguishedName. LDAP keeps no order among values, so it is one value."""
        return self._keys(attribute, self.one(attribute, tuple[str, ...], ()))

    def _keys(self, attribute: str, texts: Iterable[str]) -> tuple[Name, ...]:
        try:
            return tuple(map(key_of, texts))
        except Error as error:
            raise self._bad(attribute, error) from None

    def _limits(self, length: str, types: str = "", eits: str = "", extensions: str = "") -> ContentLimits:
        for attribute in (types, eits, extensions):
            try:
                for text in self.texts(attribute):
                    values.check_identifier(text, or_number=attribute == types)
            except Error as error:
                raise self._bad(attribute, error) from None
        lists = (frozenset(self.texts(attribute)) for attribute in (types, eits, extensions))
        limits = ContentLimits(self.one(length, values.Count), *lists)
        return NO_LIMITS if limits == NO_LIMITS else limits

    @cached_property
    def node(self) -> TreeNode:
        """The entry as a node of a routing tree. Nodes that differ only in their names share one result."""
        key = tuple(item for item in self.attributes.items() if item[0] not in _NAMING)
        if (node := _nodes.get(key)) is None:
            if len(_nodes) >= _MOST_NODES:
                _nodes.clear()
            node = _nodes[key] = self._node()
        return node

    def _node(self) -> TreeNode:
        children = Literal["all-children-present", "not-all-children-present"]
        return TreeNode(
            is_user=self.is_a("routedUA"),
            complete=self.one("subtreeInformation", children) == "all-children-present",
            on_failure=self.one("routingFailureAction", values.FailureAction, "next-level"),
            filters=self.every("routingFilter", values.Filter),
            mtas=self.every("mTAInfo", values.MTAInfo),
            supporting=self.every("supportingMTA", values.MTAInfo),
            access=self.names("accessMD"),
            redirects=self.one("redirect", tuple[values.Redirect, ...], ()),
            non_delivery=self.one("nonDeliveryInfo", values.NonDelivery),
            user_limits=self._limits(
                "mhs-deliverable-content-length",
                "mhs-deliverable-content-types",
                "mhs-deliverable-eits",
                "supportedExtensions",
            ),
            subtree_limits=self._limits(
                "subtreeDeliverableContentLength", "subtreeDeliverableContentTypes", "subtreeDeliverableEITs"
            ),
        )

    @cached_property
    def mta(self) -> MTA:
        address, unreachable = None, "it has no address"
        # OpenLDAP defines presentationAddress, but cannot store it.
        for text in self.texts("x400milterAddress") or self.texts("presentationAddress"):
            try:
                address, unreachable = PresentationAddress.from_text(text), ""
            except Error as error:  # X.25, for one, is no fault of the entry
                unreachable = str(error)

        def requirements(role: str) -> frozenset[values.Requirement]:
            return frozenset(self.every(f"{role}AuthenticationRequirements", values.Requirement))

        return MTA(
            address=address,
            unreachable=unreachable,
            contexts=self.texts("supportedApplicationContext"),
            communities=self.texts("transportCommunity") + self.texts("protocolInformation"),
            limits=self._limits(
                "mhs-deliverable-content-length",
                "mhs-deliverable-content-types",
                "mhs-deliverable-eits",
                "supportedMTSExtensions",
            ),
            policies=self.every("mTAWillRoute", values.Policy),
            as_responder=requirements("responder"),
            as_initiator=requirements("initiator"),
            as_pulled_responder=requirements("responderPulling"),
            as_pulling_initiator=requirements("initiatorPulling"),
            initiator_mode=self.one("initiatorP1Mode", values.P1Mode, "push-only"),
            responder_mode=self.one("responderP1Mode", values.P1Mode, "push-only"),
            polled={key_of(one.mta): one.minutes for one in self.every("polledMTAs", values.Polled)},
            may_poll=self.names("mTAsAllowedToPoll"),
            trees=self.name_list("routingTreeList"),
            tables=self.name_list("bilateralTable"),
            local_units=self.every("localAccessUnit", values.UnitType),
            units=self.every("accessUnitsUsed", values.AccessUnit),
        )


def _decoded(text: str, kind: Any) -> Any:
    if text[:1] in ("{", "["):
        return msgspec.json.decode(text.encode(errors="replace"), type=kind)
    if kind is values.MTAInfo:
        return values.MTAInfo(text)
    if kind == tuple[str, ...]:
        return (text,)
    return msgspec.convert(text.lower(), kind, strict=False)


def _check(value: object) -> None:
    if isinstance(value, values.AttributeValue):
        value.check()
    if isinstance(value, values.Filter) and value.keyword:
        key_of(value.node)
        expression(value.regex or "")


class Missing(Struct, frozen=True):
    """There is no such entry, or we may not read it."""

    matched: int  # no more of the name's parts than this lead to an entry
    forbidden: bool = False
    unexplained: bool = False  # the server did not say how much matched, as when it hides an entry

    @property
    def may_be_hidden(self) -> bool:
        return self.forbidden or self.unexplained


class Directory(Protocol):
    """What routing needs of a directory, whether in memory or in LDAP.

    Names are given as `folded` makes them, and aliases are not followed. Every method may raise
    Unavailable.
    """

    def read(self, name: Name) -> Entry | Missing: ...

    def children(self, name: Name) -> Sequence[Entry]: ...

    def similar(self, name: Name, attributes: Sequence[str], text: str) -> Sequence[Entry]:
        """The children in which one of the attributes is approximately the text."""
