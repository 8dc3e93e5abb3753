"""A message past `limits.message_size`, of which only the start was kept: enough to report on it."""

import hashlib

from msgspec.structs import replace

from x400milter.agent.formats.failures import too_large
from x400milter.agent.formats.x400.message import X400Message
from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Failure
from x400milter.base.limits import Limits
from x400milter.config.root import Config
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import Message, MessageFlags


class OversizedX400Message(X400Message):
    """Every recipient is refused, so it is never queued."""

    def __init__(self, envelope: Message, start: bytes, size: int) -> None:
        flags = MessageFlags(envelope.flags & ~int(MessageFlags.RETURN_CONTENT))
        super().__init__(replace(envelope, flags=flags), start)
        self.summary, self._size = replace(self.summary, whole=False), size

    def fingerprint(self) -> bytes:
        return hashlib.sha256(super().fingerprint() + b"%d" % self._size + self.content).digest()

    def check(self, origin: str, config: Config) -> dict[int, Failure]:
        return dict.fromkeys(self.recipients, too_large(config.limits))


def open_oversized(start: bytes, size: int, limits: Limits) -> OversizedX400Message:
    """Raises DecodeError unless the start holds the whole envelope of a message."""
    tag, members = ber.begun(start)
    envelope = ber.read(members, limits)
    apdu = decode_apdu(ber.tlv(tag, envelope.raw, ber.tlv(ber.OCTET_STRING)), limits)
    if not isinstance(apdu, Message):
        raise DecodeError("only a message can be reported on")
    return OversizedX400Message(apdu, start, size)
