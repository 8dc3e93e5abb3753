"""What the templates need beside `admin.wording`."""

import re
from datetime import UTC, datetime

from x400milter.agent.admin import wording
from x400milter.agent.admin.track import TROUBLE, TrackedRecipient, TrackEvent, TrackResult
from x400milter.agent.queue.model import COPIED, DELAY_NOTICE, FAILURES, MAIL, TRANSFERRED, UNROUTED

_TONES = {
    **dict.fromkeys(("delivered", TRANSFERRED, "delivery report"), "good"),
    **dict.fromkeys(("deferred", "waited", "held", DELAY_NOTICE), "warn"),
    **dict.fromkeys((*TROUBLE, "bounced", "deleted", "lost"), "bad"),
}
_OTHER_MESSAGE = re.compile(r"(.*?\b(?:as|from) )([0-9A-Z]{11})\b(.*)", re.S)


def peer_title(name: str) -> str:
    return {MAIL: "Local mail system", UNROUTED: "Not yet routed"}.get(name, name)


def sentence(text: str) -> str:
    """A first word such as a setting keeps its letters."""
    return (
        text[:1].upper() + text[1:] if text.partition(" ")[0].rstrip(":").replace("-", "").isalpha() else text
    )


def arrival(message: TrackResult) -> str:
    return sentence(wording.arrival(message.kind, message.origin))


def tone(step: TrackEvent) -> str:
    return "warn" if step.detail.startswith("delayed,") else _TONES.get(step.event, "")


def around_link(step: TrackEvent) -> tuple[str, ...]:
    """Its words before the queue ID of a copy or an original, that ID, and the rest."""
    text = sentence(step.in_words())
    found = _OTHER_MESSAGE.match(text) if step.event in ("resent", "redirected", COPIED) else None
    return found.groups() if found else (text, "", "")


def short_time(when: datetime) -> str:
    when = when.astimezone(UTC)
    return f"{when:%H:%M:%S}" if when.date() == datetime.now(UTC).date() else f"{when:%b %d, %H:%M}"


def troubled_first(message: TrackResult, recipients: list[TrackedRecipient]) -> list[TrackedRecipient]:
    return sorted(recipients, key=lambda one: one.outcome() != message.outcome)


def reason(message: TrackResult) -> str:
    """For its outcome, if that is not a good one."""
    for one in troubled_first(message, message.own_recipients())[:1]:
        if message.outcome == "overdue":
            return sentence(one.overdue[0].in_words())
        if message.outcome == "failed":
            # Our own words, before those that are left of them in our report.
            ours = [step for step in one.events if step.event in FAILURES]
            last = next((step.detail for step in reversed(ours or one.events) if step.event in TROUBLE), "")
            return last if ours else sentence(wording.non_delivery(last))
        if one.queued:
            return sentence(one.queued.in_words())
    return ""
