"""Enhanced status codes (RFC 3463) and the reason and diagnostic codes of X.400."""

import re
from enum import IntEnum

from x400milter.base.failure import Diagnostic, Failure, Reason

Codes = tuple[int, int | None]  # reason, diagnostic

# RFC 2156 5.1.8.4, by subject and detail.
_CODES: dict[tuple[int, int], Codes] = {
    (0, 0): (1, None),
    (1, 0): (1, None), (1, 1): (1, 0), (1, 2): (1, 0), (1, 3): (1, 0), (1, 4): (1, 1), (1, 6): (1, 43),
    (1, 7): (1, 11), (1, 8): (1, 11),
    (2, 0): (1, None), (2, 1): (1, 4), (2, 2): (1, 4), (2, 3): (1, 7), (2, 4): (1, 30),
    (3, 0): (0, None), (3, 1): (1, 2), (3, 2): (1, 2), (3, 3): (1, 18), (3, 4): (1, 7), (3, 5): (1, None),
    (4, 0): (0, None), (4, 1): (0, None), (4, 2): (0, None), (4, 3): (6, None), (4, 4): (0, None),
    (4, 5): (1, 2), (4, 6): (1, 3), (4, 7): (1, 5),
    (5, 0): (1, None), (5, 1): (1, 14), (5, 2): (1, 14), (5, 3): (1, 16), (5, 4): (1, 14), (5, 5): (1, 18),
    (6, 0): (2, None), (6, 1): (1, 6), (6, 2): (1, 9), (6, 3): (2, 8), (6, 5): (2, 47),
    (7, 0): (1, 46), (7, 1): (1, 29), (7, 2): (1, 28), (7, 3): (1, 46), (7, 4): (1, 46), (7, 5): (1, 46),
    (7, 6): (1, 46), (7, 7): (1, 46),
}  # fmt: skip

# RFC 2156 5.3.8.2. None stands for any other diagnostic. Reason 8 is later than the RFC.
_STATUSES: dict[Codes, str] = {
    (0, None): "4.4.0", (1, None): "5.0.0", (2, None): "5.6.3", (3, None): "5.6.0", (4, None): "5.1.0",
    (5, None): "5.7.1", (6, None): "5.4.3", (7, None): "5.3.3", (8, None): "5.7.0",
    (1, 0): "5.1.1", (1, 1): "5.1.4", (1, 2): "4.3.1", (1, 3): "5.4.6", (1, 4): "4.2.1", (1, 5): "4.4.7",
    (1, 6): "5.6.1", (1, 7): "5.2.3", (2, 8): "5.6.3", (2, 9): "5.6.3", (1, 10): "5.6.3", (1, 11): "5.5.2",
    (1, 12): "5.5.2", (1, 13): "5.5.2", (1, 14): "5.5.0", (1, 15): "5.6.1", (1, 16): "5.5.3",
    (1, 17): "5.4.4", (1, 18): "5.3.3", (2, 19): "5.6.2", (2, 20): "5.6.0", (2, 21): "5.6.0",
    (2, 22): "5.6.2", (2, 23): "5.6.2", (2, 24): "5.6.2", (2, 25): "5.6.2", (1, 26): "5.4.0",
    (1, 27): "5.4.6", (1, 28): "5.7.2", (1, 29): "5.7.1", (1, 30): "4.2.4", (4, 31): "5.6.0",
    (1, 43): "5.1.6", (1, 46): "5.7.0", (2, 47): "5.3.3", (0, 48): "5.3.4", (0, 49): "4.4.7",
}  # fmt: skip

# The diagnostics of security are later than the RFC too. Each has the nearest status of RFC 3463 3.8,
# whatever the reason that it comes with.
_SECURITY_STATUSES: dict[int | None, str] = {
    51: "5.7.2", 52: "5.7.1", 53: "5.7.1", 54: "5.7.4", 55: "5.7.2", 56: "5.7.2", 57: "5.7.1", 58: "5.7.1",
    59: "5.7.1", 60: "5.7.0", 61: "5.7.5", 62: "5.7.5", 63: "5.7.5", 64: "5.7.3", 65: "5.7.3", 66: "5.7.5",
    67: "5.7.7", 68: "5.7.0", 69: "5.7.5", 70: "5.7.0", 71: "5.7.0", 72: "5.7.5", 73: "5.7.0", 74: "5.7.5",
    75: "5.7.5", 76: "5.7.0", 77: "5.7.6", 78: "5.7.4",
}  # fmt: skip

# The reply codes of RFC 5321 4.2.3 that have only one meaning, for servers without RFC 2034.
_REPLY_STATUSES = {
    421: "4.3.2", 452: "4.3.1", 500: "5.5.2", 501: "5.5.4", 502: "5.5.1", 503: "5.5.1", 504: "5.5.4",
    551: "5.1.6", 553: "5.1.3", 555: "5.5.4",
}  # fmt: skip

_STATUS = re.compile(r"\s*([245])\.([0-9]{1,3})\.([0-9]{1,3})(?![0-9.])\s*")


def codes_for_status(status: str) -> Codes:
    """A status that the table lacks counts as X.n.0, and failing that as X.0.0."""
    found = _STATUS.match(status)
    subject, detail = (int(found[2]), int(found[3])) if found else (0, 0)
    return _CODES.get((subject, detail)) or _CODES.get((subject, 0)) or _CODES[0, 0]


def status_for_codes(reason: int, diagnostic: int | None) -> str:
    exact = _STATUSES.get((reason, diagnostic)) or _SECURITY_STATUSES.get(diagnostic)
    return exact or _STATUSES.get((reason, None), "5.0.0")


def failure_from_status(status: str, text: str) -> Failure:
    return Failure(status, text, *codes_for_status(status))


def failure_from_smtp(code: int, text: str) -> Failure:
    """The failure that an SMTP reply states. The reply code decides whether it is temporary."""
    kind = 5 if 500 <= code <= 599 else 4
    status = _REPLY_STATUSES.get(code, f"{kind}.0.0")
    if found := _STATUS.match(text):
        status = f"{kind}.{int(found[2])}.{int(found[3])}"
        text = " ".join(line.removeprefix(found[0].strip()) for line in text.strip().splitlines())
    return failure_from_status(status, " ".join(text.split()) or f"SMTP reply {code}")


def code_label(codes: type[IntEnum], code: int) -> str:
    """The name of a code as RFC 2156 5.3.8.4 spells it, such as Unable-To-Transfer."""
    try:
        return codes(code).name.title().replace("_", "-").replace("Or-Name", "ORName")
    except ValueError:
        return "Unknown"


def labelled(codes: type[IntEnum], code: int) -> str:
    """labelled-integer, RFC 2156 3.3.6."""
    return f"{code_label(codes, code)} ({code:d})"


def explain(reason: int, diagnostic: int | None) -> str:
    """The codes in words for the sender."""
    labels = [(Reason, reason)] if diagnostic is None else [(Reason, reason), (Diagnostic, diagnostic)]
    words = [
        f"code {code}" if (label := code_label(codes, code)) == "Unknown" else label.lower()
        for codes, code in labels
    ]
    text = ": ".join(words).replace("-", " ").replace("orname", "address")
    return re.sub(r"\bdl\b", "distribution list", text).replace("mts", "network").capitalize()
