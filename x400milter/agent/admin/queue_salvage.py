"""`queue salvage`: a new queue from what can be read of a damaged one."""

from collections.abc import Iterator

from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.sqlite.file import queue_file
from x400milter.agent.queue.sqlite.salvage import salvage
from x400milter.base import human
from x400milter.base.errors import Error
from x400milter.config.root import Config
from x400milter.runtime.paths import exists


def salvage_queue(config: Config) -> Iterator[str]:
    """What was done, in sentences."""
    if config.queue.database and not exists(queue_file(config.gateway.state_dir)):
        raise Error("the queue is on PostgreSQL, which has its own tools; this is for an SQLite file")
    result = salvage(config.gateway.state_dir)
    yield f"Saved {human.count(result.whole, 'queued message')} whole."
    if result.set_aside:
        count = human.count(result.set_aside, "message")
        yield f"Set {count} aside; see `x400milter queue show --state aside`."
    if result.lost:
        names = " ".join(map(queue_id, result.lost))
        yield f"These are lost, so ask their senders, whom `x400milter track` shows: {names}"
    if result.incomplete:
        yield f"Some rows of these tables could not be read: {', '.join(result.incomplete)}."
    if result.log_damaged:
        yield "The log of the latest changes was damaged. What follows the damage was read too."
    if result.log_damaged or "contents" in result.incomplete:
        yield "Mail that left no trace cannot be named here; compare `x400milter track` with your MTA's log."
    if "pmul_silent" in result.incomplete and config.pmul.node_id:
        yield "This node now keeps radio silence, in case it did before; `x400milter emcon off` ends that."
    yield f"The damaged file is kept as {result.kept_as}. Start the agent again."
