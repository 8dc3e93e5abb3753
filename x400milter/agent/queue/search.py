"""Finds messages by part of a subject or an address.

No index serves that on both databases. So each message has one narrow row in `search_terms`, and a search
reads those from the newest on, until it has enough. In such a row, each address and each peer stands in
angle brackets, in lower case.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from msgspec import Struct

from x400milter.agent.queue import awaited
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.model import FAILURES, OWN_REPORT, QUEUED, TRANSFERRED, UNROUTED, Changes

Outcome = Literal["delivered", "failed", "queued", "held", "aside", "overdue"]

_LONGEST_SUBJECT = 200
# A later row adds to the first. What it would repeat, as after each deferral, is taken out beforehand.
MERGE = """
    ON CONFLICT (message) DO UPDATE SET
        subject = coalesce(nullif(excluded.subject, ''), search_terms.subject),
        folded_subject = coalesce(nullif(excluded.folded_subject, ''), search_terms.folded_subject),
        addresses = replace(search_terms.addresses, excluded.addresses, '') || excluded.addresses,
        peers = replace(search_terms.peers, excluded.peers, '') || excluded.peers,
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


class Search(Struct, frozen=True, kw_only=True):
    """Every part that is given must hold. Letter case never counts."""

    subject: str = ""  # each of its words is a part of the subject
    addresses: tuple[str, ...] = ()  # one of these is a part of an address; `<` and `>` match its ends
    text: str = ""  # a part of an address, a whole reference, or as `subject`
    text_in_subject: bool = True
    text_addresses: tuple[str, ...] = ()  # other spellings of `text`, as `addresses`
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
    for message, event in changes.events:
        if event.event in FAILURES:
            rows[message].failed = True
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
        (message, r.subject, _folded(r.subject), bracketed(r.addresses), bracketed(r.peers), int(r.failed))
        for message, r in rows.items()
    ]


def literal(text: str) -> str:
    """For a pattern of LIKE whose escape character is `!`."""
    return re.sub(r"[!%_]", r"!\g<0>", text)


Condition = tuple[str, list[object]]


def _containing(column: str, parts: Iterable[str], joint: str) -> Condition:
    patterns: list[object] = [f"%{literal(part)}%" for part in parts]
    return f" {joint} ".join([f"{column} LIKE ? ESCAPE '!'"] * len(patterns)), patterns


def _conditions(wanted: Search) -> Iterator[Condition]:
    yield _containing("folded_subject", _folded(wanted.subject).split(), "AND")
    yield _containing("addresses", map(str.lower, wanted.addresses), "OR")
    if text := wanted.text.strip():
        sought = _folded(text).split() if wanted.text_in_subject else []
        in_subject, words = _containing("folded_subject", sought, "AND")
        others = [form for form in map(str.lower, wanted.text_addresses) if text.lower() not in form]
        in_address, part = _containing("addresses", [text.lower(), *others], "OR")
        yield " OR ".join(filter(None, (in_subject, in_address, _HAS_REFERENCE))), [*words, *part, text]
    if wanted.among:
        yield f"message IN ({', '.join(f'{message:d}' for message in wanted.among)})", []
    if wanted.peer:
        yield _containing("peers", [bracketed([wanted.peer])], "OR")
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


def find(db: Sql, wanted: Search, most: int) -> list[int]:
    """The newest first."""
    conditions = [(f"({sql})", values) for sql, values in _conditions(wanted) if sql]
    where = " AND ".join(sql for sql, _ in conditions) or "1 = 1"
    query = f"SELECT message FROM search_terms WHERE {where} ORDER BY message DESC LIMIT ?"
    parameters = [value for _, values in conditions for value in values]
    return [message for (message,) in db.execute(query, [*parameters, most])]
