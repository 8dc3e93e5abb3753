"""The `[queue]` section."""

from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta, Struct

from x400milter.config.values import NO_SECRET, Secret

_DAY = 86_400.0


class QueueSection(Struct, frozen=True, kw_only=True):
    """Where the queue is, and how long and how often the agent tries."""

    database: Annotated[
        Secret,
        Meta(description="A PostgreSQL URL, for a queue that agents share. Unset, the queue is in SQLite."),
    ] = NO_SECRET
    lifetime: Annotated[
        float, Meta(gt=0, description="Seconds after which a message that could not be sent is reported.")
    ] = 5 * _DAY
    first_retry: Annotated[
        float, Meta(gt=0, description="Seconds before the first retry. Each later wait is twice as long.")
    ] = 1.0
    longest_retry: Annotated[float, Meta(gt=0, description="Seconds between retries, at most.")] = 900.0
    history: Annotated[
        float, Meta(gt=0, description="Seconds for which the history of a finished message is kept.")
    ] = 30 * _DAY
    subjects: Annotated[
        bool, Meta(description="Keep subjects in the history. That of a labelled message is never kept.")
    ] = True
    archive: Annotated[
        float, Meta(ge=0, description="Seconds for which a finished message is kept whole. With 0, none is.")
    ] = 0.0
    archive_size: Annotated[
        int,
        Meta(
            ge=0,
            description="Bytes that the archive may hold; past that, the oldest are removed. "
            "0 sets no limit.",
        ),
    ] = 0
    delay_warning: Annotated[
        float,
        Meta(
            ge=0, description="Seconds after which a mail's sender is told that it still waits. 0 is never."
        ),
    ] = 4 * 3600.0
    repeats: Annotated[
        float,
        Meta(
            gt=0,
            description="Seconds for which a message that arrives twice is recognised. It should cover the"
            " time that senders retry.",
        ),
    ] = 7 * _DAY
    longest_deferral: Annotated[
        float,
        Meta(ge=0, description="Seconds for which a sender may have delivery deferred. More is refused."),
    ] = 30 * _DAY
    min_free: Annotated[
        int,
        Meta(
            ge=0,
            description="Bytes that stay free on the queue's disk; below that, new mail is declined."
            " With 0 it is 1.5 times `limits.message_size`, or an eighth of the disk if that is less.",
        ),
    ] = 0

    def retry_delay(self, failures: int) -> float:
        return min(self.first_retry * 2.0 ** min(failures - 1, 40), self.longest_retry)

    def problems(self) -> Iterator[str]:
        if self.longest_retry < self.first_retry:
            yield "longest_retry: must not be less than first_retry"
