"""`peer sheet` and `peer list`. The fields of these values are the commands' JSON."""

import socket

from msgspec import Struct

from x400milter.agent.admin.config_check import domains_of
from x400milter.agent.admin.route import route
from x400milter.base.errors import ConfigError
from x400milter.base.failure import Failure
from x400milter.config.root import Config
from x400milter.config.values import HostPort
from x400milter.directory.mapping.open import open_mapper, read_tables


class PeerInfo(Struct, frozen=True, kw_only=True):
    name: str
    protocol: str
    address: str
    audience: str
    routes: list[str]
    domains: list[str]


class Sheet(Struct, frozen=True, kw_only=True):
    """What a partner needs from us."""

    mta_name: str
    password: str
    address: str  # empty if nobody can call us
    mode: str
    dialogue: str
    tls: bool
    routes: list[str]
    partner_mta_name: str
    user: str
    user_or_address: str

    def labels(self) -> list[tuple[str, str]]:
        return [
            ("Our MTA name", self.mta_name),
            ("Our password", self.password or "(none)"),
            ("Our address", self.address or "(we take no calls)"),
            ("Selectors", "any"),
            ("Protocol", f"P1 {self.mode} over RFC 1006, {self.dialogue}, simple authentication"),
            ("TLS", "required" if self.tls else "no"),
            *(("Route to us", prefix) for prefix in self.routes),
            ("Your MTA name", self.partner_mta_name),
            ("One of our users", self.user),
            ("That user in X.400", self.user_or_address),
        ]


def peer_infos(config: Config) -> list[PeerInfo]:
    tables = read_tables(config.mapping)
    return [
        PeerInfo(
            name=name,
            protocol=peer.protocol,
            address=str((peer.node_id if peer.over_pmul else peer.address) or ""),
            audience=peer.profile.audience,
            routes=list(map(str, peer.routes)),
            domains=domains_of(config, tables, peer),
        )
        for name, peer in config.peer.items()
    ]


def _as_called(listen: HostPort | None) -> str:
    if listen and listen.host in ("0.0.0.0", "::"):
        host = socket.gethostname()
        return f"{host if '.' in host else socket.getfqdn()}:{listen.port}"
    return str(listen or "")


def sheet(config: Config, name: str, user: str | None) -> tuple[Sheet, list[str]]:
    """The sheet, and what would keep the partner from using it."""
    peer, gateway, mapper = config.peer[name], config.gateway, open_mapper(config)
    if peer.over_pmul:
        raise ConfigError(f"{name} is a P_Mul node, which needs only the values of [pmul]")
    user = user or f"postmaster@{(*config.mail.domains, gateway.domain)[0]}"
    address = mapper.to_x400(user, role="sender")
    warnings = []
    hops, _ = route(config, str(address), is_name=False, peer=name, originator=None, size=0)
    if isinstance(hops, Failure):
        warnings.append(f"{name} cannot reach {user}: {hops.text}")
    if not config.p1.listen and not peer.poll:
        warnings.append(f"{name} cannot call you, since p1.listen is unset")
    prefixes = [gateway.or_address, *map(mapper.domain_to_x400, config.mail.domains)]
    values = Sheet(
        mta_name=gateway.mta_name,
        password=peer.our_password.reveal(),
        address=_as_called(config.p1.listen),
        mode=peer.mode,
        dialogue=peer.dialogue,
        tls=peer.tls,
        routes=list(dict.fromkeys(map(str, prefixes))),
        partner_mta_name=peer.mta_name or name,
        user=user,
        user_or_address=str(address),
    )
    return values, warnings
