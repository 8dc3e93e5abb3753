"""The fields of an MDN that hold an EDIN's details, such as `X400-EDI-Reason: user 1 (syntax error)`."""

import re

from x400milter.x400.x435.edin import Forwarded, Negative, Reason, Source
from x400milter.x400.x435.reasons import describe_reason

REASON = "X400-EDI-Reason"
FORWARDED_TO = "X400-EDI-Forwarded-To"

_REASON = re.compile(
    r"(agent|user|physical) +(\d{1,5})(?: +(\d{1,5}))? *(?:\(.*\))?", re.IGNORECASE | re.ASCII
)
_UB_REASON_CODE = 32767


def format_reason(outcome: Negative | Forwarded) -> str:
    reason = outcome.reason
    diagnostic = "" if reason.diagnostic is None else f" {reason.diagnostic}"
    return f"{reason.source.name.lower()} {reason.code}{diagnostic} ({describe_reason(outcome)})"


def parse_reason(text: str) -> Reason | None:
    found = _REASON.fullmatch(text.strip())
    if not found:
        return None
    code, diagnostic = int(found[2]), int(found[3] or 0)
    if max(code, diagnostic) > _UB_REASON_CODE:
        return None
    return Reason(Source[found[1].upper()], code, diagnostic or None)
