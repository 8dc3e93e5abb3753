"""One question to one name server, through lost datagrams, truncation and ignorance of EDNS."""

from typing import Any

import dns.exception
import dns.name
import dns.nameserver
import dns.rcode
import dns.rdatatype
import dns.resolver

from x400milter.base.errors import Unavailable
from x400milter.config.values import HostPort

_PAYLOAD = 1232  # fits any path without fragments
_WITHOUT_EDNS = (dns.rcode.FORMERR, dns.rcode.NOTIMP, dns.rcode.BADVERS)  # RFC 6891 7
_EARLY = 0.25  # the part of the time-out after which a question is repeated


def _ask(server: HostPort, name: dns.name.Name, seconds: float, edns: bool) -> Any:
    """The response, whatever its code. The resolver turns to TCP for one that is truncated."""
    resolver = dns.resolver.Resolver(configure=False)
    resolver.nameservers = [dns.nameserver.Do53Nameserver(server.host, server.port)]
    resolver.timeout = resolver.lifetime = seconds
    resolver.use_edns(0 if edns else -1, payload=_PAYLOAD)
    try:
        return resolver.resolve(name, dns.rdatatype.PX, search=False, raise_on_no_answer=False).response
    except dns.resolver.NXDOMAIN as error:
        return error.kwargs["responses"][name]
    except dns.resolver.NoNameservers as error:
        *_, cause, response = error.kwargs["errors"][-1]
        if response is None:
            raise Unavailable(str(cause) or "it hung up") from None
        return response


def ask_for_px(server: HostPort, name: dns.name.Name, timeout: float) -> Any:
    """The server's response. Raises Unavailable or a DNSException.

    A lost datagram and a firewall that drops EDNS look alike, so the second try is without it. The third
    waits the whole time, for a server that is only slow.
    """
    for edns in (True, False):
        try:
            response = _ask(server, name, timeout * _EARLY, edns)
        except dns.exception.Timeout:
            continue
        if edns or response.rcode() != dns.rcode.REFUSED:  # only EDNS can say why it refuses
            break
    else:
        response = _ask(server, name, timeout, edns := True)
    if edns and response.rcode() in _WITHOUT_EDNS:
        return _ask(server, name, timeout, edns=False)
    return response
