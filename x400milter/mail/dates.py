"""The date-time of RFC 5322 3.3, with its obsolete forms and common slips."""

import re
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache

from x400milter.mail.lexer import INNERMOST_COMMENT

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MONTH_NUMBERS = {name.lower(): number for number, name in enumerate(_MONTHS, 1)}
# RFC 5322 4.3; any other name is taken as UTC. BST is from JNT Mail (RFC 1327 Appendix B).
_ZONE_HOURS = {
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "bst": 1,
}
_LONGEST = 200
_DATE_TIME = re.compile(
    r"\s*+(?:[a-z]{3,9}\s*+,?\s*+)?"
    r"(?P<day>\d\d?)[\s-]*+(?P<month>[a-z]{3})[a-z]*+[\s-]*+(?P<year>\d{2,4})\s++"
    r"(?P<hour>\d\d?)\s*+:\s*+(?P<minute>\d\d)(?:\s*+:\s*+(?P<second>\d\d))?\s*+"
    r"(?:(?:gmt|utc?)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>[0-5]\d))?\s*+(?P<zone>[a-z]{1,5})?\s*+",
    re.ASCII,
)


def parse_date(text: str) -> datetime | None:
    """The time in its own zone, or None if the text is no date."""
    return None if len(text) > _LONGEST else _parse_date(text)


@lru_cache(maxsize=16)  # several rules read the Date of one mail
def _parse_date(text: str) -> datetime | None:
    found = _DATE_TIME.fullmatch(INNERMOST_COMMENT.sub(" ", text).lower())
    if not found or found["month"] not in _MONTH_NUMBERS:
        return None
    year = int(found["year"])
    if len(found["year"]) < 4:
        year += 2000 if year < 50 else 1900
    if found["sign"]:
        offset = (int(found["hours"]) * 60 + int(found["minutes"])) * (-1 if found["sign"] == "-" else 1)
    else:
        offset = _ZONE_HOURS.get(found["zone"], 0) * 60
    second = int(found["second"] or 0)
    try:
        return datetime(
            year,
            _MONTH_NUMBERS[found["month"]],
            int(found["day"]),
            int(found["hour"]),
            int(found["minute"]),
            59 if second == 60 else second,
            tzinfo=timezone(timedelta(minutes=offset)) if offset else UTC,
        )
    except ValueError:
        return None


def format_date(moment: datetime) -> str:
    """With the time's own zone as a number (RFC 2156 3.3.5), whatever the locale."""
    day = f"{_DAYS[moment.weekday()]}, {moment.day} {_MONTHS[moment.month - 1]} {moment.year:04}"
    return f"{day} {moment.time().isoformat('seconds')} {_zone(moment.utcoffset())}"


@lru_cache(maxsize=64)
def _zone(offset: timedelta | None) -> str:
    ahead = int((offset or timedelta()).total_seconds()) // 60
    hours, minutes = divmod(abs(ahead), 60)
    return f"{'-' if ahead < 0 else '+'}{hours:02}{minutes:02}"
