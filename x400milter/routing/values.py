"""The structured attribute values of RFC 1801.

The RFC gives them no string form, so in LDAP each is the JSON of one of these. The route file has the
same tables, with short names in place of distinguished ones.
"""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import astuple

from x400milter.base.errors import AddressError, DecodeError
from x400milter.routing.names import Name, address_path, folded, is_address_part, key_of, keyword, path_in
from x400milter.x400.address.equivalence import without_empty
from x400milter.x400.address.model import ORAddress

Weight = Annotated[int, Meta(ge=0, le=20)]
Count = Annotated[int, Meta(ge=0)]
Attributes = dict[str, tuple[str, ...]]
FailureAction = Literal["next-level", "next-tree-only", "next-tree-first", "stop"]
UnitType = Literal["fax", "physical-delivery", "teletex", "telex"]
P1Mode = Literal["push-only", "pull-only", "twa"]
Requirement = Literal[
    "mta-name-present",
    "aet-present",
    "aet-valid",
    "network-address",
    "simple-authentication",
    "strong-authentication",
    "bilateral-agreement-needed",
]
PREFERRED = 5
_LARGEST_CODE = 32767  # X.411, ub-reason-codes and ub-diagnostic-codes

# The application contexts of P1 that we speak, the best first (X.419, and Appendix C).
CONTEXTS = {"1988": "2.6.0.1.6", "1988-x410": "1.3.6.1.4.1.453.5.5", "1984": "1.3.6.1.4.1.453.5.1"}
# Appendix B.
COMMUNITIES = {
    name: f"1.3.6.1.4.1.453.4.{number}"
    for number, name in enumerate(("cons", "clns", "internet", "int-x25", "ixi", "janet"), 1)
}

_IDENTIFIER = re.compile(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))*")


@lru_cache(maxsize=4096)
def address_of(text: str) -> ORAddress:
    return without_empty(ORAddress.from_text(text))


@lru_cache(maxsize=4096)
def prefix_of(text: str) -> Name:
    """An ORAddressPrefix, written as an O/R address or as a distinguished name."""
    try:
        name = key_of(text)
    except AddressError:
        return folded(address_path(address_of(text)))
    if path_in(name) != name:  # C=DE;A=viat has the syntax of a name too
        with suppress(AddressError):
            return folded(address_path(address_of(text))) or name
    return name


def check_identifier(text: str, *, or_number: bool = False) -> None:
    """A word in its place would match no message, and so turn all of them away."""
    if not (_IDENTIFIER.fullmatch(text) and (or_number or "." in text)):
        wanted = "a number, such as 22, or an object identifier" if or_number else "an object identifier"
        raise DecodeError(f"{text!r} is not {wanted}")


class AttributeValue(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    def check(self) -> None:
        """Raises one of our errors if a name or an address in it is malformed."""


class EntityInfo(AttributeValue, frozen=True):
    qualifier: str
    weight: Weight = PREFERRED
    attributes: Attributes | None = None


class MTAInfo(AttributeValue, frozen=True):
    """An MTA that serves a node (section 10.2). `attributes` is a copy of its entry, which saves a read."""

    name: str
    weight: Weight = PREFERRED
    attributes: Attributes | None = None
    entities: tuple[EntityInfo, ...] = ()

    def check(self) -> None:
        key_of(self.name)


class Filter(AttributeValue, frozen=True):
    """Sends addresses with a matching attribute on to another node (section 10.3)."""

    attribute: str
    node: str
    weight: Weight = PREFERRED
    dda_key: str | None = None
    regex: str | None = None

    @property
    def keyword(self) -> str:
        """An attribute is named as in RFC 2294, or as in an address: S, O, X121, DDA."""
        short = "DDA-Value" if self.attribute.upper() in ("DD", "DDA") else self.attribute
        for word in (keyword(f"MHS-{short}"), keyword(short)):
            if word[:1].isupper() and is_address_part(word):
                return word
        raise AddressError(f"{self.attribute!r} is not an attribute of the O/R address hierarchy")


class Redirect(AttributeValue, frozen=True):
    """Another recipient for a user's messages, or for some of them (section 22.1). Sizes are in kilobytes."""

    address: str | None = None
    name: str | None = None
    reason: Literal["recipient-assigned", "md-assigned", "alias"] = "recipient-assigned"
    min_size: int | None = None
    max_size: int | None = None
    content_type: str | None = None
    eit: str | None = None

    def check(self) -> None:
        if not (self.address or self.name):
            raise AddressError("a redirect needs an address or a name")
        if self.address and not address_of(self.address).country:
            raise AddressError(f"{self.address} has no country")
        key_of(self.name or "")
        if self.content_type is not None:
            check_identifier(self.content_type, or_number=True)
        if self.eit is not None:
            check_identifier(self.eit)


class NonDelivery(AttributeValue, frozen=True):
    """The reason for which a node refuses all mail (section 22.3)."""

    reason: int = 1
    diagnostic: int | None = None
    text: str = ""

    def check(self) -> None:
        if not (0 <= self.reason <= _LARGEST_CODE and 0 <= (self.diagnostic or 0) <= _LARGEST_CODE):
            raise DecodeError(f"a reason or diagnostic lies between 0 and {_LARGEST_CODE}")


class Policy(AttributeValue, frozen=True):
    """mTAWillRoute, section 21.1. Without `originators` or `recipients`, all are meant."""

    originators: tuple[str, ...] | None = None
    recipients: tuple[str, ...] | None = None
    except_originators: tuple[str, ...] = ()
    except_recipients: tuple[str, ...] = ()

    def check(self) -> None:
        for prefixes in astuple(self):
            for prefix in prefixes or ():
                prefix_of(prefix)


class AccessUnit(AttributeValue, frozen=True):
    """An MTA that reaches fax, telex, paper mail or the like (section 24)."""

    type: UnitType
    mta: str
    filter: tuple[str, ...] = ()

    def check(self) -> None:
        key_of(self.mta)
        for address in self.filter:
            address_of(address)


class Polled(AttributeValue, frozen=True):
    """An MTA that is called at intervals to fetch mail from it (section 19)."""

    mta: str
    minutes: Annotated[float, Meta(gt=0)] = 10.0

    def check(self) -> None:
        key_of(self.mta)


class Login(AttributeValue, frozen=True):
    name: str = ""
    password: str = ""

    def __repr__(self) -> str:
        return f"Login({self.name!r}, ...)"


class Credentials(AttributeValue, frozen=True):
    """The names and passwords of a bind's request and of its response (section 20.3)."""

    request: Login = Login()
    response: Login = Login()
