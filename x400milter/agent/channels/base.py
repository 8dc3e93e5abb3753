"""What a channel and the rest of the agent see of each other."""

from collections.abc import Callable, Collection
from typing import Protocol

from msgspec import Struct

from x400milter.agent.queue.model import Lease, MailIds, References
from x400milter.asn1.ber import Octets
from x400milter.base.buffer import Buffer
from x400milter.base.errors import Error
from x400milter.base.failure import Failure
from x400milter.config.root import Config
from x400milter.link.messages import AsMail, DelayNotice, Delivered, Form, Outcome, Reachable, Receipt


class Share(Struct, frozen=True):
    """Whose the recipients of a multicast are, by position."""

    ours: list[int]
    others: dict[int, str]  # whose, in words


class Multicast(Struct, frozen=True):
    """A message that other nodes have received too."""

    heard_by: tuple[str, ...]  # the peers that we know to have it, with its sender
    share: Share | None = None  # if the sender has said
    has_one_for_us: bool = False  # the sender routes at least one recipient to this node


class Incoming(Struct, frozen=True):
    content: Octets
    form: Form = "x400"
    fingerprint: bytes = b""  # for converted mail, where only the engine can tell a repeat
    whole_size: int | None = None  # set if the message is too large, and `content` is only its start
    multicast: Multicast | None = None
    unreadable: str = ""  # why the channel could not unwrap it
    references: References = ()
    notes: tuple[str, ...] = ()  # what conversion left behind
    as_mail: AsMail | None = None
    delay_notice: DelayNotice | None = None


class TooLargeToReport(Error):
    """A message is too large, and no report on it would reach its originator. The peer must keep it."""


class ChannelQueue(Protocol):
    """Custody changes hands here. A coroutine that changes the queue returns once that is committed."""

    async def resolve(self, address: str, sender: str = "") -> Reachable | Failure:
        """Whether a recipient of the mail system can be reached, and in what form."""

    def resolve_ahead(self, addresses: Collection[str], sender: str) -> dict[str, Reachable]:
        """Those that `resolve` finds reachable without asking DNS or LDAP."""

    async def find_message_ids(self, keys: Collection[str]) -> dict[str, str]:
        """The Message-IDs that the history has for shortened ones, or for MTS identifiers."""

    def new_buffer(self) -> Buffer:
        """For a message that arrives in pieces."""

    async def admit(self, origin: str, *messages: Incoming, mail_ids: MailIds = ...) -> list[Receipt]:
        """Take messages in one commit. After Unavailable or TooLargeToReport, the sender keeps them."""

    async def wait(self, hop: str) -> None:
        """Return when the hop has work, and is not backing off."""

    async def has_work(self, hop: str) -> bool:
        """Whether `lease` would give a transfer."""

    async def lease(self, *hops: str, largest: int | None = None, urgency: int | None = None) -> Lease | None:
        """The most urgent transfer that is ready, even for a hop that is backing off.

        Every lease must end in `sent`, `failed`, `settle`, `set_aside` or `release`.
        """

    async def lease_alongside(self, lease: Lease, hops: Collection[str]) -> list[Lease]:
        """Transfers of the same message for these hops, to go in one multicast."""

    async def lease_by_id(self, transfer: int) -> Lease | None:
        """A transfer that was under way before a restart, unless it is gone or leased."""

    async def is_leased(self, transfer: int) -> bool: ...

    async def content(self, lease: Lease, *alongside: Lease) -> Octets:
        """The bytes to send: the same each time, so that a broken transfer can resume.

        A large one lies in a spool (see `runtime.spool`). Raises Refused, or Unavailable.
        """

    async def sent(self, lease: Lease, *, wait: bool = True) -> None:
        """The next hop has confirmed the transfer. Without `wait`, the commit may follow in a moment."""

    async def failed(self, lease: Lease, failure: Failure) -> None:
        """The transfer is tried later or reported, as the failure says."""

    async def settle(
        self, lease: Lease, outcomes: dict[int, Outcome], delivered: Delivered | None = None
    ) -> None:
        """Commit each recipient's outcome, and end the lease."""

    async def set_aside(self, lease: Lease, why: str) -> None:
        """The transfer does harm, and waits for the operator."""

    def release(self, lease: Lease) -> None:
        """The transfer was not tried, or was not at fault."""

    async def delay_warning_due(self, lease: Lease) -> float | None:
        """When the sender has asked to hear that the message is late (RFC 2852 4.1.3)."""

    async def warn_of_delay(self, lease: Lease, *alongside: Lease) -> None:
        """Queue a DSN that says "delayed". Raises Unavailable."""

    async def reserve_association(self, hop: str, most: int) -> Callable[[], None] | None:
        """Gives the function that ends the reservation, or None if the site's agents have that many."""

    def hop_up(self, hop: str) -> None:
        """The hop answered: end its back-off."""

    def hop_down(self, hop: str, why: str) -> None:
        """The hop cannot be reached: back off, and move its mail to other routes where it has any."""

    def reset_backoff(self, hop: str, error: str = "") -> None:
        """The channel paces this hop by itself. `error` is what to show as the hop's trouble."""

    def call_refused(self, hop: str, why: str) -> None:
        """Show why a caller that claimed to be this peer was turned away. Empty once one has got in."""


class Channel:
    """What the agent calls. A channel overrides what it needs."""

    @property
    def engines(self) -> int:
        """The engine workers that take deliveries through it."""
        return 0

    async def start(self) -> None:
        """Open sockets. Raises one of our errors."""

    async def run(self) -> None:
        """Until it is cancelled. An exception ends the agent, which is then started again."""

    async def stop(self) -> None:
        """Finish or give up what is under way."""

    def reconfigure(self, config: Config) -> None:
        """Raises one of our errors with nothing changed."""

    def peers_changed(self, config: Config, complete: bool) -> None:
        """The directory's peers have changed. Until `complete`, an unknown caller may be one of them."""

    def problem(self) -> str:
        """What keeps the channel from working, for `status` and the health check."""
        return ""

    def wake(self, hop: str) -> None:
        """The hop may have new work."""

    def recall(self, transfer: int) -> None:
        """The operator wants a transfer. A channel that keeps leases for long releases this one."""
