"""A `[peer.NAME]` table."""

from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from x400milter.config.p1 import P1Peer
from x400milter.profile import DEFAULT_PROFILE, Profile
from x400milter.x400.address import ORAddress
from x400milter.x400.address_text import attribute_pairs

ANY_PEER = "*"
_PREFIX_ATTRIBUTES = {"C", "ADMD", "PRMD", "O", "OU"}


class Peer(P1Peer, frozen=True, kw_only=True):
    """A partner: how to reach it, what it serves, and what it may do."""

    protocol: Annotated[Literal["p1"], Meta(description="How messages travel to it.")] = "p1"
    routes: Annotated[
        tuple[ORAddress, ...],
        Meta(description='The O/R prefixes that it serves. The longest match wins; "/" matches all.'),
    ] = ()
    weight: Annotated[
        int,
        Meta(ge=0, le=20, description="Among peers with the same route, the lowest weight is tried first."),
    ] = 5
    profile: Profile = DEFAULT_PROFILE
    originators: Annotated[
        tuple[ORAddress, ...],
        Meta(description="The O/R prefixes that its messages may come from. Unset, any."),
    ] = ()
    relay_to: Annotated[
        tuple[str, ...], Meta(description='The peers that it may reach through us; "*" for all.')
    ] = ()
    relay_to_internet: Annotated[
        bool, Meta(description="Whether it may send mail to domains beyond `mail.domains`.")
    ] = False

    def problems(self) -> Iterator[str]:
        yield from super().problems()
        for key, prefixes in (("routes", self.routes), ("originators", self.originators)):
            for prefix in prefixes:
                if {name for name, _ in attribute_pairs(prefix)} - _PREFIX_ATTRIBUTES:
                    yield f"{key}: {prefix} is no prefix; one has only C, ADMD, PRMD, O and OU"
                elif prefix.levels and not prefix.country:
                    yield f"{key}: {prefix} is no prefix; one starts with the country"

    @property
    def effective_profile(self) -> Profile:
        """A peer that speaks the P1 of 1984 cannot read the content of 1988."""
        if self.mode == "1984" and self.profile.standard == "1988":
            return replace(self.profile, standard="1984")
        return self.profile
