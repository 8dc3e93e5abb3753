"""The form in which a next hop wants its messages."""

from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct


class Profile(Struct, frozen=True, kw_only=True):
    """What the systems behind a peer can read."""

    standard: Annotated[
        Literal["1988", "1984", "rfc1327", "rfc1148"],
        Meta(description="X.400 of 1988 or of 1984, or the mapping of an old gateway."),
    ] = "1988"
    attachments: Annotated[
        Literal["ftbp", "bp14", "bp15", "harpoon"],
        Meta(description="The body part that carries attachments."),
    ] = "ftbp"
    unmappable: Annotated[
        Literal["encapsulate", "mark", "reject"],
        Meta(description="What happens to a part that has no mapping."),
    ] = "encapsulate"
    text_only: Annotated[bool, Meta(description="Send only the plain text of an HTML alternative.")] = False
    p772: Annotated[
        Literal["auto", "always", "never"],
        Meta(description="When mail becomes a military message (STANAG 4406); auto: if it has MMHS fields."),
    ] = "auto"

    @property
    def old_gateway(self) -> bool:
        """Whether it is the mapping of a gateway from before MIME."""
        return self.standard in ("rfc1148", "rfc1327")

    def problems(self) -> Iterator[str]:
        if self.p772 == "always" and self.standard == "1984":
            yield "p772: X.400 of 1984 has no military messages"


DEFAULT_PROFILE = Profile()
