"""The `[gateway]` section."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from x400milter.config import DEFAULT_STATE_DIR
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import bounds_fault
from x400milter.x400.common import GlobalDomain

# Unlike a mail domain it has no underscore: it is our host name in SMTP and in trace.
_HOST_NAME = re.compile(r"[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*")
_MTA_NAME = re.compile(r"[ -~]{1,32}")  # X.411, ub-mta-name-length
_MAILBOX = re.compile(rf"[A-Za-z0-9._+=/-]+@{_HOST_NAME.pattern}")
_STATE_DIR = Path(DEFAULT_STATE_DIR)


class GatewaySection(Struct, frozen=True, kw_only=True):
    """Who this gateway is."""

    domain: Annotated[str, Meta(description="The mail domain for O/R addresses that no mapping covers.")]
    or_address: Annotated[
        ORAddress, Meta(description="The O/R address for mail addresses that no mapping covers.")
    ]
    mta_name: Annotated[
        str,
        Meta(description="The MTA name with which we log in to peers. It also appears in a message's trace."),
    ]
    state_dir: Annotated[Path, Meta(description="The folder for the queue and the sockets.")] = _STATE_DIR
    postmaster: Annotated[
        str, Meta(description="The mail address that reports come from. Unset, it is postmaster@`domain`.")
    ] = ""
    read_receipts: Annotated[
        bool, Meta(description="Map read receipts (RFC 8098) to and from X.400 receipt notifications.")
    ] = True
    security_labels: Annotated[
        bool, Meta(description="Carry security labels between X.400 envelopes and the SIO-Label field.")
    ] = False

    @property
    def global_domain(self) -> GlobalDomain:
        return GlobalDomain.of(self.or_address)

    @property
    def effective_postmaster(self) -> str:
        return self.postmaster or f"postmaster@{self.domain}"

    def problems(self) -> Iterator[str]:
        if not _HOST_NAME.fullmatch(self.domain):
            yield f"domain: {self.domain!r} is not a domain name in ASCII, such as x400.example.org"
        if not self.or_address.country:
            yield "or_address: needs a country, as in /O=Gateway/PRMD=Example/ADMD= /C=GB/"
        elif fault := bounds_fault(self.or_address):
            yield f"or_address: {fault}"
        if not _MTA_NAME.fullmatch(self.mta_name):
            yield "mta_name: X.411 allows 1 to 32 ASCII characters"
        if self.postmaster and not _MAILBOX.fullmatch(self.postmaster):
            yield f"postmaster: {self.postmaster!r} is not a plain mail address"
