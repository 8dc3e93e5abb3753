"""The status page."""

from datetime import UTC, datetime
from functools import cache

import jinja2

from x400milter.agent.admin import track
from x400milter.agent.admin.status import AGENT_COLUMNS, COLUMNS, status_in
from x400milter.agent.monitor import trend
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base import human
from x400milter.base.text import printable
from x400milter.config.root import Config
from x400milter.link.messages import State
from x400milter.mixer.address.mapper import AddressMapper

_FAILURES, _MATCHES = 20, 10


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("x400milter.agent.monitor", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(str(value)),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")


def render(
    queue: Snapshot,
    config: Config,
    mapper: AddressMapper,
    state: State,
    samples: list[trend.Sample],
    search: str,
) -> str:
    found = track.find(queue, track.Query(what=search, subjects=False), mapper, _MATCHES) if search else []
    return _template().render(
        gateway=config.gateway,
        now=datetime.now(UTC),
        status=status_in(queue, config, state),
        columns=COLUMNS,
        agent_columns=AGENT_COLUMNS,
        charts=trend.charts([*samples, trend.sample(queue)]),
        width=trend.WIDTH,
        height=trend.HEIGHT,
        failures=track.track_events(queue.latest_events(track.TROUBLE, _FAILURES)),
        trouble=track.TROUBLE,
        search=search,
        results=[track.result_for(queue, config, message, state.hops) for message in found],
        human=human,
    )
