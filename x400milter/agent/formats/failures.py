"""Why a whole message is turned down, in the same words for X.400 and for MULE."""

from x400milter.base import human
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.limits import Limits


def too_large(limits: Limits) -> Failure:
    text = f"the message is over {limits.message_size} bytes (limits.message_size)"
    return Failure("5.3.4", text, diagnostic=Diagnostic.CONTENT_TOO_LONG)


def too_many_recipients(limits: Limits) -> Failure:
    text = f"more than {limits.recipients} recipients (limits.recipients)"
    return Failure("5.5.3", text, diagnostic=Diagnostic.TOO_MANY_RECIPIENTS)


def looping(why: str) -> Failure:
    return Failure("5.4.6", f"routing loop: {why}", diagnostic=Diagnostic.LOOP_DETECTED)


def deferred_too_long(seconds: float) -> Failure:
    text = f"delivery can be deferred by at most {human.span(seconds)} (queue.longest_deferral)"
    return Failure("5.7.1", text, Reason.DEFERRED_DELIVERY_NOT_PERFORMED)
