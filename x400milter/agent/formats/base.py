"""What the queue needs to know of a message, whatever its form."""

from collections.abc import Collection
from typing import Literal, Protocol

from msgspec import Struct

from x400milter.agent.mta.router import Router, RouteResult
from x400milter.base.failure import Failure
from x400milter.config.root import Config
from x400milter.link.messages import Form, Outcome

NORMAL = 6  # MT-PRIORITY 0 on P_Mul's scale of urgency (RFC 8494 3, step 6)


class Summary(Struct, frozen=True, kw_only=True):
    form: Form
    kind: Literal["message", "probe", "report", "unreadable"]
    originator: str = ""
    mts_id: str = ""  # for a report, that of its subject
    urgency: int = NORMAL
    not_before: float = 0.0
    not_after: float | None = None


class Origin(Struct, frozen=True):
    """Who handed us a message. That decides where it may go."""

    name: str
    of_subject: str | None = None  # for a report on a message that passed through us: who handed us that
    redirected: bool = False  # the message is a copy that we made for other recipients


class Event(Struct, frozen=True):
    """A line of a message's history."""

    recipient: str
    event: str
    detail: str = ""


class StoredMessage(Protocol):
    """A decoded message. Recipients are named by their position in its envelope."""

    content: bytes
    summary: Summary
    recipients: dict[int, str]  # those that we are responsible for

    def fingerprint(self) -> bytes:
        """The same when a peer sends the message again, and for no other message."""

    def report_events(self) -> list[Event]:
        """What a report says of its subject."""

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        """The recipients that the rules of an MTA turn down."""

    def route(self, position: int, router: Router, origin: Origin, seed: int) -> RouteResult: ...

    def encode_for(self, hop: str, positions: Collection[int], message: int, config: Config) -> bytes:
        """The bytes that pass these recipients on. Raises Refused when the hop could not read them."""

    def reportable(self, position: int) -> bool:
        """Whether anybody would be told of a failure."""

    def report(
        self, outcomes: dict[int, Outcome], message: int, own_id: int, config: Config
    ) -> "StoredMessage | None":
        """The report that these final outcomes call for."""
