"""Opens a connection to an LDAP server, at whichever of its addresses answers.

libldap has two ways to connect. One tries every address, but spins for ever on a TLS handshake that stalls.
The other, OPT_CONNECT_ASYNC, tries only the first. So for ldap:// we open the socket ourselves. For ldaps://
python-ldap takes no socket, so we try the handshakes first, and use the former way only if none stalls.
"""

import socket
import ssl
from typing import Any

import ldap
from msgspec import Struct

from x400milter.base.certificates import why_untrusted
from x400milter.base.errors import Unavailable
from x400milter.config.directory import LdapSection, LdapServer

NO_ANSWER = "no answer in time (ldap.timeout)"
_CHECK = "check ldap.tls_ca and the server's name"


class _Handshakes(Struct):
    """What a host's addresses made of a TLS handshake."""

    addresses: int
    answered: bool = False
    stalled: bool = False
    untrusted: str | None = None  # libldap has the last word, but gives no reason


def connect(server: LdapServer, settings: LdapSection) -> Any:
    """A bound connection. Raises Unavailable or an LDAPError."""
    try:
        return (_connect_ldaps if server.scheme == "ldaps" else _connect_ldap)(server, settings)
    except TimeoutError:
        raise Unavailable(NO_ANSWER) from None
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Unavailable(f"Can't contact LDAP server: {cause}") from None


def _connect_ldap(server: LdapServer, settings: LdapSection) -> Any:
    with socket.create_connection((server.address.host, server.address.port), settings.timeout) as opened:
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        connection = ldap.initialize(str(server), fileno=opened.fileno())
        opened.detach()  # libldap closes it
    _set_options(connection, settings, tls=settings.start_tls, asynchronous=True)
    if settings.start_tls:
        try:
            connection.start_tls_s()
        except ldap.CONNECT_ERROR:
            raise Unavailable(f"StartTLS stalled, or the certificate is not trusted; {_CHECK}") from None
    return _bind(connection, settings)


def _connect_ldaps(server: LdapServer, settings: LdapSection) -> Any:
    tried = _try_handshakes(server, settings)
    connection = ldap.initialize(str(server))
    _set_options(connection, settings, tls=True, asynchronous=tried.stalled or tried.addresses == 1)
    try:
        return _bind(connection, settings)
    except ldap.SERVER_DOWN:
        if tried.untrusted:
            raise Unavailable(f"its certificate is not trusted ({tried.untrusted}); {_CHECK}") from None
        raise


def _try_handshakes(server: LdapServer, settings: LdapSection) -> _Handshakes:
    """Raises OSError if no address answers."""
    context = ssl.create_default_context(cafile=settings.tls_ca)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # as libldap has it
    host, port = server.address.host, server.address.port
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    tried, failure = _Handshakes(len(found)), OSError("it has no address")
    for *_, place in found:
        connected = False
        try:
            with socket.create_connection((str(place[0]), port), settings.timeout) as opened:
                connected = True
                context.wrap_socket(opened, server_hostname=host).close()
            tried.answered = True
        except ssl.SSLError as error:
            tried.answered, tried.untrusted = True, tried.untrusted or why_untrusted(error)
        except OSError as error:
            failure = error
            tried.stalled |= connected and isinstance(error, TimeoutError)
    if not tried.answered:
        raise failure
    return tried


def _set_options(connection: Any, settings: LdapSection, *, tls: bool, asynchronous: bool) -> None:
    connection.timeout = settings.timeout
    options = {
        ldap.OPT_PROTOCOL_VERSION: ldap.VERSION3,
        ldap.OPT_REFERRALS: 0,
        ldap.OPT_DEREF: ldap.DEREF_NEVER,
        ldap.OPT_NETWORK_TIMEOUT: settings.timeout,
        ldap.OPT_TIMEOUT: settings.timeout,
        ldap.OPT_CONNECT_ASYNC: ldap.OPT_ON if asynchronous else ldap.OPT_OFF,
    }
    if tls:
        options[ldap.OPT_X_TLS_REQUIRE_CERT] = ldap.OPT_X_TLS_DEMAND
        if authorities := settings.tls_ca or ssl.get_default_verify_paths().cafile:
            options[ldap.OPT_X_TLS_CACERTFILE] = str(authorities)
        options[ldap.OPT_X_TLS_NEWCTX] = 0  # last, since it applies the others
    for option, value in options.items():
        connection.set_option(option, value)


def _bind(connection: Any, settings: LdapSection) -> Any:
    connection.simple_bind_s(str(settings.bind_dn or ""), settings.password.reveal())
    return connection
