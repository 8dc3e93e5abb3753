"""The whole configuration."""

import re
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.config import DEFAULT_PATH
from x400milter.config.amhs import AmhsSection
from x400milter.config.directory import LdapSection, RoutingSection
from x400milter.config.gateway import GatewaySection
from x400milter.config.link import LinkSection
from x400milter.config.mail import MailSection
from x400milter.config.mapping import MappingSection
from x400milter.config.monitor import LogSection, MonitorSection
from x400milter.config.p1 import P1Section
from x400milter.config.peer import ANY_PEER, Peer
from x400milter.config.pmul import PmulSection
from x400milter.config.queue import QueueSection
from x400milter.config.reader import suggestion

_PEER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,31}")


class Config(Struct, frozen=True, kw_only=True):
    gateway: GatewaySection
    mapping: MappingSection = MappingSection()
    amhs: AmhsSection = AmhsSection()
    routing: RoutingSection = RoutingSection()
    ldap: LdapSection = LdapSection()
    mail: MailSection = MailSection()
    p1: P1Section = P1Section()
    pmul: PmulSection = PmulSection()
    peer: dict[str, Peer] = {}
    queue: QueueSection = QueueSection()
    link: LinkSection = LinkSection()
    monitor: MonitorSection = MonitorSection()
    log: LogSection = LogSection()
    limits: Limits = DEFAULT_LIMITS
    _path: Path = Path(DEFAULT_PATH)

    @property
    def path(self) -> Path:
        return self._path

    @property
    def _has_directory(self) -> bool:
        return bool(self.ldap.servers or self.routing.file)

    def problems(self) -> Iterator[str]:
        for name, peer in self.peer.items():
            if not _PEER_NAME.fullmatch(name):
                yield f"peer.{name}: a name has at most 32 letters, digits, dots, hyphens or underscores"
            for other in peer.relay_to:
                if other != ANY_PEER and other not in self.peer and not self._has_directory:
                    hint = suggestion(other, list(self.peer))
                    yield f"peer.{name}.relay_to: there is no peer {other}{hint}"
            if peer.tls and not self.p1.tls_certificate:
                yield f"peer.{name}.tls: needs p1.tls_certificate"
        if self.amhs.domain.lower() == self.gateway.domain.lower():
            yield "amhs.domain: must differ from gateway.domain"
        yield from self._pmul_problems()

    def _pmul_problems(self) -> Iterator[str]:
        local = {domain.lower() for domain in self.mail.domains}
        for name, peer in self.peer.items():
            if not (peer.over_pmul and peer.node_id):
                continue
            if not self.pmul.node_id:
                yield f"peer.{name}.protocol: needs pmul.node_id"
            # One node may be two peers, one for each protocol.
            twins = [
                n for n, p in self.peer.items() if (p.node_id, p.protocol) == (peer.node_id, peer.protocol)
            ]
            if twins[0] != name:
                yield f"peer.{name}.node_id: {twins[0]} has it already"
            if peer.node_id == self.pmul.node_id:
                yield f"peer.{name}.node_id: this node has it already"
            for scope in peer.routes:
                if scope.domain in local:
                    yield f"peer.{name}.routes: {scope} is in mail.domains, so it is delivered here"
