"""`ping`: a bind and a release, without mail."""

import asyncio
import contextlib

from x400milter.agent.admin.status import status as read_status
from x400milter.agent.channels.p1 import authentication, tls
from x400milter.agent.channels.p1.connect import Connector
from x400milter.agent.mta.router import Router
from x400milter.base import human
from x400milter.base.errors import Unavailable
from x400milter.config.p1 import P1Peer
from x400milter.config.root import Config
from x400milter.link.control import ask
from x400milter.link.messages import Done, Reached
from x400milter.osi.events import Released
from x400milter.osi.rtse_apdu import Terms

_TELLING_SECONDS = 5.0


def p1_peers(config: Config, wanted: str) -> dict[str, P1Peer]:
    """The directory is asked only if the configuration lacks the wanted one."""
    known = authentication.configured(config)
    if wanted not in known and config.ldap.servers:
        known |= Router(config).peers.in_directory()
    return known


async def bind_and_release(config: Config, name: str, peer: P1Peer) -> Terms:
    connection = await Connector(config, tls.context(config.p1, server=False), name, peer).dial()
    try:
        connection.association.release()
        deadline = asyncio.get_running_loop().time() + config.p1.bind_timeout
        while not isinstance(await connection.event(deadline), Released):
            pass  # it may ask for the turn; its mail stays with it
    finally:
        connection.cut()
    return connection.association.terms


def tell_agent(config: Config, name: str) -> None:
    """With no mail for the peer, the agent would never find out that it is up again."""
    with contextlib.suppress(Unavailable):  # it need not be running
        ask(config, Reached(name), Done, seconds=_TELLING_SECONDS)


def last_ack(config: Config, name: str) -> str:
    """When a P_Mul peer was last heard, in words. Raises Unavailable if it does not seem to be up."""
    status = read_status(config)
    peer = next(peer for peer in status.peers if peer.peer == name)
    start = f"{name}: P_Mul has no login to try, so nothing was sent;"
    if peer.state == "silent":
        raise Unavailable(f"{start} {'this node' if status.silent else 'it'} is silent (x400milter emcon)")
    if not status.running:
        raise Unavailable(f"{start} the agent, which hears its Acks, is not running")
    if peer.state == "down":
        raise Unavailable(f"{start} {peer.last_error}")
    if not peer.last_contact:
        raise Unavailable(f"{start} no Ack has come since the agent started, so send it a mail")
    return f"{start} its last Ack came {human.age(peer.last_contact)} ago"
