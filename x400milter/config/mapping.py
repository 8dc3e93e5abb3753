"""The `[mapping]` section."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct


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
