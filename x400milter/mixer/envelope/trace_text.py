"""The syntax of Received and X400-Received (RFC 2156 5.3.7)."""

import re
from datetime import datetime

from x400milter.base.text import printable_ascii
from x400milter.mail.dates import format_date
from x400milter.mail.lexer import INNERMOST_COMMENT, quote
from x400milter.mixer import notation
from x400milter.x400.common import OtherActions, Trace

_UB_MTA_NAME = 32
_BY = re.compile(r"(?:^|\s)by\s++([^\s;()]++)", re.IGNORECASE)
_ATOM = re.compile(r"[A-Za-z0-9_-]+")
_WORD = r'"(?>[^"\\]|\\.)*+"|[^\s;"]++'
_X400_RECEIVED = re.compile(
    rf"by\s++(?:mta\s++(?P<mta>{_WORD})\s++in\s++)?(?P<domain>[^;]++);\s*+"
    r"(?:deferred\s++until(?P<deferred>[^;]++);\s*+)?"
    r"(?:converted\s*+\((?P<converted>[^;]*)\)\s*+;\s*+)?"
    # RFC 1148 writes "attempted" with the md-and-mta of "by".
    rf"(?:attempted\s++(?:mta\s++(?P<tried_mta>{_WORD})[^;]*+|(?:md\s++)?(?P<tried_domain>[^;]++));\s*+)?"
    r"(?P<actions>[a-z,\s]++);(?P<arrival>[^;]++)",
    re.IGNORECASE,
)
_ACTIONS = {"redirected": OtherActions.REDIRECTED, "expanded": OtherActions.DL_OPERATION}


def mta_name(text: str) -> str:
    return printable_ascii(text[:_UB_MTA_NAME])[:_UB_MTA_NAME] or "unknown"


def parse_received(value: str) -> tuple[str, datetime] | None:
    """The host that received the mail, or "" if the field names none, and when."""
    for _ in range(3):  # comments within comments
        value = INNERMOST_COMMENT.sub(" ", value)
    clauses, _, date = value.rpartition(";")
    arrival = notation.parse_time(date.strip())
    if arrival is None:
        return None
    by = _BY.search(clauses)
    return by[1] if by else "", arrival


def parse_x400_received(value: str) -> Trace | None:
    found = _X400_RECEIVED.fullmatch(value)
    if not found:
        return None
    domain = notation.parse_domain(found["domain"])
    arrival = notation.parse_time(found["arrival"])
    actions = set(found["actions"].lower().replace(",", " ").split())
    if domain is None or arrival is None or not actions <= {"relayed", "rerouted", *_ACTIONS}:
        return None
    return Trace(
        domain,
        arrival,
        _read_word(found["mta"]),
        rerouted="rerouted" in actions,
        attempted_domain=notation.parse_domain(found["tried_domain"]) if found["tried_domain"] else None,
        attempted_mta=_read_word(found["tried_mta"]) if found["mta"] else None,
        deferred=notation.parse_time(found["deferred"]) if found["deferred"] else None,
        converted_types=notation.parse_types(found["converted"]) if found["converted"] else None,
        other_actions=OtherActions(sum(bit for name, bit in _ACTIONS.items() if name in actions)),
    )


def _read_word(word: str | None) -> str | None:
    if word is None:
        return None
    return mta_name(re.sub(r"\\(.)", r"\1", word[1:-1]) if word.startswith('"') else word)


def format_x400_received(hop: Trace) -> str:
    domain = notation.format_domain(hop.domain)
    clauses = [f"by mta {_word(hop.mta)} in {domain}" if hop.mta else f"by {domain}"]
    if hop.deferred:
        clauses.append(f"deferred until {format_date(hop.deferred)}")
    if hop.converted_types and (types := notation.format_types(hop.converted_types)):
        clauses.append(f"converted ({types})")
    if hop.attempted_mta:
        clauses.append(f"attempted MTA {_word(hop.attempted_mta)}")
    elif hop.attempted_domain:
        clauses.append(f"attempted MD {notation.format_domain(hop.attempted_domain)}")
    actions = ["Rerouted" if hop.rerouted else "Relayed"]
    if hop.other_actions:
        actions += [name.title() for name, bit in _ACTIONS.items() if bit in hop.other_actions]
    return "; ".join([*clauses, ", ".join(actions), format_date(hop.arrival)])


def _word(text: str) -> str:
    return text if _ATOM.fullmatch(text) else quote(printable_ascii(text))
