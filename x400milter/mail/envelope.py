"""The SMTP envelope."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

Notify = Literal["NEVER", "SUCCESS", "FAILURE", "DELAY"]


class Recipient(Struct, frozen=True):
    address: str  # as between the angle brackets, quotes included
    notify: frozenset[Notify] | None = None  # RFC 3461 4.1
    orcpt: str | None = None  # "type;address" with the xtext decoded, RFC 3461 4.2

    def asks_for(self, news: Notify) -> bool:
        """RFC 3461 4.1 leaves the default to us."""
        return news in (self.notify or ("FAILURE", "DELAY"))


class DeliverBy(Struct, frozen=True):
    """RFC 2852."""

    deadline: datetime
    mode: Literal["R", "N"]
    trace: bool = False


class Envelope(Struct, frozen=True):
    sender: str  # empty for the null sender
    recipients: tuple[Recipient, ...]
    envid: str | None = None  # with the xtext decoded, RFC 3461 4.4
    ret: Literal["FULL", "HDRS"] | None = None
    body: Literal["7BIT", "8BITMIME", "BINARYMIME"] | None = None
    priority: int | None = None  # MT-PRIORITY, RFC 6710
    deliver_by: DeliverBy | None = None


class Mail(Struct, frozen=True):
    envelope: Envelope
    content: bytes  # header and body, without dot-stuffing
