"""What RTSE tells its user, besides the request and the answer that open an association."""

from msgspec import Struct

from x400milter.asn1.ber import Octets


class Received(Struct, frozen=True):
    """A whole APDU. The user answers with `confirm` or `decline` before it asks for another event."""

    apdu: Octets


class Oversized(Struct, frozen=True):
    """The start of an APDU past the limit; the rest was read and dropped. Answered as `Received` is."""

    start: bytes
    size: int  # as it travelled


class TooLarge(Struct, frozen=True):
    """An APDU is far past the limit, and its sender has been told."""


class Resumed(Struct, frozen=True):
    """An incoming transfer goes on from a checkpoint."""

    offset: int


class Transferred(Struct, frozen=True):
    """The peer has confirmed our APDU."""


class Rejected(Struct, frozen=True):
    """The peer has not taken our APDU. The association goes on."""

    text: str
    cannot_receive: bool  # the peer blames itself


class TurnAsked(Struct, frozen=True):
    """The peer would like the turn."""


class TurnMoved(Struct, frozen=True):
    """The turn has come to us, or has reached the peer."""


class Released(Struct, frozen=True):
    """The association has ended in good order."""
