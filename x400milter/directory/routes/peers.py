"""Peers that only a directory defines (RFC 1801 sections 17 to 20)."""

import tomllib
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from x400milter.base.errors import Error, Unavailable
from x400milter.config.p1 import P1Peer
from x400milter.config.peer import Peer
from x400milter.config.reader import Reader
from x400milter.config.values import Secret
from x400milter.osi.address import PresentationAddress
from x400milter.routing import choice, values
from x400milter.routing.entry import BadEntry, Entry
from x400milter.routing.names import Name, key_of, name_text
from x400milter.routing.source import MtaRoute

# What x400milterSetting may set. RFC 1801 has attributes for the rest, and none of these names a file.
SETTINGS = (
    "associations",
    "messages_per_association",
    "checkpoint_size",
    "window",
    "tls",
    "tls_name",
    "sources",
    "profile",
)


class DirectoryPeer(Peer, frozen=True, kw_only=True):
    """Its own settings are those for our calls to it."""

    entry: Name
    name_for_it: str = ""
    caller: DirectoryPeer | None = None
    pulls: bool = False

    def as_caller(self) -> P1Peer | None:
        return self.caller

    def our_name(self, usual: str) -> str:
        return self.name_for_it or usual

    def may_pull(self) -> bool:
        return self.pulls


def _host(text: str) -> list[str]:
    return [network.host for network in PresentationAddress.from_text(text).networks]


def _agreed(mta_route: MtaRoute, agreement: Entry) -> dict[str, Any]:
    """Rights come from our own table alone, since an MTA's entry may be its owner's to write."""
    try:
        table = tomllib.loads("\n".join(agreement.texts("x400milterSetting")))
    except tomllib.TOMLDecodeError as error:
        raise BadEntry(f"x400milterSetting of {agreement} is not TOML: {error}") from None
    if others := table.keys() - SETTINGS:
        raise BadEntry(f"x400milterSetting of {agreement} cannot set {min(others)}")
    if calls_from := mta_route.entry.texts("callingPresentationAddress"):
        table.setdefault("sources", [host for text in calls_from for host in _host(text)])
    return table | {
        "relay_to": [
            mta_route.source.hop(key_of(text)) if "=" in text else mta_route.source.hop_called(text)
            for text in agreement.texts("x400milterRelayTo")
        ],
        "relay_to_internet": agreement.one("x400milterRelayToInternet", bool, False),
        "originators": list(agreement.texts("x400milterOriginator")),
    }


def _poll_seconds(mta_route: MtaRoute) -> float:
    """Section 19: we poll an MTA that our entry or our agreement lists, if it lets us."""
    mta, own = mta_route.entry.mta, mta_route.source.own
    polled = own.mta.polled | (mta_route.agreement.mta.polled if mta_route.agreement else {})
    if not mta.address or (mta.may_poll and mta_route.agreement is None and own.name not in mta.may_poll):
        return 0.0
    if choice.unmet(mta_route, mta.as_pulled_responder, own.mta.as_pulling_initiator):
        return 0.0
    return polled.get(mta_route.entry.name, 0.0) * 60


def _with_logins(peer: DirectoryPeer, ours: values.Login, theirs: values.Login) -> DirectoryPeer:
    return replace(
        peer,
        name_for_it=ours.name,
        our_password=Secret(ours.password),
        mta_name=theirs.name or peer.mta_name,
        password=Secret(theirs.password),
    )


def _caller(mta_route: MtaRoute, peer: DirectoryPeer) -> DirectoryPeer | None:
    """An MTA may call only under an agreement, and only if we can make the checks that we require."""
    logins = choice.credentials(mta_route, "respondingRTSCredentials")
    required = mta_route.source.own.mta.as_responder
    if not logins or required & choice.BEYOND_US:
        return None
    if "simple-authentication" in required and not logins.request.password:
        return None
    if "network-address" in required and not peer.sources:
        return None
    return _with_logins(peer, logins.response, logins.request)


def _peer(mta_route: MtaRoute) -> DirectoryPeer:
    mta, own = mta_route.entry.mta, mta_route.source.own.mta
    table = _agreed(mta_route, mta_route.agreement) if mta_route.agreement else {}
    table["mta_name"] = next(iter(mta_route.entry.texts("mTAName")), mta_route.entry.spelt[-1][0][1])
    table["mode"] = choice.mode_of(mta) or "1988"
    if mta.address:
        table["address"] = str(mta.address)
    reader = Reader(Path(str(mta_route.agreement or mta_route.entry)))
    settings = reader.read(Peer, table)
    if settings is None or reader.problems:
        raise BadEntry("; ".join(reader.problems))
    two_way = "twa" in {own.initiator_mode, mta_route.agreement and mta_route.agreement.mta.initiator_mode}
    peer = replace(
        DirectoryPeer(**asdict(settings), entry=mta_route.entry.name),
        dialogue="two-way" if two_way and mta.responder_mode == "twa" else "monologue",
        poll=_poll_seconds(mta_route),
        pulls=choice.may_pull(mta_route),
    )
    peer = replace(peer, caller=_caller(mta_route, peer))
    if mta.responder_mode == "pull-only":
        peer = replace(peer, address=None, poll=0.0)
    logins = choice.credentials(mta_route, "initiatingRTSCredentials") or values.Credentials()
    return _with_logins(peer, logins.request, logins.response)


def peer_of(mta_route: MtaRoute) -> DirectoryPeer:
    """Raises Unavailable, so that mail waits until a fault in our own agreement is mended."""
    try:
        return _peer(mta_route)
    except Error as error:
        raise Unavailable(f"the peer {name_text(mta_route.entry.spelt)} cannot be used: {error}") from None
