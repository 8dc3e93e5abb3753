"""What the agent asks of a message, whatever its form."""

from collections.abc import Collection
from typing import Protocol

from x400milter.agent.queue.model import Awaited, Event, SearchTerms, Summary
from x400milter.asn1.ber import Octets
from x400milter.base.failure import Failure
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.link.messages import AsMail, Outcome
from x400milter.x400.address.model import ORAddress


class StoredMessage(Protocol):
    """A decoded message. Recipients are named by their position in its envelope."""

    content: Octets
    summary: Summary
    recipients: dict[int, str]  # those that we are responsible for
    originator: ORAddress | str | None  # whom it claims to come from; None for a report

    def fingerprint(self) -> bytes:
        """The same when a peer sends the message again, and for no other message."""

    def report_events(self) -> list[Event]:
        """What a report says of its subject."""

    def subject_line(self) -> str | None:
        """None if the history must not have it, as with a security label."""

    def awaited(self, position: int, peer: Peer) -> list[Awaited]:
        """What should come back for a recipient that goes to this peer."""

    def answers(self) -> list[str]:
        """The keys of what this message answers."""

    def resent(self, message: int, config: Config) -> StoredMessage:
        """The same content, which no MTA takes for a repeat. It has no deadline."""

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        """The recipients that the rules of an MTA turn down."""

    def encode_for(self, hop: str, positions: Collection[int], message: int, config: Config) -> Octets:
        """The bytes that pass these recipients on. Raises Refused when the hop could not read them."""

    def reportable(self, position: int) -> bool:
        """Whether anybody would be told of a failure."""

    def report(
        self, outcomes: dict[int, Outcome], message: int, own_id: int, config: Config
    ) -> StoredMessage | None:
        """The report that these final outcomes call for."""


def search_terms(stored: StoredMessage, as_mail: AsMail | None) -> SearchTerms:
    """The mail's subject is the better one: X.400 may have it shortened, transliterated or not at all."""
    subject = stored.subject_line()
    if not as_mail:
        return SearchTerms(subject=subject or "")
    addresses = (as_mail.sender, *as_mail.addresses)
    return SearchTerms(subject="" if subject is None else as_mail.subject, addresses=addresses)
