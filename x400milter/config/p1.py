"""The `[p1]` section, and a peer's P1 settings."""

import ipaddress
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from x400milter.config.values import NO_SECRET, HostPort, Secret
from x400milter.osi.address import PresentationAddress, Selectors

_LONGEST_MTA_NAME = 32  # X.411, ub-mta-name-length
_LONGEST_PASSWORD = 62  # X.411, ub-password-length


class Source(Struct, frozen=True):
    """An IP address or network that calls may come from."""

    network: ipaddress.IPv4Network | ipaddress.IPv6Network

    @classmethod
    def from_text(cls, text: str) -> Source:
        try:
            return cls(ipaddress.ip_network(text.strip(), strict=False))
        except ValueError:
            raise ValueError(f"{text!r} is not an IP address or a network, such as 192.0.2.0/24") from None

    def __str__(self) -> str:
        return str(self.network)


class P1Section(Struct, frozen=True, kw_only=True):
    """P1 over RFC 1006: the listener, and what holds for every peer."""

    listen: Annotated[
        HostPort | None,
        Meta(description='Where peers call, with or without TLS. "[::]:102" takes IPv4 and IPv6.'),
    ] = None
    selectors: Annotated[
        Selectors | None,
        Meta(description="Our own selectors (RFC 1278). They are needed only if a peer checks them."),
    ] = None
    bind_timeout: Annotated[
        float, Meta(gt=0, description="Seconds that a new connection may take to log in.")
    ] = 30.0
    timeout: Annotated[
        float,
        Meta(gt=0, description="Seconds that a peer may stay silent, or not read, after it has logged in."),
    ] = 300.0
    idle_timeout: Annotated[
        float, Meta(ge=0, description="Seconds for which a connection that we opened waits for more mail.")
    ] = 10.0
    recovery_timeout: Annotated[
        float, Meta(ge=0, description="Seconds for which a broken transfer can be resumed; 0 for never.")
    ] = 600.0
    connections: Annotated[
        int,
        Meta(
            ge=1,
            description="Incoming connections at one time. At the limit, a new caller takes the place"
            " of a connection of the peer that has most.",
        ),
    ] = 200
    tls_certificate: Annotated[
        Path | None, Meta(description="Our certificate and its chain, in PEM, for calling and answering.")
    ] = None
    tls_key: Annotated[Path | None, Meta(description="Its private key, unless that is in the same file.")] = (
        None
    )
    tls_ca: Annotated[
        Path | None,
        Meta(description="The certificates, in PEM, that vouch for peers. The system's are not used."),
    ] = None

    def problems(self) -> Iterator[str]:
        if self.tls_certificate and not self.tls_ca:
            yield "tls_ca: needed with tls_certificate, since peers' certificates are always verified"
        if not self.tls_certificate and (self.tls_ca or self.tls_key):
            yield "tls_certificate: needed with tls_ca and tls_key"


class P1Peer(Struct, frozen=True, kw_only=True):
    """How to reach and recognise a peer over P1."""

    address: Annotated[
        PresentationAddress | None,
        Meta(description="HOST, HOST:PORT or an RFC 1278 address. Without it, the peer can only call us."),
    ] = None
    mta_name: Annotated[
        str, Meta(description="The name that it presents. The default is the name of its table.")
    ] = ""
    password: Annotated[Secret, Meta(description="The password that it presents.")] = NO_SECRET
    our_password: Annotated[Secret, Meta(description="The password that we present.")] = NO_SECRET
    sources: Annotated[
        tuple[Source, ...], Meta(description="The IP addresses or networks that it may call from.")
    ] = ()
    mode: Annotated[
        Literal["1988", "1988-x410", "1984"],
        Meta(description="How we call it: P1 of 1988 in normal mode or in X.410 mode, or P1 of 1984."),
    ] = "1988"
    dialogue: Annotated[
        Literal["monologue", "two-way"],
        Meta(description='With "two-way", it may also send its mail when we call it.'),
    ] = "monologue"
    poll: Annotated[
        float, Meta(ge=0, description="Seconds between two-way calls to fetch its mail; 0 for never.")
    ] = 0.0
    associations: Annotated[
        int, Meta(ge=1, le=64, description="Connections that we open to it at one time.")
    ] = 4
    messages_per_association: Annotated[
        int, Meta(ge=0, description="Messages that we send on one connection; 0 for any number.")
    ] = 100
    checkpoint_size: Annotated[
        int, Meta(ge=0, le=1024, description="Kilobytes between checkpoints, at most; 0 asks for none.")
    ] = 63
    window: Annotated[
        int, Meta(ge=1, le=127, description="Checkpoints that may be unconfirmed, at most.")
    ] = 16
    tls: Annotated[bool, Meta(description="Use TLS to call it, and refuse its calls without.")] = False
    tls_name: Annotated[
        str, Meta(description="The name in its certificate. The default is the host in its address.")
    ] = ""

    # A bilateral agreement in the directory can say more than these settings can.

    def as_caller(self) -> P1Peer | None:
        """The settings for a call from it, if it may call."""
        return self

    def our_name(self, usual: str) -> str:
        return usual

    def may_pull(self) -> bool:
        """Whether we send its mail on an association that it opened."""
        return True

    def problems(self) -> Iterator[str]:
        if len(self.mta_name) > _LONGEST_MTA_NAME or not self.mta_name.isascii():
            yield f"mta_name: X.411 allows at most {_LONGEST_MTA_NAME} ASCII characters"
        for key, password in (("password", self.password), ("our_password", self.our_password)):
            if len(password.reveal().encode()) > _LONGEST_PASSWORD:
                yield f"{key}: X.411 allows at most {_LONGEST_PASSWORD} octets"
        if self.poll and not self.address:
            yield "poll: needs an address to call"
        if self.tls and not (self.tls_name or self.address):
            yield "tls_name: needed with tls, since there is no address to take the name from"
        if self.tls_name and not self.tls:
            yield "tls_name: has no effect without tls = true"
