"""What engines and the agent say to each other.

On the wire a message is a frame with VERSION, a MessagePack frame with the exchange's number and one of
these values, and then one frame for each content. The tags and the names of the fields are on the wire, so
neither may change: an engine and its agent can be of different releases.
"""

from typing import Literal

from msgspec import Struct

from x400milter.base.failure import Failure
from x400milter.base.profile import DEFAULT_PROFILE, Profile

VERSION = b"x400milter/1"

Form = Literal["x400", "mule"]  # a BER MTS-APDU, or the payload of RFC 8494 as mail.mule stores it


class Message(Struct, frozen=True):
    """Members that a receiver does not know are ignored, so adding one needs no new VERSION."""


class Reachable(Struct, frozen=True, tag="Reachable"):
    peer: str
    form: Form = "x400"
    profile: Profile = DEFAULT_PROFILE


class Unreachable(Struct, frozen=True, tag="Unreachable"):
    failure: Failure


class Resolve(Message, frozen=True, tag="Resolve"):
    """Engine to agent: can this mail address be reached? The agent maps it itself."""

    address: str


class Resolved(Message, frozen=True, tag="Resolved"):
    answer: Reachable | Unreachable


class Item(Struct, frozen=True):
    """Describes one content of a Submit."""

    form: Form
    # The same for every repeat of a mail. Conversion adds the time, so only the engine can tell.
    fingerprint: bytes


class Submit(Message, frozen=True, tag="Submit"):
    """Engine to agent: take custody of these contents, in one commit."""

    items: tuple[Item, ...]
    sender: str = ""
    message_id: str = ""
    mta_queue_id: str = ""


class Receipt(Struct, frozen=True):
    queue_id: str
    # By position among the content's recipients, from 0. These stay the engine's to answer for.
    refused: dict[int, Failure] = {}


class Submitted(Message, frozen=True, tag="Submitted"):
    receipts: tuple[Receipt, ...]  # one for each item


class Deliver(Message, frozen=True, tag="Deliver"):
    """Agent to engine: turn the one content into mail, and hand it to the relay.

    An X.400 content has the responsibility bit set for just the recipients to serve.
    """

    queue_id: str
    form: Form
    profile: Profile = DEFAULT_PROFILE  # of the peer that sent it


class Outcome(Struct, frozen=True):
    failure: Failure | None = None
    # The relay took the DSN parameters, so it sends the report of success (RFC 2156 Appendix A 3.2).
    relay_reports: bool = False
    reply: str = ""  # what the relay answered; it holds the relay's queue ID


class Delivered(Message, frozen=True, tag="Delivered"):
    # By position among all the content's recipients, from 0. A report has the one position 0.
    outcomes: dict[int, Outcome]
    message_id: str = ""


class Ready(Message, frozen=True, tag="Ready"):
    """Engine to agent, repeated as a sign of life: how many deliveries it takes at a time."""

    slots: int
    working: tuple[int, ...] = ()  # the deliveries that it holds, also from an earlier connection


class Done(Message, frozen=True, tag="Done"):
    """The agent's answer to Delivered, once the outcomes are committed. With number 0, a sign of life."""


class Failed(Message, frozen=True, tag="Failed"):
    """The answer to any request that could not be served."""

    failure: Failure


Action = Literal["retry", "hold", "release", "bounce", "delete"]


class Act(Message, frozen=True, tag="Act"):
    """Operator to agent, on its own host only: do this to some recipients of these transfers."""

    action: Action
    transfers: dict[int, tuple[int, ...]]  # the recipients' positions
    reason: str = ""


class Acted(Message, frozen=True, tag="Acted"):
    done: tuple[int, ...]
    busy: tuple[int, ...]  # being sent at this moment


class AskState(Message, frozen=True, tag="AskState"):
    """Operator to agent: what only the running agent knows."""


class Emcon(Message, frozen=True, tag="Emcon"):
    """Operator to agent: begin or end the silence of these peers, or else of this node. Answered by Done."""

    silent: bool
    peers: tuple[str, ...] = ()


class Contact(Struct, frozen=True):
    """How the last attempts to reach a hop went."""

    failures: int = 0
    retry_at: float = 0.0
    last_error: str = ""
    last_contact: float = 0.0
    refused_call: str = ""  # why its last call was turned away


class State(Message, frozen=True, tag="State"):
    hops: dict[str, Contact]
    engines: int  # workers that take deliveries
    fault: str = ""  # why the queue takes no mail
    problems: tuple[str, ...] = ()  # of the channels


OperatorRequest = Act | AskState | Emcon
AnyMessage = (Resolve | Resolved | Submit | Submitted | Deliver | Delivered | Ready | Done | Failed) | (
    OperatorRequest | Acted | State
)
