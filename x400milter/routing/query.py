"""What routing knows of a message, and what it can decide."""

import hashlib

from msgspec import Struct

from x400milter.base.failure import Diagnostic, Failure
from x400milter.routing.entry import NO_LIMITS, ContentLimits
from x400milter.routing.source import MtaRoute
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import Criticality, EncodedTypes, Extension, ORName

_BUILT_IN_EITS = "2.6.3.4"  # X.411, id-eit


class RoutingQuery(Struct, frozen=True, kw_only=True):
    """A message for one recipient. What is None is not known yet, and so restricts nothing."""

    originator: ORAddress | None = None
    size: int | None = None
    content_type: int | str | None = None
    types: EncodedTypes | None = None
    extensions: tuple[Extension, ...] = ()
    is_report: bool = False
    relayed: bool = False  # it came from another MTA
    may_redirect: bool = True
    earlier: tuple[ORName, ...] = ()  # the names that it was redirected from
    seed: int = 0  # decides between MTAs or addresses of equal weight

    def lot(self, candidate: object) -> int:
        """A number that orders candidates of equal weight: random, but always the same for one seed.

        Python's `hash` of a pair mixes too little for that.
        """
        return int.from_bytes(hashlib.blake2b(ascii((self.seed, candidate)).encode(), digest_size=8).digest())

    @property
    def eits(self) -> set[str]:
        if not self.types:
            return set()
        bits = int(self.types.built_in)
        built_in = (f"{_BUILT_IN_EITS}.{bit}" for bit in range(bits.bit_length()) if bits >> bit & 1)
        return {*built_in, *self.types.extended}

    def beyond(self, limits: ContentLimits, critical: Criticality) -> Failure | None:
        """Why the message is more than these limits allow (sections 18.3 and 18.4)."""
        if limits is NO_LIMITS or self.is_report:
            return None
        if limits.length is not None and (self.size or 0) > limits.length:
            text = f"it takes no content above {limits.length} octets"
            return Failure("5.3.4", text, diagnostic=Diagnostic.CONTENT_TOO_LONG)
        kind = self.content_type
        if limits.content_types and kind is not None and f"{kind}" not in limits.content_types:
            text = f"it does not take the content type {kind}"
            return Failure("5.6.1", text, diagnostic=Diagnostic.CONTENT_TYPE_NOT_SUPPORTED)
        if limits.eits and (others := self.eits - limits.eits):
            text = f"it does not take the encoded information type {min(others)}"
            return Failure("5.6.1", text, diagnostic=Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED)
        for extension in self.extensions if limits.extensions else ():
            # The lists hold object identifiers, which standard extensions do not have.
            private = isinstance(extension.type, str)
            if private and critical in extension.criticality and extension.type not in limits.extensions:
                text = f"it does not support the critical extension {extension.type}"
                return Failure("5.3.3", text, diagnostic=Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION)
        return None


class Relay(Struct, frozen=True):
    """The message goes to another MTA."""

    mta_routes: tuple[MtaRoute, ...]  # the best first
    for_user: bool = False  # the MTAs come from the user's own entry, not from a node above it


class Local(Struct, frozen=True):
    """This MTA delivers."""


class Redirected(Struct, frozen=True):
    """The message goes to other recipients: one, or the members of a role or group."""

    names: tuple[ORName, ...]
    reason: int  # a RedirectionReason


class NoRoute(Struct, frozen=True):
    """No tree gave an MTA. `why` is set if one said stop, or had MTAs that were all turned down."""

    why: Failure | None = None


class BadAddress(Failure, frozen=True):
    """A failure with suggestions (section 22.4)."""

    alternatives: bytes = b""  # the BER of AlternativeAddressInformation


Decision = Relay | Local | Redirected | NoRoute | Failure
