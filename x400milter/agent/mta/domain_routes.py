"""The MULE peers that serve a mail domain."""

from x400milter.config.peer import ANY_DOMAIN, Peer
from x400milter.config.root import Config


def scopes_of(domain: str) -> list[str]:
    """What can name a domain in the configuration, the narrowest first, without the catch-all."""
    return [domain, *(domain[at:] for at, character in enumerate(domain) if character == ".")]


class DomainRoutes:
    """Domains are in lower case, and peers come with the lowest weight first."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._delivered = {domain.lower() for domain in config.mail.domains}
        self._local = {*self._delivered, config.gateway.domain.lower()}
        self._peers: dict[str, tuple[str, ...]] = {}
        for name, peer in sorted(config.peer.items(), key=lambda item: item[1].weight):
            for domain in {scope.domain for scope in peer.routes if scope.domain}:
                self._peers[domain] = (*self._peers.get(domain, ()), name)

    def is_local(self, domain: str) -> bool:
        return domain in self._delivered

    def rights(self, name: str) -> Peer:
        """A peer that is no longer configured has none."""
        return self._config.peer.get(name) or Peer()

    def named(self, domain: str) -> tuple[str, ...]:
        scopes = [domain] if domain in self._local else scopes_of(domain)
        return next(filter(None, map(self._peers.get, scopes)), ())

    def default(self, domain: str) -> tuple[str, ...]:
        return () if domain in self._local else self._peers.get(ANY_DOMAIN, ())
