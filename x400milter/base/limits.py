"""Bounds on input. The `[limits]` section of the configuration is this value."""

from typing import Annotated

from msgspec import Meta, Struct

MEGABYTE = 1024 * 1024
# From this size a message is worked on in a thread. A smaller one takes only a few milliseconds.
THREAD_THRESHOLD = 256 * 1024
# Only a few messages above this size are worked on at once, so memory is bounded and small ones still pass.
MEMORY_SLOT_THRESHOLD = MEGABYTE
MOST_RECIPIENTS = 32767  # X.411, ub-recipients


class Limits(Struct, frozen=True, kw_only=True):
    """Input past a limit is refused, with the limit's name."""

    message_size: Annotated[
        int, Meta(ge=1024, description="Bytes in one mail, one APDU, or one inflated P_Mul message.")
    ] = 100 * MEGABYTE
    recipients: Annotated[int, Meta(ge=1, le=MOST_RECIPIENTS, description="Recipients of one message.")] = (
        10_000
    )
    header_size: Annotated[int, Meta(ge=1024, description="Bytes in one header.")] = MEGABYTE
    parts: Annotated[int, Meta(ge=1, description="MIME parts or body parts in one message.")] = 10_000
    mime_depth: Annotated[
        int, Meta(ge=1, le=64, description="Multiparts and forwarded messages inside one another.")
    ] = 32
    ber_depth: Annotated[int, Meta(ge=16, le=256, description="BER values inside one another.")] = 200
    ber_values: Annotated[
        int,
        Meta(ge=1000, description="BER values, with the segments of strings, in one APDU or one content."),
    ] = 2_000_000


DEFAULT_LIMITS = Limits()
# For reading a queued message, which must still open after trace was added to it or a limit was lowered.
WIDEST_LIMITS = Limits(
    message_size=2**40,
    recipients=MOST_RECIPIENTS,
    header_size=2**40,
    parts=2**40,
    mime_depth=64,
    ber_depth=256,
    ber_values=2**40,
)
