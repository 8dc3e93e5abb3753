"""The `[link]` section, needed only when engines and the agent are on different hosts."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from x400milter.config.values import HostPort

_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


class PublicKey(Struct, frozen=True):
    """A CURVE key in Z85."""

    text: str

    @classmethod
    def from_text(cls, text: str) -> PublicKey:
        if not _Z85_KEY.fullmatch(text):
            raise ValueError("must be the 40 characters that `x400milter keys` prints")
        return cls(text)


class RemoteAgent(Struct, frozen=True, kw_only=True):
    """An agent on another host."""

    address: Annotated[HostPort, Meta(description="Its `link.listen`.")]
    key: Annotated[PublicKey, Meta(description="Its public key.")]


class LinkSection(Struct, frozen=True, kw_only=True):
    """Engines and agents on different hosts. On one host they meet in `state_dir`, with no setting."""

    key_file: Annotated[
        Path | None, Meta(description="This host's secret key, made by `x400milter keys`.")
    ] = None
    listen: Annotated[
        HostPort | None, Meta(description="For an agent: where engines on other hosts connect.")
    ] = None
    engine_keys: Annotated[
        tuple[PublicKey, ...], Meta(description="For an agent: the public keys of those engines.")
    ] = ()
    agents: Annotated[
        tuple[RemoteAgent, ...],
        Meta(description="For an engine: its agents, the preferred one first, in place of the local one."),
    ] = ()

    def problems(self) -> Iterator[str]:
        if (self.listen or self.agents) and not self.key_file:
            yield "key_file: needed for a link over TCP; make one with `x400milter keys FILE`"
        if self.listen and not self.engine_keys:
            yield "engine_keys: needed with listen, or no engine could connect"
