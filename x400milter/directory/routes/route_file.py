"""The tables of the route file. docs/routing.md describes them."""

from pathlib import Path
from typing import Any, Literal

from msgspec import Struct

from x400milter.config.load import read_toml
from x400milter.config.reader import Reader
from x400milter.routing import values


class LimitsTable(Struct, frozen=True, kw_only=True):
    max_size: int | None = None
    content_types: tuple[str, ...] = ()
    eits: tuple[str, ...] = ()
    extensions: tuple[str, ...] = ()


class NodeTable(LimitsTable, frozen=True, kw_only=True):
    alias: str = ""
    mtas: dict[str, values.Weight] = {}
    access: tuple[str, ...] = ()
    filters: tuple[values.Filter, ...] = ()
    on_failure: values.FailureAction | None = None
    all_children_present: bool = False
    suggest: bool = False
    non_delivery: values.NonDelivery | None = None
    supporting_mtas: dict[str, values.Weight] = {}
    redirects: tuple[values.Redirect, ...] = ()

    @property
    def is_user(self) -> bool:
        return bool(self.supporting_mtas or self.redirects)


class MTATable(LimitsTable, frozen=True, kw_only=True):
    address: str = ""
    protocols: tuple[Literal["1988", "1988-x410", "1984", "smtp"], ...] = ()
    communities: tuple[str, ...] = ()
    requires: tuple[values.Requirement, ...] = ()
    will_route: tuple[values.Policy, ...] = ()
    local_access_units: tuple[values.UnitType, ...] = ()
    access_units: tuple[values.AccessUnit, ...] = ()


class NameTable(Struct, frozen=True, kw_only=True):
    addresses: tuple[str, ...] = ()
    occupants: tuple[str, ...] = ()
    members: tuple[str, ...] = ()


class RouteFile(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    trees: tuple[str, ...] = ()
    tree: dict[str, dict[str, NodeTable]] = {}
    target: dict[str, NodeTable] = {}
    mta: dict[str, MTATable] = {}
    name: dict[str, NameTable] = {}


class _Reader(Reader):
    """A large file says the same of most of its nodes, so those share one table."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._nodes: dict[str, Any] = {}

    def _checked(self, kind: Any, value: Any, key: str) -> Any:
        if kind is not NodeTable:
            return super()._checked(kind, value, key)
        node = self._nodes.get(text := repr(value))
        if node is None:
            before = len(self.problems)
            node = super()._checked(kind, value, key)
            if len(self.problems) == before:
                self._nodes[text] = node
        return node


def read_route_file(path: Path) -> tuple[RouteFile, list[str]]:
    """As much as is right, and the problems of the rest."""
    reader = _Reader(path)
    return reader.read(RouteFile, read_toml(path)) or RouteFile(), reader.problems
