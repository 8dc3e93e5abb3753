"""The local routes, peers and tables in the forms that servers load."""

import base64
import re
from collections.abc import Callable, Iterator
from importlib import resources

import msgspec

from x400milter.base.errors import AddressError, ConfigError
from x400milter.config.peer import Peer
from x400milter.config.root import Config
from x400milter.directory.mapping import px
from x400milter.directory.mapping.ldap_mappings import add_mappings
from x400milter.directory.mapping.open import read_tables
from x400milter.directory.routes.compile import LocalRecords
from x400milter.directory.routes.entries import Record, below, put, text_of
from x400milter.directory.routes.open import own_ldap_name
from x400milter.directory.routes.peers import SETTINGS
from x400milter.mixer.address.tables import Tables
from x400milter.routing import values
from x400milter.routing.names import Name, name_text, rdn

Warn = Callable[[str], None]

_SAFE = re.compile(r"(?![ :<])[ -~]*(?<! )")  # RFC 2849, SAFE-STRING
_USUAL = Peer()


def _line(attribute: str, value: str) -> str:
    if _SAFE.fullmatch(value):
        return f"{attribute}: {value}"
    return f"{attribute}:: {base64.b64encode(value.encode()).decode()}"


def _settings(peer: Peer) -> Iterator[str]:
    for key in SETTINGS:
        if (value := getattr(peer, key)) == getattr(_USUAL, key):
            continue
        if key == "profile":
            yield from (f"profile.{k} = {_toml(v)}" for k, v in msgspec.structs.asdict(value).items())
        else:
            yield f"{key} = {_toml([str(one) for one in value] if key == 'sources' else value)}"


def _toml(value: object) -> str:
    return msgspec.json.encode(value).decode()  # the same, for strings, numbers and lists


def _put_agreement(record: Record, records: LocalRecords, name: str, peer: Peer, passwords: bool) -> None:
    key = name_text(records.mta(name))
    if passwords or not (peer.password or peer.our_password):
        ours = values.Login(password=peer.our_password.reveal())
        theirs = values.Login(peer.mta_name or name, peer.password.reveal())
        put(record, "initiatingRTSCredentials", [values.Credentials(ours, theirs)])
        put(record, "respondingRTSCredentials", [values.Credentials(theirs, ours)])
    put(record, "mTAsAllowedToPoll", [key])
    if peer.dialogue == "two-way":
        put(record, "initiatorP1Mode", ["twa"])
        put(record, "responderP1Mode", ["twa"])
    put(record, "polledMTAs", [values.Polled(key, peer.poll / 60) if peer.poll else None])
    put(record, "x400milterRelayTo", map(str.lower, peer.relay_to))
    put(record, "x400milterRelayToInternet", ["TRUE" if peer.relay_to_internet else None])
    put(record, "x400milterOriginator", map(str, peer.originator_prefixes))
    put(record, "x400milterSetting", map(text_of, _settings(peer)))


def _warn_of_overlaps(tables: Tables, warn: Warn) -> None:
    """In a table the equivalence comes first. In a directory or in DNS the longer match does."""
    for table, rule in tables.rules():
        if table == "domain_to_gateway" and tables.by_domain(rule.domain.lower(), gateway=False):
            warn(f"{table}: {rule.domain} lies below an equivalence, and will now override it")
        if table == "or_to_gateway" and tables.by_levels(rule.levels, gateway=False):
            warn(f"{table}: {rule.address} lies below an equivalence, and will now override it")


def ldif(config: Config, base: Name, warn: Warn, *, passwords: bool, copy_mtas: bool) -> Iterator[str]:
    """The lines of every entry below the base."""
    records = LocalRecords(config, base, own_ldap_name(config, base), copy_mtas)
    if not records.holds(records.own):
        raise ConfigError(f"{config.path}: ldap.mta: must lie below {name_text(base)} to be exported")
    table = below(records.own, "Agreements")
    records.at(table, "table")
    put(records.at(records.own), "bilateralTable", [[name_text(table)]])
    for name, peer in config.peer.items():
        if peer.over_pmul:
            warn(f"peer.{name}: a P_Mul peer stays in the configuration; only its O/R routes are exported")
            continue
        if not passwords and (peer.password or peer.our_password):
            warn(f"peer.{name}: its passwords are left out; keep its table, or use --passwords")
        key = rdn("distinguishedNameTableKey", name_text(records.mta(name)))
        _put_agreement(records.at((*table, key), "mTABilateralTableEntry"), records, name, peer, passwords)
    tables = read_tables(config.mapping)
    _warn_of_overlaps(tables, warn)
    if next(tables.rules(), None):
        add_mappings(records, records.own, tables)
    for entry, record in records:
        if records.holds(entry):
            yield _line("dn", name_text(entry))
            yield from (_line(attribute, text) for attribute, texts in record.items() for text in texts)
            yield ""
        elif record.keys() & {"mhs-or-addresses", "roleOccupant", "member"}:
            warn(f"{name_text(entry)} is left out, since it does not lie below {name_text(base)}")


def zone(config: Config, origin: str, warn: Warn) -> Iterator[str]:
    """The PX records whose owners lie in the origin."""
    tables = read_tables(config.mapping)
    _warn_of_overlaps(tables, warn)
    suffix = f".{origin.strip('.').lower()}.".replace("..", ".")
    for table, rule in tables.rules():
        try:
            owner, rest = px.write_record(table, rule)
        except AddressError as error:
            warn(f"{table}: the rule for {rule.domain} is left out: {error}")
            continue
        if f".{owner.lower()}".endswith(suffix):
            # A wildcard does not cover the name itself.
            yield f"{owner} {rest}"
            yield f"*.{owner} {rest}"


def schema() -> str:
    """The LDAP schema, as a file for an include line of slapd.conf."""
    return resources.files(__package__).joinpath("x400milter.schema").read_text()


def schema_ldif() -> Iterator[str]:
    """The LDAP schema, as LDIF for cn=config."""
    yield from ("dn: cn=x400milter,cn=schema,cn=config", "objectClass: olcSchemaConfig", "cn: x400milter")
    attributes = {
        "objectidentifier": "ObjectIdentifier",
        "attributetype": "AttributeTypes",
        "objectclass": "ObjectClasses",
    }
    definitions = re.findall(r"^([a-z]+) (.*(?:\n .*)*)", schema(), re.M)
    for word, attribute in attributes.items():
        yield from (f"olc{attribute}: {' '.join(text.split())}" for kind, text in definitions if kind == word)
