"""The `[monitor]` and `[log]` sections."""

from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct

from x400milter.config.values import NO_SECRET, HostPort, Secret

DEFAULT_LISTEN = HostPort("127.0.0.1", 9402)
_SHORTEST_TOKEN = 16


class MonitorSection(Struct, frozen=True, kw_only=True):
    """The agent's web console, metrics and health check, over HTTP."""

    enabled: Annotated[bool, Meta(description="Whether to listen at all.")] = True
    listen: Annotated[
        HostPort | None,
        Meta(
            description=f"Where to listen. Unset, it is {DEFAULT_LISTEN}, or nowhere if that port is taken."
        ),
    ] = None
    token: Annotated[
        Secret,
        Meta(
            description="What every request must present. Needed to listen beyond loopback, and for the"
            " console to show subjects and to act on mail."
        ),
    ] = NO_SECRET

    def problems(self) -> Iterator[str]:
        if self.listen and not self.listen.is_loopback and not self.token:
            yield "token: needed to listen beyond loopback, since the page shows who writes to whom"
        if self.token and len(self.token.reveal()) < _SHORTEST_TOKEN:
            yield f"token: needs at least {_SHORTEST_TOKEN} characters"


class LogSection(Struct, frozen=True, kw_only=True):
    """The log goes to standard error, one line for each event."""

    format: Annotated[Literal["text", "json"], Meta(description="Plain lines, or a JSON object a line.")] = (
        "text"
    )
    level: Annotated[
        Literal["debug", "info", "warning", "error"], Meta(description="The lowest level that is logged.")
    ] = "info"
