"""Military precedence in a header (RFC 6477 3.8, 3.9), and its MT-PRIORITY (RFC 6710 Appendix A)."""

import re
from collections.abc import Iterable, Sequence

from x400milter.base.errors import AddressError
from x400milter.mail.address import Group, parse_address_list
from x400milter.mail.header import Header

PRIMARY = "MMHS-Primary-Precedence"
COPY = "MMHS-Copy-Precedence"
PRECEDENCES = ("deferred", "routine", "priority", "immediate", "flash", "override")

_LEVELS = (-4, -2, 0, 2, 4, 6)
_COMMENT = re.compile(r"\((?>[^()\\]|\\.|\([^()]*+\))*+\)")
_LONGEST = 200
_NUMBER = re.compile(r"[0-9]{1,9}")


def parse_code(text: str, names: Sequence[str] = ()) -> int | None:
    """A number, or the name of one, with any comments."""
    if not text or len(text) > _LONGEST:
        return None
    word = _COMMENT.sub(" ", text).strip().lower()
    if word in names:
        return names.index(word)
    return int(word) if _NUMBER.fullmatch(word) else None


def format_code(code: int, names: Sequence[str] = ()) -> str:
    return f"{code} ({names[code]})" if code < len(names) else str(code)


def precedence_at(level: int) -> int:
    """For an MT-PRIORITY. One between two precedences gets the higher (RFC 6710 5)."""
    return sum(level > lower for lower in _LEVELS[:-1])


def precedence_level(header: Header, recipients: Iterable[str]) -> int | None:
    """The MT-PRIORITY of the most urgent of these recipients. A national precedence has no known rank."""
    primary, copy = _level(header, PRIMARY), _level(header, COPY)
    if primary is None or copy is None:
        return copy if primary is None else primary
    informed = _addresses(header, "Cc", "Bcc") - _addresses(header, "To")
    return max((copy if address.lower() in informed else primary for address in recipients), default=primary)


def _level(header: Header, name: str) -> int | None:
    code = parse_code(header.value(name) or "", PRECEDENCES)
    return _LEVELS[code] if code is not None and code < len(_LEVELS) else None


def _addresses(header: Header, *names: str) -> set[str]:
    values = [field.value for name in names for field in header.all(name)]
    try:
        entries = [entry for value in values for entry in parse_address_list(value)]
    except AddressError:
        return set()
    return {
        mailbox.address.lower()
        for entry in entries
        for mailbox in (entry.members if isinstance(entry, Group) else (entry,))
    }
