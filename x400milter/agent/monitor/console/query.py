"""Reads the parameters of a list. A bad one gets the status 400, with the cause."""

import re
import time
from collections.abc import Collection
from datetime import UTC, datetime

from flask import abort, request
from msgspec import Struct

from x400milter.agent.admin.track import OUTCOMES
from x400milter.agent.queue.ids import id_at, message_of
from x400milter.agent.queue.search import Outcome
from x400milter.agent.queue.traffic import Direction
from x400milter.base.human import SECONDS_IN

_LONGEST = 2000
_MOST_WORDS = 50
_END_OF_TIME = 2**62


class PageQuery(Struct, frozen=True, kw_only=True):
    text: str
    subject: str
    peer: str
    outcome: Outcome | None
    direction: Direction | None
    since: datetime | None
    until: datetime | None
    before: int  # the last message of the page before

    @property
    def ids(self) -> range:
        """The span of time."""
        start = id_at(self.since.timestamp()) if self.since else 0
        return range(start, id_at(self.until.timestamp()) if self.until else _END_OF_TIME)


def text(name: str) -> str:
    value = request.args.get(name, "").replace("\0", "").strip()
    if len(value) > _LONGEST or len(value.split()) > _MOST_WORDS:
        abort(400, f"{name} is too long.")
    return value


def choice(name: str, choices: Collection[str]) -> str:
    if (value := text(name)) and value not in choices:
        abort(400, f"{name} must be one of {', '.join(choices)}.")
    return value


def number(name: str) -> int:
    if not re.fullmatch(r"[0-9]{0,9}", value := text(name)):
        abort(400, f"{name} must be a number.")
    return int(value or 0)


def _moment(name: str) -> datetime | None:
    if not (value := text(name)):
        return None
    if age := re.fullmatch(r"([0-9]{1,9}) ?([smhd])", value):
        return datetime.fromtimestamp(max(int(time.time()) - int(age[1]) * SECONDS_IN[age[2]], 0), UTC)
    try:
        when = datetime.fromisoformat(value)
        return when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
    except ValueError, OverflowError:
        abort(400, f"{name} must be a time such as 2026-03-01T09:00, or an age such as 2h.")


def read_query() -> PageQuery:
    outcome, direction, before = (
        choice("outcome", OUTCOMES),
        choice("direction", ("in", "out")),
        text("before"),
    )
    query = PageQuery(
        text=text("q"),
        subject=text("subject"),
        peer=text("peer"),
        outcome=next((each for each in OUTCOMES if each == outcome), None),
        direction="in" if direction == "in" else "out" if direction else None,
        since=_moment("since"),
        until=_moment("until"),
        before=(message_of(before) or abort(400, "before must be a queue ID.")) if before else _END_OF_TIME,
    )
    if query.direction and (query.text or query.subject or query.outcome):
        abort(400, "direction goes only with peer, since and until.")
    return query
