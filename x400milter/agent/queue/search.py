"""Finds messages by part of a subject or an address.

No index serves that on both databases. So each message has one narrow row in `search_terms`, and a search
reads those from the newest on, until it has enough. In such a row, each address, peer and identifier stands
in angle brackets, in lower case. The identifiers are those that have no index: the local part of the MTS
identifier, and the relay's queue IDs.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

from msgspec import Struct

from x400milter.agent.queue import awaited
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.model import FAILURES, OWN_REPORT, QUEUED, TRANSFERRED, UNROUTED, Changes

Outcome = Literal["delivered", "failed", "queued", "held", "aside", "overdue"]

_LONGEST_SUBJECT = 200
_QUEUE_ID = re.compile(r"(?=.*[0-9])[A-Za-z0-9]{5,32}|[A-F]{6,32}")  # unlike the other words of a reply
# A later row adds to the first. What it would repeat, as after each deferral, is taken out beforehand.
MERGE = """
    ON CONFLICT (message) DO UPDATE SET
        subject = coalesce(nullif(excluded.subject, ''), search_terms.subject),
        folded_subject = coalesce(nullif(excluded.folded_subject, ''), search_terms.folded_subject),
        addresses = replace(search_terms.addresses, excluded.addresses, '') || excluded.addresses,
        peers = replace(search_terms.peers, excluded.peers, '') || excluded.peers,
        identifiers = replace(search_terms.identifiers, excluded.identifiers, '') || excluded.identifiers,
        failed = search_terms.failed | excluded.failed
"""
_HAS_REFERENCE = "message IN (SELECT message FROM names WHERE value = ? COLLATE NOCASE)"
_IN_STATE = "message IN (SELECT message FROM transfers WHERE state IN ({}))"
_OUTCOMES = {
    "delivered": "failed = 0 AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = search_terms.message)"
    " AND EXISTS (SELECT 1 FROM events WHERE message = search_terms.message"
    f" AND event IN ('delivered', '{TRANSFERRED}'))",
    "failed": "failed = 1",
    "queued": _IN_STATE.format("'ready', 'waiting'"),
    "held": _IN_STATE.format("'held'"),
    "aside": _IN_STATE.format("'aside'"),
}


class Whole(Struct, frozen=True):
    """What a text may stand for exactly. Any one will do."""

    identifier: str
    addresses: tuple[str, ...]  # as `HistorySearch.addresses`


class HistorySearch(Struct, frozen=True, kw_only=True):
    """Every part that is given must hold. Letter case never counts."""

    subject: str = ""  # each of its words is a part of the subject
    addresses: tuple[str, ...] = ()  # one of these is a part of an address; `<` and `>` match its ends
    text: str = ""  # a part of an address, a whole reference, or as `subject`
    text_in_subject: bool = True
    whole: Whole | None = None  # it, or `text`, holds
    among: tuple[int, ...] = ()  # one of these messages
    peer: str = ""  # that it came from or went to
    outcome: Outcome | None = None
    message: int | None = None
    first_message: int | None = None
    last_message: int | None = None
    reports: bool = True  # whether they are found too


class _Row(Struct):
    subject: str = ""
    addresses: list[str] = []
    peers: list[str] = []
    identifiers: list[str] = []
    failed: bool = False


def _folded(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold()


def bracketed(values: Iterable[str]) -> str:
    return "".join([f"<{value}>" for value in dict.fromkeys(values) if value]).lower()


def rows_for(changes: Changes) -> list[tuple[Any, ...]]:
    """At most one for a message, and none if the change adds nothing to find it by."""
    rows = defaultdict[int, _Row](_Row)
    for new in changes.messages:
        addresses = [new.summary.originator, new.mail_ids.sender]
        rows[new.id] = _Row(addresses=addresses, peers=[new.origin.removeprefix(OWN_REPORT)])
        if new.summary.mts_id.startswith("["):
            rows[new.id].identifiers.append(new.summary.mts_id.partition(";")[2].removesuffix("]"))
    for message, event in changes.events:
        if event.event in FAILURES:
            rows[message].failed = True
        elif event.event == "delivered" and (ids := list(filter(_QUEUE_ID.fullmatch, event.detail.split()))):
            rows[message].identifiers += ids
        if message in rows or event.event == QUEUED:
            rows[message].addresses.append(event.recipient)
    for transfer in (*changes.transfers, *changes.finished):
        # With a choice of routes, it may have gone to another hop than it was queued for.
        if transfer.message in rows or transfer.routes:
            rows[transfer.message].addresses += transfer.recipients.values()
            rows[transfer.message].peers.append("" if transfer.hop == UNROUTED else transfer.hop)
    for message, terms in changes.terms:
        row = rows[message]
        row.subject, row.failed = terms.subject[:_LONGEST_SUBJECT] or row.subject, row.failed or terms.failed
        row.addresses += terms.addresses
    return [
        (
            message,
            r.subject,
            _folded(r.subject),
            *map(bracketed, (r.addresses, r.peers, r.identifiers)),
            int(r.failed),
        )
        for message, r in rows.items()
    ]


Condition = tuple[str, list[object]]
Contains = Callable[[str, str], tuple[str, str]]  # for a column and a part of it: the SQL, and its parameter


def by_pattern(column: str, part: str) -> tuple[str, str]:
    return f"{column} LIKE ? ESCAPE '!'", "%" + re.sub(r"[!%_]", r"!\g<0>", part) + "%"


def _conditions(wanted: HistorySearch, contains: Contains) -> Iterator[Condition]:
    def having(column: str, parts: Iterable[str], joint: str = " OR ") -> Condition:
        tests = [contains(column, part) for part in parts]
        return joint.join(sql for sql, _ in tests), [value for _, value in tests]

    yield having("folded_subject", _folded(wanted.subject).split(), " AND ")
    yield having("addresses", map(str.lower, wanted.addresses))
    either: list[Condition] = []
    if text := wanted.text.strip():
        either += [having("addresses", [text.lower()]), (_HAS_REFERENCE, [text])]
        if wanted.text_in_subject:
            either.append(having("folded_subject", _folded(text).split(), " AND "))
    if whole := wanted.whole:
        others = [form for form in map(str.lower, whole.addresses) if not text or text.lower() not in form]
        either += [having("identifiers", [f"<{whole.identifier.lower()}>"]), having("addresses", others)]
    yield " OR ".join(sql for sql, _ in either if sql), [value for _, values in either for value in values]
    if wanted.among:
        yield f"message IN ({', '.join(f'{message:d}' for message in wanted.among)})", []
    if wanted.peer:
        yield having("peers", [bracketed([wanted.peer])])
    if wanted.outcome == "overdue":
        yield awaited.has_overdue()
    elif wanted.outcome:
        yield _OUTCOMES[wanted.outcome], []
    for comparison, bound in (
        ("=", wanted.message),
        (">=", wanted.first_message),
        ("<=", wanted.last_message),
    ):
        if bound is not None:
            yield f"message {comparison} ?", [bound]
    if not wanted.reports:
        yield "(SELECT kind FROM messages WHERE id = message) != 'report'", []


def find(db: Sql, wanted: HistorySearch, most: int, contains: Contains) -> list[int]:
    """The newest first."""
    conditions = [(f"({sql})", values) for sql, values in _conditions(wanted, contains) if sql]
    where = " AND ".join(sql for sql, _ in conditions) or "1 = 1"
    query = f"SELECT message FROM search_terms WHERE {where} ORDER BY message DESC LIMIT ?"
    parameters = [value for _, values in conditions for value in values]
    return [message for (message,) in db.execute(query, [*parameters, most])]
