"""UTCTime and GeneralizedTime. A time keeps the zone that it was written in (RFC 2156 3.3.5)."""

import re
from datetime import UTC, datetime, timedelta, timezone

from x400milter.base.memo import Memo

_FIRST_YEAR = 1980
_LAST_YEAR = 2079
# Stands for a mandatory time that cannot be read: a bad clock somewhere is no reason to lose a message.
UNKNOWN_TIME = datetime(_FIRST_YEAR, 1, 1, tzinfo=UTC)

_TIME = re.compile(
    r"\s*(\d{10,14})(?:[.,](\d{1,9}))?\s*(?:Z|UTC?|GMT|([+-])(\d\d):?(\d\d)?)?[\s\0]*",
    re.ASCII | re.IGNORECASE,
)


def _year_of_two_digits(digits: str) -> int:
    return _FIRST_YEAR + (int(digits) - _FIRST_YEAR) % 100


def _moment(year: int, rest: str, found: re.Match[str]) -> datetime | None:
    _, fraction, sign, zone_hours, zone_minutes = found.groups()
    hour, minute, second = int(rest[4:6]), int(rest[6:8] or 0), int(rest[8:10] or 0)
    # The first and last years would overflow when the time is moved to another zone.
    if hour > 24 or minute > 59 or second > 61 or not 1 < year < 9999:
        return None
    # A fraction belongs to the last unit that is written.
    unit = {6: 3600, 8: 60}.get(len(rest), 1)
    seconds = hour * 3600 + minute * 60 + min(second, 59) + (float(f"0.{fraction}") * unit if fraction else 0)
    try:
        zone = UTC
        if sign:
            zone = timezone(
                int(f"{sign}1") * timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0))
            )
        return datetime(year, int(rest[:2]), int(rest[2:4]), tzinfo=zone) + timedelta(0, seconds)
    except ValueError:
        return None


def read_utc_time(text: str | None) -> datetime | None:
    """None if absent or beyond repair. A missing zone is UTC, and the year may have three or four digits."""
    found = _TIME.fullmatch(text) if text else None
    if not found:
        return None
    digits = found[1]
    if len(digits) == 14:
        return _moment(int(digits[:4]), digits[4:], found)
    if len(digits) % 2:  # C's tm_year, printed without the remainder by 100
        return _moment(1900 + int(digits[:3]), digits[3:], found)
    return _moment(_year_of_two_digits(digits[:2]), digits[2:], found)


# Both kinds of trace repeat the same times.
_mandatory_times: Memo[str, datetime] = Memo(
    lambda text: read_utc_time(text) or UNKNOWN_TIME, lambda text, _: len(text)
)


def read_mandatory_time(text: str | None) -> datetime:
    return _mandatory_times[text or ""]


def read_generalized_time(text: str) -> datetime | None:
    found = _TIME.fullmatch(text)
    if not found or len(found[1]) % 2:
        return None
    return _moment(int(found[1][:4]), found[1][4:], found)


def write_generalized_time(time: datetime) -> str:
    offset = time.utcoffset()
    minutes, seconds = divmod(int(offset.total_seconds()), 60) if offset else (0, 0)
    if seconds:
        time, minutes = time.astimezone(UTC), 0
    zone = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}{abs(minutes) % 60:02}" if minutes else "Z"
    day = (time.year * 100 + time.month) * 100 + time.day
    return f"{((day * 100 + time.hour) * 100 + time.minute) * 100 + time.second:014}{zone}"


def write_utc_time(time: datetime) -> str:
    return write_generalized_time(time)[2:]


def fits_utc_time(time: datetime) -> bool:
    """Whether the last two digits of the year, which are all that is written, read back as the same year."""
    return _FIRST_YEAR <= time.year <= _LAST_YEAR
