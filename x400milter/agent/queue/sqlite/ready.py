"""Spares the search for the next transfer while a hop keeps up with its mail."""

from bisect import insort

from x400milter.agent.queue.model import Lease

_MOST_LISTED = 64


def in_order(lease: Lease) -> tuple[int, int]:
    return lease.transfer.urgency, lease.transfer.message


class ReadyLists:
    """For some hops, all transfers that are ready and not leased.

    A hop's list begins when the file is found to have nothing for it, and then gains only new mail. It is
    given up at any other change, after which the file is asked again.
    """

    def __init__(self) -> None:
        self._lists: dict[str, list[Lease]] = {}

    def begin(self, hop: str) -> None:
        self._lists[hop] = []

    def give_up(self) -> None:
        self._lists.clear()

    def add(self, lease: Lease) -> None:
        if (listed := self._lists.get(lease.hop)) is not None:
            insort(listed, lease, key=in_order)
            if len(listed) > _MOST_LISTED:
                del self._lists[lease.hop]

    def remove(self, lease: Lease) -> None:
        if lease in (listed := self._lists.get(lease.hop, [])):
            listed.remove(lease)

    def of(self, hop: str) -> list[Lease] | None:
        """The most urgent first. None if only the file knows."""
        return self._lists.get(hop)
