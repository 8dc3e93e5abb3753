"""Reasons to refuse a whole message that both directions share."""

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.limits import Limits


def check_size(octets: int, recipients: int, limits: Limits) -> None:
    if octets > limits.message_size:
        text = f"the message is longer than {limits.message_size} bytes (limits.message_size)"
        raise Refused(Failure("5.3.4", text, diagnostic=Diagnostic.CONTENT_TOO_LONG))
    if recipients > limits.recipients:
        text = f"the message has more than {limits.recipients} recipients (limits.recipients)"
        raise Refused(Failure("5.5.3", text, diagnostic=Diagnostic.TOO_MANY_RECIPIENTS))


def within_size(converted: bytes, form: str, limits: Limits) -> bytes:
    """A message grows as it is converted, and the limit holds for the result too."""
    if len(converted) > limits.message_size:
        text = f"as {form}, the message is longer than {limits.message_size} bytes (limits.message_size)"
        raise Refused(Failure("5.3.4", text, diagnostic=Diagnostic.CONTENT_TOO_LONG))
    return converted
