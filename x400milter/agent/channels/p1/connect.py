"""Calling a peer, as far as the end of the bind."""

import asyncio
import errno
import os
import secrets
import socket
import ssl
from collections.abc import Callable
from datetime import UTC, datetime

from x400milter.agent.channels.p1 import authentication, tls
from x400milter.agent.channels.p1.connection import Connection
from x400milter.agent.channels.p1.recovery import SECRET_OCTETS
from x400milter.base.buffer import Buffer
from x400milter.base.text import printable
from x400milter.config.p1 import P1Peer
from x400milter.config.root import Config
from x400milter.osi import bind, rtse_apdu
from x400milter.osi.address import NetworkAddress, Selectors
from x400milter.osi.errors import Cut, LayerError, Refusal
from x400milter.osi.rtse import Association
from x400milter.osi.rtse_apdu import OpenAccept, OpenRequest, Terms
from x400milter.osi.spdu import Reference


class Connector:
    def __init__(
        self,
        config: Config,
        tls_context: ssl.SSLContext | None,
        hop: str,
        peer: P1Peer,
        new_buffer: Callable[[], Buffer] = Buffer,
    ) -> None:
        self._new_buffer = new_buffer
        self._config, self._tls_context, self._hop, self._peer = config, tls_context, hop, peer

    async def dial(self, recover: Reference | None = None) -> Connection:
        """A bound association. A LayerError says in a sentence why there is none."""
        failure: LayerError = Cut("TCP", "the peer has no address, so it can only call us")
        for network in self._peer.address.networks if self._peer.address else ():
            try:
                return await self._dial(network, recover)
            except Cut as error:
                failure = error
        raise failure

    async def _dial(self, network: NetworkAddress, recover: Reference | None) -> Connection:
        deadline = asyncio.get_running_loop().time() + self._config.p1.bind_timeout
        connection = Connection(Association(self._config.limits.message_size, new_buffer=self._new_buffer))
        await self._connect(connection, network, deadline)
        try:
            called = self._peer.address.selectors if self._peer.address else Selectors()
            connection.association.open(
                self._request(recover), self._config.p1.selectors or Selectors(), called
            )
            accept = await connection.event(deadline)
            assert isinstance(accept, OpenAccept)
            self._check(accept, recover)
        except Refusal:
            connection.association.abort()
            await connection.close()
            raise
        except BaseException:
            connection.cut()
            raise
        return connection

    async def _connect(self, connection: Connection, network: NetworkAddress, deadline: float) -> None:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout_at(deadline):
                transport, _ = await loop.create_connection(
                    lambda: connection, network.host, network.port, happy_eyeballs_delay=0.25
                )
        except TimeoutError:
            raise Cut("TCP", f"{network} does not answer; it may be down, or behind a firewall") from None
        except (socket.gaierror, UnicodeError) as error:
            raise Cut("DNS", f"{network.host} has no address ({error}); check the name") from None
        except OSError as error:
            raise Cut("TCP", f"{network}: {_explain(error)}") from None
        if self._peer.tls:
            try:
                connection.connection_made(await self._start_tls(transport, connection, deadline))
            except BaseException:
                transport.abort()
                raise

    async def _start_tls(
        self, transport: asyncio.Transport, connection: Connection, deadline: float
    ) -> asyncio.Transport:
        if not self._tls_context:
            raise Refusal(tls.LAYER, "we have no certificate; set p1.tls_certificate")
        if not connection.untouched:
            raise Cut(tls.LAYER, "the peer spoke or hung up before the handshake; check the port")
        name = tls.expected_name(self._peer)
        try:
            async with asyncio.timeout_at(deadline):
                secure = await asyncio.get_running_loop().start_tls(
                    transport, connection, self._tls_context, server_hostname=name
                )
        except ssl.SSLError as error:
            raise Cut(tls.LAYER, tls.explain(error)) from None
        except OSError:
            secure = None
        if not secure:
            raise Cut(tls.LAYER, "the peer did not finish the handshake; check that both sides use TLS")
        return secure

    def _request(self, recover: Reference | None) -> OpenRequest:
        peer = self._peer
        # A request to recover has no password, so the identifier that it quotes must be a secret.
        now = datetime.now(UTC).strftime("%y%m%d%H%M%SZ")
        reference = rtse_apdu.new_reference(peer.mode, secrets.token_hex(SECRET_OCTETS), now)
        terms = Terms(peer.checkpoint_size, peer.window, peer.dialogue == "two-way" or bool(peer.poll))
        credentials = None if recover else authentication.our_credentials(self._config, peer)
        return OpenRequest(peer.mode, reference, terms, credentials, recover)

    def _check(self, accept: OpenAccept, recover: Reference | None) -> None:
        peer, presented = self._peer, accept.credentials
        if recover:
            if not accept.recover or accept.recover.contents != recover.contents:
                raise Refusal(rtse_apdu.LAYER, "the peer does not recover associations")
        elif (
            presented
            and (peer.mta_name or peer.password)
            and not authentication.has_name(self._hop, peer, presented.name)
        ):
            names = f'"{printable(presented.name[:64])}", not "{peer.mta_name or self._hop}"'
            raise Refusal(bind.LAYER, f"the peer calls itself {names}; check its mta_name and address")
        elif not authentication.has_password(peer, presented):
            raise Refusal(bind.LAYER, "the peer did not present the password that we expect; check password")


def _explain(error: OSError) -> str:
    if error.errno == errno.ECONNREFUSED:
        return "the connection is refused; the MTA may be down, or the port wrong"
    cause = os.strerror(error.errno) if error.errno else str(error)
    return f"no connection ({cause}); check the address and the network"
