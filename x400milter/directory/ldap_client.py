"""An LDAP directory with replicas. Only this module and `ldap_connect` need python-ldap."""

import contextlib
import logging
import math
import re
import ssl
import time
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import ldap
import ldap.filter

from x400milter.base.errors import ConfigError, Error, Unavailable
from x400milter.config.directory import LdapSection, LdapServer
from x400milter.directory.cache import Cache
from x400milter.directory.ldap_connect import NO_ANSWER, connect
from x400milter.routing.entry import Entry, Missing
from x400milter.routing.names import Name, name_text, parse_name

log = logging.getLogger(__name__)

_ANYTHING = "(objectClass=*)"
_MOST_IDLE = 8  # connections to each server
_MOST_REFERRALS = 4
_MOST_SIMILAR = 20
_LONGEST_RDN = 220  # octets: above X.411's bounds, and below what OpenLDAP's database can look up
_DISFAVOUR_SECONDS = 30.0
_ATTRIBUTE = re.compile(r"[A-Za-z0-9.-]+")
_REFERRAL = re.compile(r"ldaps?://[^/\s]+", re.I)

# The entries; or how much of the name the server says that it has.
_Answer = tuple[Entry, ...] | Missing


def _details(error: Exception) -> dict[str, Any]:
    return error.args[0] if error.args and isinstance(error.args[0], dict) else {}


def _explain(error: Exception) -> str:
    if isinstance(error, ldap.TIMEOUT):
        return NO_ANSWER
    if isinstance(error, ldap.INVALID_CREDENTIALS):
        return "the bind is refused; check ldap.bind_dn and its password"
    details = _details(error)
    return ": ".join(str(details[key]) for key in ("desc", "info") if details.get(key)) or str(error)


def _entry(name: str, attributes: dict[str, list[bytes]]) -> Entry:
    texts = {}
    for attribute, values in attributes.items():
        with contextlib.suppress(UnicodeDecodeError):  # a user's entry may hold a photograph
            texts[attribute] = [value.decode() for value in values]
    return Entry(parse_name(name), texts)


class LdapDirectory:
    """A Directory on LDAP servers. It is safe for threads, and does not connect until the first read."""

    def __init__(self, settings: LdapSection) -> None:
        self._settings = settings
        self._cache: Cache[_Answer] = Cache(settings.cache)
        self._idle: defaultdict[LdapServer, deque[Any]] = defaultdict(lambda: deque(maxlen=_MOST_IDLE))
        self._failed_at: dict[LdapServer, float] = {}
        if settings.tls_ca:
            try:
                ssl.create_default_context(cafile=settings.tls_ca)
            except OSError as error:
                raise ConfigError(f"{settings.tls_ca}: ldap.tls_ca cannot be read as PEM: {error}") from None

    def read(self, name: Name) -> Entry | Missing:
        for at, part in enumerate(name):
            if sum(len(value.encode(errors="replace")) for _, value in part) > _LONGEST_RDN:
                return Missing(at)
            # What lies below a missing entry is missing too, so most new addresses cost no read.
            if isinstance(above := self._cache.peek(("branch", name[: at + 1])), Missing):
                return above
        answer = self._cached(name, ldap.SCOPE_BASE, _ANYTHING)
        if isinstance(answer, Missing):
            return answer
        return answer[0] if answer else Missing(len(name) - 1, forbidden=True)

    def children(self, name: Name) -> Sequence[Entry]:
        answer = self._cached(name, ldap.SCOPE_ONELEVEL, _ANYTHING)
        if isinstance(answer, Missing):
            raise Unavailable(f"the directory's table {name_text(name)} is missing or cannot be read")
        return answer

    def similar(self, name: Name, attributes: Sequence[str], text: str) -> Sequence[Entry]:
        value = ldap.filter.escape_filter_chars(text[:_LONGEST_RDN].encode(errors="replace").decode())
        tests = "".join(f"({one}~={value})" for one in attributes if _ATTRIBUTE.fullmatch(one))
        answer = self._cached(name, ldap.SCOPE_ONELEVEL, f"(|{tests})")
        return () if isinstance(answer, Missing) else answer

    def _cached(self, name: Name, scope: int, test: str) -> _Answer:
        return self._cache.get((name, scope, test), lambda: (self._ask_any(name, scope, test), math.inf))

    def _ask_any(self, name: Name, scope: int, test: str) -> _Answer:
        since = time.monotonic() - _DISFAVOUR_SECONDS
        reasons = []
        for server in sorted(self._settings.servers, key=lambda s: max(self._failed_at.get(s, since), since)):
            try:
                answer = self._follow(server, name, scope, test)
            except (ldap.LDAPError, Error) as error:
                reasons.append(f"{server}: {_explain(error)}")
                if self._failed_at.get(server, since) <= since:
                    log.warning("directory: %s", reasons[-1])
                self._failed_at[server] = time.monotonic()
            else:
                self._failed_at.pop(server, None)
                return answer
        raise Unavailable(f"the directory cannot be read: {'; '.join(reasons)}")

    def _follow(self, server: LdapServer, name: Name, scope: int, test: str) -> _Answer:
        """A referral is followed only to a server that the configuration trusts with our password."""
        for _ in range(_MOST_REFERRALS):
            try:
                return self._ask(server, name, scope, test)
            except ldap.REFERRAL as error:
                urls = _REFERRAL.findall(str(_details(error).get("info")))
            offered = set()
            for url in urls:
                with contextlib.suppress(ValueError):
                    offered.add(LdapServer.from_text(url))
            trusted = [s for s in (*self._settings.referrals, *self._settings.servers) if s in offered]
            if not trusted:
                raise Unavailable(f"it refers to {', '.join(urls)}, which is not in ldap.referrals")
            server = trusted[0]
        raise Unavailable("its referrals form a loop")

    def _ask(self, server: LdapServer, name: Name, scope: int, test: str) -> _Answer:
        idle = self._idle[server]
        try:
            return self._search(idle, idle.pop(), name, scope, test)
        except IndexError, ldap.SERVER_DOWN, ldap.TIMEOUT:
            # A server closes idle connections, and a firewall drops them in silence. The rest are older.
            idle.clear()
        return self._search(idle, connect(server, self._settings), name, scope, test)

    def _search(self, idle: deque[Any], connection: Any, name: Name, scope: int, test: str) -> _Answer:
        most = 0 if test == _ANYTHING else _MOST_SIMILAR
        answer: _Answer
        try:
            found = connection.search_ext_s(
                name_text(name), scope, test, timeout=self._settings.timeout, sizelimit=most
            )
            answer = tuple(_entry(*result) for result in found if result[0] is not None)
        except ldap.NO_SUCH_OBJECT as error:
            matched = len(parse_name(_details(error).get("matched") or ""))
            answer = Missing(matched or len(name) - 1, unexplained=not matched)
            if matched:
                self._cache.put(("branch", name[: matched + 1]), answer, math.inf)
        except ldap.INVALID_DN_SYNTAX:
            answer = Missing(len(name) - 1)
        except ldap.INSUFFICIENT_ACCESS:
            answer = Missing(len(name) - 1, forbidden=True)
        except ldap.SIZELIMIT_EXCEEDED:
            if not most:
                raise Unavailable(
                    f"{name_text(name)} has more entries than the server's size limit"
                ) from None
            answer = ()
        idle.append(connection)
        return answer
