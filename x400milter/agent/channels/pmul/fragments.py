"""Reads ahead the fragments that are being sent. A message that waits for its Ack takes no memory."""

from x400milter.agent.queue.pmul_store import PmulStore

_READ_AHEAD = 64
_MOST_MESSAGES = 8


class FragmentNotCached(Exception):
    """Raised through the sender, which cannot wait. Call `Fragments.read`, and then poll it again."""

    def __init__(self, message: int, number: int) -> None:
        self.message, self.number = message, number


class Fragments:
    def __init__(self, store: PmulStore) -> None:
        self._store = store
        self._read: dict[int, dict[int, bytes]] = {}

    def get(self, message: int, number: int) -> bytes:
        try:
            return self._read[message][number]
        except KeyError:
            raise FragmentNotCached(message, number) from None

    async def read(self, wanted: FragmentNotCached) -> bool:
        """Whether the store has the fragment. Raises Unavailable."""
        self._read.pop(wanted.message, None)
        found = await self._store.fragments(wanted.message, wanted.number, _READ_AHEAD)
        self._read[wanted.message] = found
        if len(self._read) > _MOST_MESSAGES:
            del self._read[next(iter(self._read))]
        return wanted.number in found
