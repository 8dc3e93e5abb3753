"""Times and sizes for people."""

from datetime import UTC, datetime

_SPANS = (("d", 86_400), ("h", 3600), ("m", 60), ("s", 1))
SECONDS_IN = dict(_SPANS)


def span(seconds: float) -> str:
    """A duration in its two largest units, such as "3h 20m"."""
    left = max(round(seconds), 0)
    parts: list[str] = []
    for unit, length in _SPANS:
        if left >= length or parts:
            parts.append(f"{left // length}{unit}")
            left %= length
    return " ".join(part for part in parts[:2] if part[0] != "0") or "0s"


def age(when: datetime | None) -> str:
    return span((datetime.now(UTC) - when).total_seconds()) if when else "-"


def from_now(when: datetime | None) -> str:
    if when is None:
        return "-"
    seconds = (when - datetime.now(UTC)).total_seconds()
    return f"in {span(seconds)}" if seconds >= 1 else "now"


def clock(when: datetime) -> str:
    return f"{when.astimezone(UTC):%Y-%m-%d %H:%M:%S}Z"


def size(octets: int) -> str:
    if octets < 1024:
        return f"{octets} B"
    return f"{octets / 1024:.1f} KB" if octets < 1024**2 else f"{octets / 1024**2:.1f} MB"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")
