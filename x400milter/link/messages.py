"""What engines and the agent say to each other.

On the wire a message is a frame with VERSION, a MessagePack frame with the exchange's number and one of
these values, and then one frame for each content. The tags and the names of the fields are on the wire, so
neither may change: an engine and its agent can be of different releases.

A receiver does not answer a kind of message that it does not know. So each later kind belongs to a feature,
and is sent only to an end that has named that feature: an engine in `Ready`, an agent in `Done`.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from x400milter.base.failure import Failure, try_later
from x400milter.base.profile import DEFAULT_PROFILE, Profile

VERSION = b"x400milter/1"

PIECES = "pieces"  # InPieces, Fetch and Piece
MESSAGE_IDS = "message-ids"  # FindMessageIds
RESOLVE_AHEAD = "resolve-ahead"  # ResolveAhead
RELAY_CHECK = "relay-check"  # CheckRelay

_Count = Annotated[int, Meta(ge=0)]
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
    sender: str | None = None  # None if it is not told; empty for the null sender


class Resolved(Message, frozen=True, tag="Resolved"):
    answer: Reachable | Unreachable


class ResolveAhead(Message, frozen=True, tag="ResolveAhead"):
    """Engine to agent: which of these addresses can be reached, as far as that is known without a look-up?"""

    addresses: tuple[str, ...]
    sender: str


class ResolvedAhead(Message, frozen=True, tag="ResolvedAhead"):
    reachable: dict[str, Reachable]  # `Resolve` tells about the others


class FindMessageIds(Message, frozen=True, tag="FindMessageIds"):
    """Engine to agent: which Message-IDs does it remember under these keys?"""

    keys: tuple[str, ...]


class FoundMessageIds(Message, frozen=True, tag="FoundMessageIds"):
    ids: dict[str, str]  # by key, for those that it knows


class InPieces(Struct, frozen=True):
    """Stands for the contents of a message, which then has no frames for them."""

    ticket: int
    sizes: tuple[_Count, ...]


class Fetch(Message, frozen=True, tag="Fetch"):
    """Either way: send this part of one of the ticket's contents."""

    ticket: int
    index: _Count
    offset: _Count
    length: _Count


class Piece(Message, frozen=True, tag="Piece"):
    """The answer to Fetch, with one frame. That is empty if the content is no longer on offer."""


class AsMail(Struct, frozen=True):
    """What the history keeps of a message in its form as mail."""

    sender: str = ""
    subject: str = ""  # empty if the mail has a security label
    addresses: tuple[str, ...] = ()  # its author and recipients
    references: tuple[tuple[str, str], ...] = ()  # of a receipt: what it says, and of which Message-ID


class DelayNotice(Struct, frozen=True, array_like=True):
    """What a DSN for a delay needs, and X.400 cannot carry. The queue stores it as JSON."""

    envid: str | None
    recipients: dict[int, tuple[str, str | None]]  # by position, if NOTIFY allows: the address and ORCPT


class Item(Struct, frozen=True):
    """Describes one content of a Submit."""

    form: Form
    # The same for every repeat of a mail. Conversion adds the time, so only the engine can tell.
    fingerprint: bytes
    references: tuple[tuple[str, str], ...] = ()  # labels and values by which `track` finds it
    notes: tuple[str, ...] = ()  # for its history
    as_mail: AsMail | None = None
    delay_notice: DelayNotice | None = None


class Submit(Message, frozen=True, tag="Submit"):
    """Engine to agent: take custody of these contents, in one commit."""

    items: tuple[Item, ...]
    sender: str = ""
    message_id: str = ""
    mta_queue_id: str = ""
    in_pieces: InPieces | None = None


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
    in_pieces: InPieces | None = None


class Outcome(Struct, frozen=True):
    failure: Failure | None = None
    # The relay took the DSN parameters, so it sends the report of success (RFC 2156 Appendix A 3.2).
    relay_reports: bool = False
    reply: str = ""  # what the relay answered; it holds the relay's queue ID


class Delivered(Message, frozen=True, tag="Delivered"):
    # By position among all the content's recipients, from 0. A report has the one position 0.
    outcomes: dict[int, Outcome]
    message_id: str = ""
    references: tuple[tuple[str, str], ...] = ()  # as in Item
    as_mail: AsMail | None = None


class Ready(Message, frozen=True, tag="Ready"):
    """Engine to agent, repeated as a sign of life: how many deliveries it takes at a time."""

    slots: int
    working: tuple[int, ...] = ()  # the deliveries that it holds, also from an earlier connection
    features: tuple[str, ...] = ()
    worker: str = ""  # the same on each connection that one process makes


class CheckRelay(Message, frozen=True, tag="CheckRelay"):
    """Agent to engine: can the relay be used again? Answered by RelayIsBack, or not at all."""


class RelayIsBack(Message, frozen=True, tag="RelayIsBack"):
    pass


class Done(Message, frozen=True, tag="Done"):
    """The agent's answer to Delivered, once the outcomes are committed. With number 0, a sign of life.

    An engine sends it to ask for the agent's features. An agent that has none answers with Failed.
    """

    features: tuple[str, ...] = ()


class Failed(Message, frozen=True, tag="Failed"):
    """The answer to any request that could not be served."""

    failure: Failure


KEY_REMOVED = try_later("this engine's key is no longer in the X.400 agent's engine_keys", "4.7.0")

Action = Literal["retry", "hold", "release", "bounce", "delete"]


class Act(Message, frozen=True, tag="Act"):
    """Operator to agent, on its own host only: do this to some recipients of these transfers."""

    action: Action
    transfers: dict[int, tuple[int, ...]]  # the recipients' positions
    reason: str = ""
    operator: str = ""


class Resend(Message, frozen=True, tag="Resend"):
    """Operator to agent: queue an archived message again. Answered by Submitted."""

    message: int
    recipients: tuple[str, ...] = ()  # as the history spells them; none stands for all
    operator: str = ""


class Dismiss(Message, frozen=True, tag="Dismiss"):
    """Operator to agent: no longer wait for the reports on these messages. Answered by Done."""

    messages: tuple[int, ...]
    operator: str = ""


class Reached(Message, frozen=True, tag="Reached"):
    """Operator to agent: this peer has just answered a ping. Answered by Done."""

    peer: str


class Acted(Message, frozen=True, tag="Acted"):
    done: tuple[int, ...]
    busy: tuple[int, ...]  # being sent at this moment


class AskState(Message, frozen=True, tag="AskState"):
    """Operator to agent: what only the running agent knows."""


class Emcon(Message, frozen=True, tag="Emcon"):
    """Operator to agent: begin or end the silence of these peers, or else of this node. Answered by Done."""

    silent: bool
    peers: tuple[str, ...] = ()
    operator: str = ""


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
    warnings: tuple[str, ...] = ()  # what needs attention, though mail flows


OperatorRequest = Act | Resend | Dismiss | Reached | AskState | Emcon
EngineRequest = Resolve | ResolveAhead | Submit | FindMessageIds
AnyMessage = (
    (EngineRequest | Resolved | ResolvedAhead | Submitted | FoundMessageIds | Done | Failed)
    | (Deliver | Delivered | Ready | CheckRelay | RelayIsBack | Fetch | Piece)
    | (OperatorRequest | Acted | State)
)
