"""The MULE peers that serve a mail domain."""

from x400milter.config.peer import ANY_DOMAIN
from x400milter.config.root import Config


def scopes_of(domain: str) -> list[str]:
    """What can name a domain in the configuration, the narrowest first, without the catch-all."""
    return [domain, *(domain[at:] for at, character in enumerate(domain) if character == ".")]


class DomainRoutes:
    """Domains are in lower case, and peers come with the lowest weight first."""

    def __init__(self, config: Config) -> None:
        self._local = {domain.lower() for domain in (*config.mail.domains, config.gateway.domain)}
        self._peers: dict[str, tuple[str, ...]] = {}
        for name, peer in sorted(config.peer.items(), key=lambda item: item[1].weight):
            for domain in {scope.domain for scope in peer.routes if scope.domain}:
                self._peers[domain] = (*self._peers.get(domain, ()), name)

    def named(self, domain: str) -> tuple[str, ...]:
        scopes = [domain] if domain in self._local else scopes_of(domain)
        return next(filter(None, map(self._peers.get, scopes)), ())

    def default(self, domain: str) -> tuple[str, ...]:
        return () if domain in self._local else self._peers.get(ANY_DOMAIN, ())
