"""What a channel sees of the agent."""

from typing import Protocol

from msgspec import Struct

from x400milter.base.failure import Failure
from x400milter.config.root import Config
from x400milter.link.messages import Form


class Lease(Struct, frozen=True):
    """One message on its way to one next hop."""

    id: int
    queue_id: str
    hop: str
    form: Form
    urgency: int  # P_Mul's scale: 0 is the most urgent, 6 is normal
    expires_at: float
    size: int


class Channel(Protocol):
    """What the agent sees of a channel, or of anything else that listens."""

    async def start(self) -> None: ...

    async def stop(self) -> None: ...

    def reconfigure(self, config: Config) -> None:
        """Raises one of our errors with nothing changed."""


class ChannelQueue(Protocol):
    """Custody changes hands here. Each coroutine returns once its change is committed."""

    async def accept(self, content: bytes, peer: str, form: Form = "x400") -> str:
        """Take a message from a peer, and return its queue ID.

        A faulty message is accepted too, and then reported or set aside. Raises Unavailable when it
        cannot be stored: the peer must then keep it.
        """

    async def refuse_oversized(self, start: bytes, size: int, peer: str) -> bool:
        """Report on a message past the limit, given its start. Raises Unavailable.

        False when nobody could be told: the peer must then keep it.
        """

    async def wait(self, hop: str) -> None:
        """Return when there is something to take for the hop, and the hop is not backing off."""

    def has_work(self, hop: str) -> bool:
        """Whether `take` would give a transfer."""

    def take(self, hop: str) -> Lease | None:
        """Reserve the most urgent transfer that is due, even while the hop backs off.

        It stays reserved until `sent`, `failed` or `put_back`.
        """

    async def content(self, lease: Lease) -> bytes:
        """The bytes to send: the same each time, so that a broken transfer can resume."""

    async def sent(self, lease: Lease, *, wait: bool = True) -> None:
        """The next hop has confirmed the transfer. Without `wait`, the commit may follow in a moment."""

    async def failed(self, lease: Lease, failure: Failure) -> None:
        """This transfer failed: it is tried later or reported, as the failure says."""

    def put_back(self, lease: Lease) -> None:
        """Give up the reservation; the message was not at fault."""

    def hop_up(self, hop: str) -> None:
        """The hop answered: end its back-off."""

    def hop_down(self, hop: str, why: str) -> None:
        """The hop cannot be reached: back off, and move its mail to other routes where it has any."""
