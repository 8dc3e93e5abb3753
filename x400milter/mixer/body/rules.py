"""What both directions obey: the sender's prohibitions, the limits, and the rule for unmappable parts."""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct

from x400milter.base.errors import LimitExceeded, Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.limits import Limits
from x400milter.base.profile import Profile
from x400milter.base.text import printable_ascii


class Prohibitions(Struct, frozen=True):
    conversion: bool = False
    loss: bool = False

    @property
    def forbid_loss(self) -> bool:
        return self.conversion or self.loss


NO_PROHIBITIONS = Prohibitions()


class Nesting:
    """Counts the parts of one message and how deep they lie."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._parts = 0
        self.depth = 0

    @contextmanager
    def enter(self, parts: int) -> Iterator[None]:
        self._parts += parts
        if self.depth > self._limits.mime_depth:
            raise LimitExceeded(
                f"body parts are nested more than {self._limits.mime_depth} deep (limits.mime_depth)"
            )
        if self._parts > self._limits.parts:
            raise LimitExceeded(f"the message has more than {self._limits.parts} body parts (limits.parts)")
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1


def marker_for(kind: str, profile: Profile, prohibitions: Prohibitions) -> bytes:
    """The text that stands in for a part that is left out, unless that is not allowed (RFC 2157 3)."""
    what = _part_of_type(kind)
    if profile.unmappable == "reject":
        text = f"the message has a {what}, which the recipient's system does not take"
        raise Refused(
            Failure(
                "5.6.1", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED
            )
        )
    check_loss(kind, prohibitions)
    return f"[The gateway removed a {what}, which it could not convert.]\r\n".encode()


def with_loss_noted(words: str, kind: str) -> str:
    """The words of a part of which nothing else is kept."""
    return f"{words}\r\n[The gateway kept only the text of a {_part_of_type(kind)}.]\r\n"


def _part_of_type(kind: str) -> str:
    return f"part of type {printable_ascii(kind[:200])}"


def check_loss(kind: str, prohibitions: Prohibitions) -> None:
    """Raises Refused if the sender does not allow that a part is left out."""
    if prohibitions.forbid_loss:
        text = f"a {_part_of_type(kind)} would have to be left out, which the sender has prohibited"
        status, diagnostic = (
            ("5.6.3", Diagnostic.IMPLICIT_CONVERSION_PROHIBITED)
            if prohibitions.conversion
            else ("5.6.2", Diagnostic.CONVERSION_WITH_LOSS_PROHIBITED)
        )
        raise Refused(Failure(status, text, Reason.CONVERSION_NOT_PERFORMED, diagnostic))
