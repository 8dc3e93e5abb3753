"""The `[mapping]` section."""

import ipaddress
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from x400milter.config.values import HostPort

DNS_PORT = 53


class NameServer(Struct, frozen=True):
    """Without an address, those of the host's resolver."""

    address: HostPort | None = None

    @classmethod
    def from_text(cls, text: str) -> NameServer:
        text = text.strip().lower().replace("localhost", "127.0.0.1")
        if text == "system":
            return cls()
        try:
            has_port = "]:" in text or text.count(":") == 1
            address = HostPort.from_text(text) if has_port else HostPort(text.strip("[]"), DNS_PORT)
            ipaddress.ip_address(address.host)
        except ValueError:
            raise ValueError(
                f'{text!r} is neither "system" nor an IP address, such as 127.0.0.1:53'
            ) from None
        return cls(address)

    def __str__(self) -> str:
        return str(self.address or "system")


class MappingSection(Struct, frozen=True, kw_only=True):
    """Where address mappings come from. The tables are those of RFC 2156 Appendix F."""

    domain_to_or: Annotated[
        Path | None, Meta(description="Table of mail domains and the O/R prefixes that they stand for.")
    ] = None
    or_to_domain: Annotated[
        Path | None, Meta(description="Table of O/R prefixes and the mail domains that they stand for.")
    ] = None
    domain_to_gateway: Annotated[
        Path | None,
        Meta(description="Table of unmapped mail domains and the O/R address of the gateway for each."),
    ] = None
    or_to_gateway: Annotated[
        Path | None,
        Meta(description="Table of unmapped O/R prefixes and the mail domain of the gateway for each."),
    ] = None
    dns: Annotated[
        tuple[NameServer, ...],
        Meta(description='The name servers to ask for PX records; "system" for the host\'s resolver.'),
    ] = ()
    dns_timeout: Annotated[float, Meta(gt=0, description="Seconds to wait for one name server.")] = 3.0
    dns_cache: Annotated[
        float, Meta(ge=0, description="Seconds for which an answer is kept at most, whatever its TTL.")
    ] = 3600.0
    resolv_conf: Annotated[
        Path | None, Meta(description='The file that `dns = "system"` reads. Unset, it is /etc/resolv.conf.')
    ] = None
    sources: Annotated[
        tuple[Literal["tables", "ldap", "dns"], ...],
        Meta(description="The order in which those that are set up are asked. The first match wins."),
    ] = ("tables", "ldap", "dns")
