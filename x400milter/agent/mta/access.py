"""Who may send what. These are all the rules that keep the gateway from being an open relay.

The local mail system is trusted: it may send as anybody, to any peer. But a peer with a list of `senders`
gets mail only from those.

A peer has only what its settings grant:

- It may send as the addresses in its `originators`, or as any if that is unset.
- It may reach the mail domains in `mail.domains`.
- It may reach another peer that is in its `relay_to`.
- It may reach any other mail address only with `relay_to_internet`. An address with a route in its local
  part, such as `eve%elsewhere@ours`, counts as one of those.

A report is held to the rights of whoever sent its subject, since an originator can be forged. If that was a
peer that has gone since, the report may go to any peer, but not to the Internet.

A report should come from the peer that its subject went to, but networks may route it by another way. One
from another peer is marked as unconfirmed. It is refused if it speaks of addresses outside that peer's
`originators`.

Who a
caller is gets settled before any of this, by the channel.
"""

import re
from collections.abc import Callable, Iterable

from msgspec import Struct

from x400milter.agent.queue.model import MAIL, Hops, Subject
from x400milter.base.errors import AddressError
from x400milter.base.failure import Diagnostic, Failure
from x400milter.config.peer import ANY_DOMAIN, ANY_PEER, Peer, domain_scopes
from x400milter.link.messages import Form
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.model import ORAddress

# The relay trusts us, and would obey a route in the local part.
_SENDER_ROUTING = re.compile(r"[%!@]")

FOR_REPORTS_TO_A_GONE_PEER = Peer(relay_to=(ANY_PEER,))


class Mailbox(Struct, frozen=True):
    """An address that is handed to the local mail system."""

    local_part: str
    domain: str
    ours: bool  # it does not go on to the Internet
    mule_peers: Hops = ()  # the mail system will hand it back for one of these
    if_refused: Failure | None = None  # to say in place of "relaying denied"


class Destination(Struct, frozen=True):
    """Where routing leads. With both, the mail system gets it first and hands it back for the peers."""

    peers: Hops = ()
    mailbox: Mailbox | None = None

    @property
    def hops(self) -> Hops:
        return (MAIL,) if self.mailbox else self.peers


def _refusal(text: str) -> Failure:
    return Failure("5.7.1", text, diagnostic=Diagnostic.NO_BILATERAL_AGREEMENT)


def check_originator(name: str, peer: Peer, originator: ORAddress | str | None) -> Failure | None:
    """Why the peer may not send a message from this O/R address or mail address."""
    if originator is None or not peer.originators:
        return None
    if isinstance(originator, str):
        scopes = (*domain_scopes(originator.rpartition("@")[2].lower()), ANY_DOMAIN)
        allowed = any(scope.domain in scopes for scope in peer.originators)
    else:
        allowed = any(map(upgrade_address(originator).is_under, peer.originator_prefixes))
    return None if allowed else _refusal(f"{name} may not send mail from {originator}")


def hops_open_to(sender: str, hops: Hops, peer_of: Callable[[str], Peer]) -> Hops | Failure:
    """For mail from the mail system. The null sender of a report always passes."""

    def is_open(peer: Peer) -> bool:
        return not (sender and peer.senders) or any(each.covers(sender) for each in peer.senders)

    open_hops = tuple(hop for hop in hops if is_open(peer_of(hop)))
    return open_hops or _refusal(f"{sender} is not among the senders that may write to {hops[0]}")


def doubt_about_report(
    name: str, peer: Peer, recipients: Iterable[str], subject: Subject, form: Form
) -> Failure | str | None:
    """For a report from this peer on these recipients: a refusal, a remark, or None if it is as expected."""
    remark = None
    everywhere = set[str]().union(*subject.hops.values())  # for a recipient that was redirected further on
    for recipient in recipients:
        if name not in (hops := subject.hops.get(recipient.lower(), everywhere)):
            where = f"the message went to {' or '.join(sorted(hops))}"
            if check_originator(name, peer, recipient if form == "mule" else _or_address(recipient)):
                return _refusal(f"{name} may not report on {recipient}: {where}")
            remark = f"unconfirmed: this report came from {name}, but {where}"
    return remark


def _or_address(text: str) -> ORAddress:
    try:
        return ORAddress.from_text(text)
    except AddressError:
        return ORAddress()


def _reachable(peer: Peer, others: Hops) -> Hops:
    return tuple(other for other in others if other in peer.relay_to or ANY_PEER in peer.relay_to)


def permitted_hops(name: str, peer: Peer, destination: Destination) -> Hops | Failure:
    """The hops to a destination that the peer may use."""
    if name == MAIL:
        return destination.hops
    peers, mailbox = _reachable(peer, destination.peers), destination.mailbox
    if destination.peers and not peers:
        return _refusal(f"relaying denied: {name} may not reach the peer {destination.peers[0]}")
    if not mailbox:
        return peers
    granted = mailbox.ours or bool(_reachable(peer, mailbox.mule_peers))
    if peer.relay_to_internet or (granted and not _SENDER_ROUTING.search(mailbox.local_part)):
        return (MAIL,)
    if mailbox.if_refused and not granted:
        return mailbox.if_refused
    return _refusal(f"relaying denied: {name} may not reach {mailbox.local_part}@{mailbox.domain}")
