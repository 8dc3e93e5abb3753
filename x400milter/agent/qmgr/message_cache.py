"""Decodes queued messages. Most leave moments after they came, so the newest small ones are kept decoded.

So is one of any size that an engine is delivering, since its outcome needs it again.
"""

from functools import partial
from weakref import WeakKeyDictionary

from x400milter.agent.formats.base import StoredMessage
from x400milter.agent.formats.open import open_message
from x400milter.agent.queue.model import MAIL, Lease
from x400milter.agent.queue.store import QueueStore
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.runtime.offload import offload

_LARGEST_KEPT = 32 * 1024
_MOST_KEPT = 512


class MessageCache:
    def __init__(self, store: QueueStore) -> None:
        self._store = store
        self._kept: dict[int, StoredMessage] = {}
        self._delivering: WeakKeyDictionary[Lease, StoredMessage] = WeakKeyDictionary()

    def keep(self, message: int, stored: StoredMessage) -> None:
        if len(stored.content) <= _LARGEST_KEPT:
            self._kept[message] = stored
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]

    def keep_for_outcome(self, lease: Lease, stored: StoredMessage) -> None:
        """Until it is next opened, or the lease is gone."""
        if lease.transfer.message not in self._kept:
            self._delivering[lease] = stored

    async def open(self, lease: Lease) -> StoredMessage:
        """Raises Unavailable, or DecodeError."""
        if not (stored := self._kept.get(lease.transfer.message) or self._delivering.pop(lease, None)):
            content = await self._store.content(lease.transfer.message, lease.size)
            decode = partial(
                open_message, lease.form, content, WIDEST_LIMITS, from_engine=lease.origin == MAIL
            )
            stored = await offload(decode, lease.size)
            self.keep(lease.transfer.message, stored)
        return stored
