"""The queue's depth and age over the last day, and their charts."""

import math
import time
from collections import deque
from collections.abc import Callable

from msgspec import Struct

from x400milter.agent.queue.ids import time_of
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base import human

SAMPLE_SECONDS = 15
WIDTH, HEIGHT = 480, 120
_SHORTEST_SPAN, _LONGEST_SPAN = 600, 86_400


class Sample(Struct, frozen=True):
    time: float
    depth: int
    age: float


class Chart(Struct, frozen=True):
    title: str
    now: str
    top: str  # the value at the upper edge
    span: str
    points: list[tuple[int, int]]


def sample(queue: Snapshot) -> Sample:
    now = time.time()
    depth, oldest = queue.depth()
    return Sample(now, depth, max(now - time_of(oldest), 0) if oldest else 0)


def new_trend() -> deque[Sample]:
    return deque(maxlen=_LONGEST_SPAN // SAMPLE_SECONDS)


def _chart(title: str, values: list[tuple[float, float]], in_words: Callable[[float], str]) -> Chart:
    end, current = values[-1]
    span = max(end - values[0][0], _SHORTEST_SPAN)
    top = max(math.ceil(max(value for _, value in values)), 1)
    # The highest value in each column, so that a short peak stays visible.
    heights: dict[int, float] = {}
    for when, value in values:
        x = round(WIDTH * (1 - (end - when) / span))
        heights[x] = max(heights.get(x, 0), value)
    points = [(x, round(HEIGHT * (1 - value / top))) for x, value in heights.items()]
    return Chart(title, in_words(current), in_words(top), human.span(span), points)


def charts(samples: list[Sample]) -> list[Chart]:
    return [
        _chart("Messages queued", [(s.time, s.depth) for s in samples], lambda count: f"{count:,.0f}"),
        _chart("Age of the oldest", [(s.time, s.age) for s in samples], human.span),
    ]
