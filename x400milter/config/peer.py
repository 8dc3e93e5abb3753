"""A `[peer.NAME]` table."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.config.p1 import P1Peer
from x400milter.config.pmul import IPv4
from x400milter.config.values import MAIL_DOMAIN
from x400milter.osi.address import DEFAULT_PORT
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.text import has_only_levels

ANY_PEER = "*"
ANY_DOMAIN = "*"

_LOCAL_PART = re.compile(r'[^\s@,;<>"]+|"[^"]+"')


def domain_scopes(domain: str) -> list[str]:
    """What can name a domain in a peer's settings, the narrowest first, without ANY_DOMAIN."""
    return [domain, *(domain[at:] for at, character in enumerate(domain) if character == ".")]


class Scope(Struct, frozen=True):
    """A set of addresses: an O/R prefix, or else a mail domain."""

    prefix: ORAddress | None = None
    domain: str = ""  # in lower case; ".example.org" for all domains below that, or ANY_DOMAIN

    @classmethod
    def from_text(cls, text: str) -> Scope:
        if "=" in text or "/" in text:
            return cls(ORAddress.from_text(text))
        domain = text.strip().lower().removesuffix(".")
        if domain != ANY_DOMAIN and not MAIL_DOMAIN.fullmatch(domain.removeprefix(".")):
            raise ValueError(f"{text!r} is neither an O/R prefix such as /ADMD= /C=GB/ nor a mail domain")
        return cls(domain=domain)

    def __str__(self) -> str:
        return self.domain or str(self.prefix)


class Sender(Struct, frozen=True):
    """A set of mail addresses: one mailbox, or all in a domain as `Scope` names it."""

    domain: str  # in lower case
    local_part: str = ""  # in lower case and without quotes; empty for all

    @classmethod
    def from_text(cls, text: str) -> Sender:
        local_part, _, domain = text.strip().lower().rpartition("@")
        domain = domain.removesuffix(".")
        local_part = "" if local_part == "*" else local_part
        if local_part:
            valid = bool(MAIL_DOMAIN.fullmatch(domain) and _LOCAL_PART.fullmatch(local_part))
        else:
            valid = domain == ANY_DOMAIN or bool(MAIL_DOMAIN.fullmatch(domain.removeprefix(".")))
        if not valid:
            raise ValueError(f"{text!r} is neither a mail address nor a mail domain")
        return cls(domain, local_part.strip('"'))

    def covers(self, mailbox: str) -> bool:
        """Letter case does not count, as in the MTAs' own access tables."""
        local_part, _, domain = mailbox.lower().rpartition("@")
        if self.local_part:
            return (local_part.strip('"'), domain) == (self.local_part, self.domain)
        return self.domain in (*domain_scopes(domain), ANY_DOMAIN)

    def __str__(self) -> str:
        return f"{self.local_part}@{self.domain}" if self.local_part else self.domain


class Peer(P1Peer, frozen=True, kw_only=True):
    """A partner: how to reach it, what it serves, and what it may do."""

    protocol: Annotated[
        Literal["p1", "mule", "p1-pmul"],
        Meta(description="How messages travel to it: P1 over RFC 1006, or mail or P1 over P_Mul."),
    ] = "p1"
    node_id: Annotated[
        IPv4 | None,
        Meta(description="Its P_Mul node ID. Its datagrams come from `address`, or else from this."),
    ] = None
    unicast: Annotated[
        bool, Meta(description="Send P_Mul to its own address, because it is not in `pmul.group`.")
    ] = False
    routes: Annotated[
        tuple[Scope, ...],
        Meta(
            description='The O/R prefixes that it serves. The longest match wins; "/" matches all.'
            ' For MULE, mail domains; ".example.org" matches those below, and "*" all.'
        ),
    ] = ()
    weight: Annotated[
        int,
        Meta(ge=0, le=20, description="Among peers with the same route, the lowest weight is tried first."),
    ] = 5
    profile: Profile = DEFAULT_PROFILE
    originators: Annotated[
        tuple[Scope, ...],
        Meta(
            description="The O/R prefixes, or for MULE domains, that its messages may come from. Unset, any."
        ),
    ] = ()
    senders: Annotated[
        tuple[Sender, ...],
        Meta(
            description="The mail addresses or domains that may write to it from the local mail system;"
            ' ".example.org" matches those below. Reports from the null sender always pass. Unset, any.'
        ),
    ] = ()
    report_within: Annotated[
        float,
        Meta(
            ge=0,
            description="Seconds after which a report that we asked for is overdue."
            " With 0, only the acknowledgement of an SS message can be overdue.",
        ),
    ] = 0.0
    relay_to: Annotated[
        tuple[str, ...], Meta(description='The peers that it may reach through us; "*" for all.')
    ] = ()
    relay_to_internet: Annotated[
        bool, Meta(description="Whether it may send mail to domains beyond `mail.domains`.")
    ] = False

    def problems(self) -> Iterator[str]:
        yield from super().problems()
        yield from self._node_problems()
        for problem in sorted(set(self.effective_profile.problems()) - set(self.profile.problems())):
            yield f'profile.{problem}, since mode is "1984"'
        for key, scopes in (("routes", self.routes), ("originators", self.originators)):
            for scope in scopes:
                if problem := self._scope_problem(scope):
                    yield f"{key}: {scope} {problem}"

    def _scope_problem(self, scope: Scope) -> str:
        prefix = scope.prefix
        if prefix is None:
            return "" if self.protocol == "mule" else 'is a mail domain, which needs protocol = "mule"'
        if self.protocol == "mule":
            return "is an O/R prefix, but a MULE peer has mail domains"
        if not has_only_levels(prefix):
            return "is no prefix; one has only C, ADMD, PRMD, O and OU"
        return "is no prefix; one starts with the country" if prefix.levels and not prefix.country else ""

    def _node_problems(self) -> Iterator[str]:
        if not self.over_pmul:
            if self.node_id or self.unicast:
                yield 'protocol: must be "mule" or "p1-pmul" for a peer with node_id or unicast'
            return
        if not self.node_id:
            yield f"node_id: needed with the protocol {self.protocol}"
        if self.address:
            try:
                IPv4.from_text(str(self.address).removesuffix(f":{DEFAULT_PORT}"))
            except ValueError:
                yield "address: for P_Mul, must be an IPv4 address without a port; the ports are in [pmul]"
        for key in ("password", "our_password", "tls", "poll"):
            if getattr(self, key):
                yield f"{key}: P_Mul has no such thing; secure the link beneath it"

    @property
    def over_pmul(self) -> bool:
        return self.protocol != "p1"

    @property
    def route_prefixes(self) -> tuple[ORAddress, ...]:
        return tuple(scope.prefix for scope in self.routes if scope.prefix is not None)

    @property
    def originator_prefixes(self) -> tuple[ORAddress, ...]:
        return tuple(scope.prefix for scope in self.originators if scope.prefix is not None)

    @property
    def effective_profile(self) -> Profile:
        """A peer that speaks the P1 of 1984 cannot read the content of 1988."""
        if self.mode == "1984" and self.profile.standard == "1988":
            return replace(self.profile, standard="1984")
        return self.profile
