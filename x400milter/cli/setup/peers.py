"""Adds a peer to the configuration and the mapping tables, or takes one out. Comments stay.

Nothing is written unless the result loads.
"""

import difflib
import itertools
import secrets
import string
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomlkit
from msgspec import Struct

from x400milter.agent.admin.config_check import dead_prefix
from x400milter.base.errors import AddressError, ConfigError
from x400milter.cli.setup import files
from x400milter.config.load import load_text
from x400milter.config.peer import Peer
from x400milter.config.reader import read_saved
from x400milter.config.root import Config
from x400milter.config.values import HostPort
from x400milter.directory.mapping.open import read_tables
from x400milter.mail.address import ascii_domain
from x400milter.mixer.address.rule import hierarchy
from x400milter.mixer.address.tables import TableName, Tables
from x400milter.runtime.paths import exists
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import LEVEL_KEYS
from x400milter.x400.address.text import has_only_levels

_TABLE_FILES: dict[TableName, str] = {"domain_to_or": "domain-to-or.txt", "or_to_domain": "or-to-domain.txt"}
# Letters and digits pass every MTA's forms and files. These many give 95 bits.
_PASSWORD_LENGTH = 16


class NewPeer(Struct, frozen=True, kw_only=True):
    name: str
    settings: dict[str, Any]  # as in its table
    profile: dict[str, str]  # those of its settings that were given
    domains: tuple[str, ...]  # one for each of the first routes
    listen: str | None  # "" to leave `p1.listen` alone, None to choose
    short_addresses: bool | None  # None to choose


def mail_domain(text: str) -> str:
    try:
        return ascii_domain(text.strip().lstrip("@").strip(".")).lower()
    except AddressError as error:
        raise ConfigError(str(error)) from None


def check_routable(config: Config, domain: str) -> None:
    if domain == config.amhs.domain.lower():
        return  # it has both our own and other AFTN addresses
    for own in config.mail.domains:
        if f".{own.lower()}".endswith(f".{domain}"):
            raise ConfigError(f"{domain} cannot lead to X.400, since {own} is in mail.domains")


def _new_password() -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(_PASSWORD_LENGTH))


def _with_peer(text: str, new: NewPeer, settings: dict[str, Any]) -> tomlkit.TOMLDocument:
    document = tomlkit.parse(text)
    peers = document.setdefault("peer", tomlkit.table(is_super_table=True))
    table = {**settings, "profile": {"audience": "people", **new.profile}}
    peers[new.name] = table
    return document


def _check_same(config: Config, text: str, new: NewPeer) -> None:
    """The command may be repeated, as with `--apply`, but it never overwrites a peer."""
    wanted = load_text(config.path, tomlkit.dumps(_with_peer(text, new, new.settings))).peer[new.name]
    known = config.peer[new.name]
    differing = [key for key in new.settings if getattr(known, key) != getattr(wanted, key)]
    differing += [key for key, value in new.profile.items() if getattr(known.profile, key) != value]
    if differing:
        raise ConfigError(
            f"{config.path}: the peer {new.name} exists, and differs in {', '.join(differing)};"
            " edit it there, or remove it first"
        )


def _table_form(prefix: ORAddress) -> str:
    """dmn-or-address of RFC 2156 Appendix F."""
    values = ["@" if v is None else v.replace(".", r"\.") for v in hierarchy(prefix)[: len(prefix.levels)]]
    return ".".join(reversed([f"{key}${value}" for key, value in zip(LEVEL_KEYS, values, strict=False)]))


def _lines(tables: Tables, domain: str, prefix: ORAddress) -> Iterator[tuple[TableName, str]]:
    """Those that the tables lack. Raises ConfigError if they map either side to something else."""
    form = _table_form(prefix)
    for name, line in zip(_TABLE_FILES, (f"{domain}#{form}#", f"{form}#{domain}#"), strict=True):
        before = sum(1 for _ in tables.rules())
        if problems := tables.read(name, line, ""):
            raise ConfigError(f"{domain} cannot stand for {prefix}: {problems[0].partition(': ')[2]}")
        if sum(1 for _ in tables.rules()) > before:
            yield name, line


def _partner_mappings(config: Config, peer: Peer, domains: tuple[str, ...]) -> dict[str, ORAddress]:
    if len(domains) > len(peer.route_prefixes):
        raise ConfigError("each --domain needs a --route to stand for")
    mappings = dict(zip(domains, peer.route_prefixes, strict=False))
    for domain, prefix in mappings.items():
        check_routable(config, domain)
        if domain == config.gateway.domain.lower():
            raise ConfigError(f"{domain} is the gateway's own domain; choose another, such as a subdomain")
        if not prefix.levels:
            raise ConfigError(f"{domain} cannot stand for all of X.400; give a narrower --route first")
    return mappings


def _why_no_short_addresses(config: Config, tables: Tables) -> str:
    own = config.gateway.or_address
    if not config.mail.domains:
        return "mail.domains is empty"
    if not has_only_levels(own):
        return "gateway.or_address has more than C, ADMD, PRMD, O and OU"
    if any(prefix.is_under(own) for peer in config.peer.values() for prefix in peer.route_prefixes):
        return "a peer's route lies within gateway.or_address"
    if tables.by_domain(config.mail.domains[0].lower(), gateway=False):
        return f"{config.mail.domains[0]} is mapped already"
    return "gateway.or_address is mapped already" if tables.by_levels(own.levels, gateway=False) else ""


def _is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


def _listener_notice(listen: HostPort) -> str:
    if _is_loopback(listen.host):
        return f"Set p1.listen to {listen}, where only this host can call."
    return (
        f"Set p1.listen to {listen}. This opens port {listen.port} to other hosts, so that partners can call."
        " To close it, take p1.listen out of the file."
    )


def _usual_listener(peer: Peer) -> str:
    hosts = [network.host for network in peer.address.networks] if peer.address else []
    if not hosts or not all(map(_is_loopback, hosts)):
        return "0.0.0.0:102"
    return "[::1]:102" if hosts[0] == "::1" else "127.0.0.1:102"


def _shared_routes(config: Config, name: str) -> Iterator[str]:
    """A route that was copied by mistake would send half of one partner's mail to another."""
    peer = config.peer[name]
    for other_name, other in config.peer.items():
        if other_name != name and other.weight == peer.weight:
            for route in other.route_prefixes:
                if any(route.is_under(ours) and ours.is_under(route) for ours in peer.route_prefixes):
                    yield (
                        f"Warning: {other_name} has the route {route} too, so each will get a part of that"
                        " mail. To make one the standby, give it a higher weight."
                    )


def add(config: Config, new: NewPeer) -> tuple[Config, list[str]]:
    """The new configuration, and what was done, in words."""
    path, text, done = config.path, read_saved(config.path), []
    if new.name in config.peer:
        _check_same(config, text, new)
        document = tomlkit.parse(text)
        done.append(f"{new.name} is in {path} already.")
    elif alike := [name for name in config.peer if name.lower() == new.name.lower()]:
        raise ConfigError(f"{path}: the peer {alike[0]} exists; spell it so, or choose another name")
    else:
        settings = dict(new.settings)
        settings.setdefault("our_password", _new_password())
        document = _with_peer(text, new, settings)
        done.append(f"Added {new.name} to {path}.")
    with_peer = load_text(path, tomlkit.dumps(document))
    peer = with_peer.peer[new.name]
    if dead := [f"--route {prefix}: {why}" for prefix in peer.route_prefixes if (why := dead_prefix(prefix))]:
        raise ConfigError(*dead)
    done += _shared_routes(with_peer, new.name)

    # A site that has partners has made these two choices, and its partners know the outcome.
    is_first = not (config.peer or config.routing.file or config.ldap.servers)
    listen = new.listen
    if listen is None and is_first and not config.p1.listen:
        listen = _usual_listener(peer)
    if listen:
        document.setdefault("p1", tomlkit.table())["listen"] = listen

    tables = read_tables(config.mapping)
    mappings = _partner_mappings(config, peer, new.domains)
    if new.short_addresses or (new.short_addresses is None and is_first and not config.mapping.dns):
        if why := _why_no_short_addresses(with_peer, tables):
            done.append(f"Your users' O/R addresses stay as they are: {why}.")
        else:
            mappings[config.mail.domains[0].lower()] = config.gateway.or_address
    contents: dict[Path, str] = {}
    for domain, prefix in mappings.items():
        for name, line in _lines(tables, domain, prefix):
            table = getattr(config.mapping, name) or path.parent / _TABLE_FILES[name]
            document.setdefault("mapping", tomlkit.table()).setdefault(name, _TABLE_FILES[name])
            old = contents.get(table) or (read_saved(table) if exists(table) else "")
            if not getattr(config.mapping, name) and (problems := tables.read(name, old, str(table))):
                raise ConfigError(*problems)  # a file of that name, which was not in use
            contents[table] = "".join(f"{one}\n" for one in (*old.splitlines(), line))
        done.append(f"{domain} stands for {prefix}.")

    result = load_text(path, tomlkit.dumps(document))
    if result.p1.listen and result.p1.listen != config.p1.listen:
        done.append(_listener_notice(result.p1.listen))
    for table, content in contents.items():
        files.write(table, content.encode(), mode=0o644)
    if tomlkit.dumps(document) != text:
        files.write(path, tomlkit.dumps(document).encode(), mode=0o640)
    return result, done


def _with_following_comments(old: str, new: str) -> str:
    """To tomlkit the comments above a table are the end of the table before, and go with that."""
    before, after = old.splitlines(keepends=True), new.splitlines(keepends=True)
    lines = []
    for change, start, end, new_start, new_end in difflib.SequenceMatcher(
        None, before, after, False
    ).get_opcodes():
        lines += after[new_start:new_end]
        if change == "delete":
            last = itertools.takewhile(lambda line: line.lstrip()[:1] in "#", reversed(before[start:end]))
            lines += reversed(list(last))
    return "".join(lines) if tomllib.loads("".join(lines)) == tomllib.loads(new) else new


def remove(config: Config, name: str) -> Path:
    """Returns a backup, since the peer's passwords may be nowhere else."""
    if users := [other for other, peer in config.peer.items() if name in peer.relay_to and other != name]:
        raise ConfigError(f"{config.path}: take {name} out of the relay_to of {', '.join(users)} first")
    old = read_saved(config.path)
    document: Any = tomlkit.parse(old)
    del document["peer"][name]
    text = _with_following_comments(old, tomlkit.dumps(document))
    load_text(config.path, text)
    backup = files.back_up(config.path)
    files.write(config.path, text.encode(), mode=0o640)
    return backup
