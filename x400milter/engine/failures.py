"""Only a fault of the message itself is permanent."""

import logging

from x400milter.base.errors import AddressError, DecodeError, LimitExceeded, Refused, Unavailable
from x400milter.base.failure import Diagnostic, Failure, Reason, bad_recipient, try_later

log = logging.getLogger(__name__)


def failure_for(error: Exception) -> Failure:
    if isinstance(error, Refused | LimitExceeded):
        return error.failure
    if isinstance(error, Unavailable):
        return try_later(str(error), "4.4.3")
    if isinstance(error, DecodeError):
        return Failure("5.6.0", str(error), Reason.CONVERSION_NOT_PERFORMED, Diagnostic.CONTENT_SYNTAX_ERROR)
    if isinstance(error, AddressError):
        return bad_recipient(str(error))
    log.error("an internal error defers a message", exc_info=error)
    return try_later(f"internal error in the gateway ({type(error).__name__}); its log has the details")
