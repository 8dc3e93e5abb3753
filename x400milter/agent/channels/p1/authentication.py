"""Who the peers are, and whether a caller is one of them."""

import ipaddress
from typing import Any

from msgspec import Struct

from x400milter.agent.channels.p1 import tls
from x400milter.config.p1 import P1Peer
from x400milter.config.root import Config
from x400milter.osi.bind import Credentials


class CallOrigin(Struct, frozen=True):
    """What is known of a caller before it says a word."""

    address: ipaddress.IPv4Address | ipaddress.IPv6Address
    certificate: dict[str, Any] | None = None

    @classmethod
    def of(cls, host: str, certificate: dict[str, Any] | None) -> CallOrigin:
        address = ipaddress.ip_address(host.partition("%")[0])
        return cls(getattr(address, "ipv4_mapped", None) or address, certificate)


def configured(config: Config) -> dict[str, P1Peer]:
    return {hop: peer for hop, peer in config.peer.items() if peer.protocol == "p1"}


def our_credentials(config: Config, peer: P1Peer) -> Credentials:
    return Credentials(peer.our_name(config.gateway.mta_name), peer.our_password.reveal().encode())


def has_name(hop: str, peer: P1Peer, name: str) -> bool:
    return (peer.mta_name or hop).casefold() == name.casefold()


def has_password(peer: P1Peer, credentials: Credentials | None) -> bool:
    if not peer.password:
        return True
    return bool(credentials and credentials.password and peer.password.matches(credentials.password))


def objection(peer: P1Peer, origin: CallOrigin) -> str | None:
    """Why a call from there cannot be this peer's, whatever password it has."""
    if peer.sources and not any(origin.address in source.network for source in peer.sources):
        return "the caller's IP address is not among its sources"
    if peer.tls and not origin.certificate:
        return "it must use TLS"
    if peer.tls and origin.certificate and not tls.names_peer(origin.certificate, peer):
        return f"the certificate is not for {tls.expected_name(peer)}"
    # A name alone proves nothing.
    hosts = [network.host for network in peer.address.networks] if peer.address else []
    if not (peer.password or peer.sources or peer.tls or str(origin.address) in hosts):
        return "it has no password, so it may call only from its own IP address or its sources"
    return None
