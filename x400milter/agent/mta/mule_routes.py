"""The MULE peers that serve a mail domain."""

from x400milter.agent.queue.model import Hops
from x400milter.config.peer import ANY_DOMAIN, domain_scopes
from x400milter.config.root import Config


class MuleRoutes:
    """Domains are in lower case, and peers come with the lowest weight first."""

    def __init__(self, config: Config) -> None:
        self._local = {domain.lower() for domain in (*config.mail.domains, config.gateway.domain)}
        self._peers: dict[str, Hops] = {}
        for name, peer in sorted(config.peer.items(), key=lambda item: item[1].weight):
            for domain in {scope.domain for scope in peer.routes if scope.domain}:
                self._peers[domain] = (*self._peers.get(domain, ()), name)

    def named(self, domain: str) -> Hops:
        """Those whose routes name the domain, or one above it."""
        scopes = [domain] if domain in self._local else domain_scopes(domain)
        return next(filter(None, map(self._peers.get, scopes)), ())

    def default(self, domain: str) -> Hops:
        """Those that take what has no other route."""
        return () if domain in self._local else self._peers.get(ANY_DOMAIN, ())
