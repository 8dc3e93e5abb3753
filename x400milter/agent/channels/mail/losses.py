"""What becomes of a delivery whose worker has died, or hung.

The message may be the cause, as when it needs more memory than there is. So the attempt counts, and the next
one has a worker to itself. Only deaths in a row with no other delivery in the worker count against the
message. Their number is part of the transfer's last error, so it outlasts the agent, and any other outcome
clears it.
"""

from x400milter.agent.channels.base import ChannelQueue
from x400milter.agent.queue.model import Lease
from x400milter.base.failure import Failure, try_later

MOST_DEATHS = 5

_DEATHS = [
    try_later("an engine worker died with this message among others"),
    *(
        try_later(f"an engine worker died with only this message ({count} of {MOST_DEATHS} times)")
        for count in range(1, MOST_DEATHS)
    ),
]
_COUNTS = {str(failure): count for count, failure in enumerate(_DEATHS)}
_SET_ASIDE = (
    f"an engine worker died or hung each of the {MOST_DEATHS} times that it had only this message;"
    " it may need more memory"
)


def is_suspect(lease: Lease) -> bool:
    return lease.transfer.last_error in _COUNTS


def still_suspect(lease: Lease) -> Failure:
    """The failure for an attempt that has shown nothing new."""
    return _DEATHS[_COUNTS.get(lease.transfer.last_error, 0)]


async def count_death(queue: ChannelQueue, lease: Lease, alone: bool) -> None:
    count = _COUNTS.get(lease.transfer.last_error, 0) + alone
    if count < MOST_DEATHS:
        await queue.failed(lease, _DEATHS[count])
    else:
        await queue.set_aside(lease, _SET_ASIDE)
