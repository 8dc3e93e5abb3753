"""The `[amhs]` section."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from x400milter.config.peer import Sender
from x400milter.config.values import MAIL_DOMAIN

_AFTN_PATTERN = re.compile(r"[A-Za-z*]{8}")


class Columns(Struct, frozen=True, kw_only=True):
    """Other names for the columns of the AMHS tables. Letter case, spaces and punctuation do not count."""

    key: Annotated[str, Meta(description="The register's column `key`.")] = ""
    country: Annotated[str, Meta(description="The column `C`.")] = ""
    admd: Annotated[str, Meta(description="The column `ADMD`.")] = ""
    prmd: Annotated[str, Meta(description="The column `PRMD`.")] = ""
    scheme: Annotated[str, Meta(description="The register's column `scheme`.")] = ""
    organization: Annotated[str, Meta(description="The CAAS table's column `O`.")] = ""
    location: Annotated[str, Meta(description="The CAAS table's column `location`.")] = ""
    aftn: Annotated[str, Meta(description="The user table's column `aftn`.")] = ""
    or_address: Annotated[str, Meta(description="The user table's column `or_address`.")] = ""


class AmhsSection(Struct, frozen=True, kw_only=True):
    """AFTN addresses, for [aviation's AMHS](aviation.md). The tables are CSV."""

    domain: Annotated[
        str, Meta(description="The mail domain whose local parts are AFTN addresses, as in EGLLZPZX@DOMAIN.")
    ] = ""
    register: Annotated[Path | None, Meta(description="Table of management domains and their schemes.")] = (
        None
    )
    caas: Annotated[Path | None, Meta(description="Table of the locations in each CAAS domain.")] = None
    users: Annotated[
        Path | None, Meta(description="Table of single AFTN addresses and their O/R addresses.")
    ] = None
    local: Annotated[
        tuple[str, ...],
        Meta(
            description="The AFTN addresses that are mailboxes of the local mail system; * is any one letter."
        ),
    ] = ()
    ss_senders: Annotated[
        tuple[Sender, ...],
        Meta(description="The mail addresses or domains that may send with the priority SS. Unset, nobody."),
    ] = ()
    columns: Columns = Columns()

    def may_send_ss(self, sender: str) -> bool:
        return any(allowed.covers(sender) for allowed in self.ss_senders)

    def problems(self) -> Iterator[str]:
        if self.domain and not MAIL_DOMAIN.fullmatch(self.domain):
            yield f"domain: {self.domain!r} is not a mail domain"
        if not self.domain and (self.register or self.caas or self.users or self.local):
            yield "domain: is required"
        if self.domain and not (self.register or self.users):
            yield "register: is required, unless amhs.users has every address"
        for pattern in self.local:
            if not _AFTN_PATTERN.fullmatch(pattern):
                yield f"local: {pattern!r} must have eight letters; * stands for any one"
