"""Serves the requests of engines and commands."""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Sequence

from x400milter.agent.channels.base import ChannelQueue, Incoming
from x400milter.agent.queue.model import MAIL, MailIds
from x400milter.asn1.ber import Octets
from x400milter.base.errors import Error, LimitExceeded, Refused, Unavailable
from x400milter.base.failure import Failure, try_later
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.config.root import Config
from x400milter.link.messages import (
    KEY_REMOVED,
    AnyMessage,
    Failed,
    FindMessageIds,
    FoundMessageIds,
    InPieces,
    Message,
    OperatorRequest,
    Resolve,
    ResolveAhead,
    Resolved,
    ResolvedAhead,
    Submit,
    Submitted,
    Unreachable,
)
from x400milter.link.server import Caller, LinkServer
from x400milter.runtime.budget import SUBMITTING, MemoryBudget

log = logging.getLogger(__name__)

Operator = Callable[[OperatorRequest], Awaitable[Message]]


class Requests:
    """Commands use the same socket as the engines. Their requests go to `operator`."""

    def __init__(self, config: Config, queue: ChannelQueue, server: LinkServer, operator: Operator) -> None:
        self.config = config
        self._queue, self._server, self._operator = queue, server, operator
        self._budget = MemoryBudget(SUBMITTING)

    async def answer(self, caller: Caller, number: int, request: AnyMessage, contents: list[bytes]) -> None:
        try:
            if isinstance(request, OperatorRequest) and caller.local:
                answer = await self._operator(request)
            elif isinstance(request, Submit) and request.in_pieces:
                answer = await self._fetch_and_serve(caller, request, request.in_pieces)
            else:
                answer = await self._serve(request, contents)
        except LimitExceeded as error:  # a mail just under a limit may be past it in X.400, and will stay so
            answer = Failed(error.failure)
        except Refused as error:
            answer = Failed(error.failure if isinstance(request, OperatorRequest) else try_later(str(error)))
        except Exception as error:
            if not isinstance(error, Error):
                log.exception("a request failed unexpectedly")
            answer = Failed(try_later(f"the X.400 agent cannot do that now: {error}"))
        self._server.send(caller, number, answer)

    async def _fetch_and_serve(self, caller: Caller, request: Submit, label: InPieces) -> Message:
        size, limit = sum(label.sizes), self.config.limits.message_size
        if (largest := max(label.sizes, default=0)) > limit:
            raise LimitExceeded(f"the message has {largest} bytes, more than limits.message_size ({limit})")
        large = size > MEMORY_SLOT_THRESHOLD
        with await self._budget.take(size, caller) if large else contextlib.nullcontext():
            if not self._server.allows(caller):  # it may have waited long
                raise Unavailable(KEY_REMOVED.text)
            contents = await self._server.pieces(caller).read(label, self._queue.new_buffer)
            return await self._serve(request, contents)

    async def _serve(self, request: AnyMessage, contents: Sequence[Octets]) -> Message:
        if isinstance(request, Submit):
            items = zip(request.items, contents, strict=True)
            messages = [
                Incoming(
                    content,
                    item.form,
                    item.fingerprint,
                    references=item.references,
                    notes=item.notes,
                    as_mail=item.as_mail,
                    delay_notice=item.delay_notice,
                )
                for item, content in items
            ]
            mail_ids = MailIds(request.sender, request.message_id, request.mta_queue_id)
            return Submitted(tuple(await self._queue.admit(MAIL, *messages, mail_ids=mail_ids)))
        if isinstance(request, FindMessageIds):
            return FoundMessageIds(await self._queue.find_message_ids(request.keys))
        if isinstance(request, Resolve):
            answer = await self._queue.resolve(request.address, request.sender or "")
            return Resolved(Unreachable(answer) if isinstance(answer, Failure) else answer)
        if isinstance(request, ResolveAhead):
            return ResolvedAhead(self._queue.resolve_ahead(request.addresses, request.sender))
        raise Error(f"{type(request).__name__} is not a request that an engine may make")
