"""The Received fields of MULE hops (RFC 8494 3, step 4), and the loops that they show."""

import re
from datetime import datetime

from x400milter.mail.dates import format_date
from x400milter.mail.header import make_field

_HOP = re.compile(
    rb"Received: from \S++\s++\(\[[0-9.]++\]\)\s++by\s++(\S++\s++\([^\r\n]*?\))"
    rb"\s++with\s++MULE\s[^;]*+;[^;]*?[+-][0-9]{4}\r\n"
)


def gateway_name(domain: str, mta_name: str) -> str:
    """A gateway as its Received fields name it. Several gateways may share a domain, so the MTA's name is
    in it.
    """
    return f"{domain} (x400milter-{re.sub(r'[^A-Za-z0-9.-]', '-', mta_name)})"


def arrival_field(peer: str, node: str, message: int, gateway: str, now: datetime) -> bytes:
    value = f"from {peer} ([{node}]) by {gateway} with MULE id {message}; {format_date(now)}"
    return make_field("Received", value).to_bytes()


def departure_field(queue_id: str, gateway: str, arrival: datetime) -> bytes:
    """For mail that enters MULE here."""
    return make_field("Received", f"by {gateway} id {queue_id}; {format_date(arrival)}").to_bytes()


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
    """Whether the mail is in a loop.

    Only MULE hops count, since a mail system between two visits may have changed the recipient.
    """
    gateways = hops(content)[0]
    return len(set(gateways)) < len(gateways)
