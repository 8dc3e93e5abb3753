"""The Received fields of MULE hops (RFC 8494 3, step 4), and the loops that they show."""

import re
from datetime import datetime

from x400milter.agent.formats.failures import looping
from x400milter.base.failure import Failure
from x400milter.config.gateway import GatewaySection
from x400milter.mail.dates import format_date
from x400milter.mail.header import Header, make_field

_MOST_HOPS = 100  # RFC 5321 6.3
_HOP = re.compile(
    rb"Received: from \S++\s++\(\[[0-9.]++\]\)\s++by\s++(\S++\s++\([^\r\n]*?\))"
    rb"\s++with\s++MULE\s[^;]*+;[^;]*?[+-][0-9]{4}\r\n"
)


def _us(gateway: GatewaySection) -> str:
    """The name tells apart the gateways of a site that share a domain."""
    return f"{gateway.domain} (x400milter-{re.sub(r'[^A-Za-z0-9.-]', '-', gateway.mta_name)})"


def arrival_field(peer: str, node: str, message: int, gateway: GatewaySection, now: datetime) -> bytes:
    value = f"from {peer} ([{node}]) by {_us(gateway)} with MULE id {message}; {format_date(now)}"
    return make_field("Received", value).to_bytes()


def departure_field(queue_id: str, gateway: GatewaySection, arrival: datetime) -> bytes:
    """For mail that enters MULE here."""
    return make_field("Received", f"by {_us(gateway)} id {queue_id}; {format_date(arrival)}").to_bytes()


def hops(content: bytes) -> tuple[list[bytes], int]:
    """The gateways that the mail has just passed by MULE, the last first, and where their fields end."""
    gateways, at = [], 0
    while found := _HOP.match(content, at):
        gateways.append(b" ".join(found[1].lower().split()))
        at = found.end()
    return gateways, at


def undated(fields: bytes) -> bytes:
    """The fields that `hops` found, without the times."""
    return re.sub(rb";[^;]*?[+-][0-9]{4}\r\n", b"", fields)


def is_circling(content: bytes) -> bool:
    """A mail system between two visits may have changed the recipient, so only MULE hops count."""
    gateways = hops(content)[0]
    return len(set(gateways)) < len(gateways)


def loop(content: bytes, header: Header) -> Failure | None:
    if is_circling(content):
        return looping("it has passed this gateway before")
    if len(header.all("Received")) > _MOST_HOPS:
        return looping(f"it has made more than {_MOST_HOPS} hops")
    return None
