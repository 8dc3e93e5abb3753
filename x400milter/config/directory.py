"""The `[routing]` and `[ldap]` sections."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta, Struct

from x400milter.config.values import NO_SECRET, HostPort, Secret
from x400milter.routing.names import Name, name_text, parse_name

_PORTS = {"ldap": 389, "ldaps": 636}


class RoutingSection(Struct, frozen=True, kw_only=True):
    """Where routes come from, beyond the `routes` of each peer."""

    file: Annotated[Path | None, Meta(description="The route file, with routing trees, users and MTAs.")] = (
        None
    )
    sources: Annotated[
        tuple[Literal["local", "ldap"], ...],
        Meta(description='The order of the trees. "local" is the route file and the `routes` of the peers.'),
    ] = ("local", "ldap")


class LdapServer(Struct, frozen=True):
    scheme: str
    address: HostPort

    @classmethod
    def from_text(cls, text: str) -> LdapServer:
        url = urlsplit(text.strip())
        if url.scheme not in _PORTS or not url.hostname or url.path.strip("/") or url.username:
            raise ValueError("must be ldap://HOST[:PORT] or ldaps://HOST[:PORT]")
        return cls(url.scheme, HostPort(url.hostname, url.port or _PORTS[url.scheme]))

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}"


class DistinguishedName(Struct, frozen=True):
    name: Name

    @classmethod
    def from_text(cls, text: str) -> DistinguishedName:
        return cls(parse_name(text))

    def __str__(self) -> str:
        return name_text(self.name)


class LdapSection(Struct, frozen=True, kw_only=True):
    """An LDAP directory, for routes, peers and mappings. It needs the extra `ldap`."""

    servers: Annotated[
        tuple[LdapServer, ...],
        Meta(description="Replicas, as ldap:// or ldaps:// URLs, the preferred first."),
    ] = ()
    base: Annotated[
        DistinguishedName | None, Meta(description="The entry below which `export ldif` puts everything.")
    ] = None
    mta: Annotated[
        DistinguishedName | None,
        Meta(description="Our own entry. Unset, it is CN=`gateway.mta_name`,CN=MTAs below `base`."),
    ] = None
    bind_dn: Annotated[
        DistinguishedName | None, Meta(description="The name to bind as. Unset, the bind is anonymous.")
    ] = None
    password: Annotated[Secret, Meta(description="The password to bind with.")] = NO_SECRET
    start_tls: Annotated[bool, Meta(description="Insist on StartTLS with ldap:// servers.")] = False
    tls_ca: Annotated[
        Path | None, Meta(description="The certificates, in PEM, that vouch for servers. Unset, the host's.")
    ] = None
    referrals: Annotated[
        tuple[LdapServer, ...], Meta(description="Further servers that a referral may lead to.")
    ] = ()
    timeout: Annotated[float, Meta(gt=0, description="Seconds to wait for one server.")] = 5.0
    cache: Annotated[
        float, Meta(ge=0, description="Seconds for which an entry, or its absence, is remembered.")
    ] = 60.0

    def problems(self) -> Iterator[str]:
        if self.servers and not (self.base or self.mta):
            yield "base: needed with servers, unless mta names our own entry"
        if bool(self.bind_dn) != bool(self.password):
            yield "bind_dn: goes with password or password_file; give both or neither"
        for server in (*self.servers, *self.referrals):
            if self.password and not (
                server.scheme == "ldaps" or self.start_tls or server.address.is_loopback
            ):
                yield f"start_tls: needed, or the password would go to {server} in the clear"
