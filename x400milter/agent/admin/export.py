"""The files of `queue export` and `archive export`."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from x400milter.agent.queue.ids import queue_id
from x400milter.agent.queue.model import MessageRecord
from x400milter.agent.queue.snapshot import Snapshot
from x400milter.base.errors import Error
from x400milter.base.profile import DEFAULT_PROFILE
from x400milter.config.root import Config
from x400milter.directory.mapping.context import open_context
from x400milter.mail.mule import read_stored
from x400milter.mixer.context import MixerContext
from x400milter.mixer.convert import apdu_to_mail

Contents = dict[str, Iterator[bytes]]  # in pieces, by a name for the file


class NoMailForm(Error):
    """Raised before the first piece."""


def _mail(queue: Snapshot, record: MessageRecord, config: Config, context: MixerContext) -> Iterator[bytes]:
    peer = config.peer.get(record.origin)
    profile = peer.effective_profile if peer else DEFAULT_PROFILE
    try:
        content = b"".join(queue.content(record.id))
        if record.form == "mule":
            yield read_stored(content).mail.content
        else:
            yield apdu_to_mail(content, context, profile, datetime.now(UTC)).content
    except Error as error:
        raise NoMailForm(f"{queue_id(record.id)} cannot be written as mail: {error}") from None


def contents_of(queue: Snapshot, config: Config, messages: Iterable[int], as_mail: bool) -> Contents:
    records = map(queue.message, messages)
    if as_mail:
        context = open_context(config)
        return {f"{queue_id(r.id)}.eml": _mail(queue, r, config, context) for r in records}
    return {f"{queue_id(r.id)}.{'p1' if r.form == 'x400' else r.form}": queue.content(r.id) for r in records}
