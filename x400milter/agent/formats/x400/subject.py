"""Reads a subject from a content that the agent otherwise leaves opaque."""

import contextlib

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.mail.subject import LABEL_FIELD
from x400milter.x400.charset import t61
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p1.security_label import label_extensions
from x400milter.x400.p2.content import MESSAGE

_SUBJECT = 0xA8
_LONGEST_SUBJECT = 512
_LOOKED_INTO = 65_536
# As heading extensions: X.420's ipm-security-label, and P772's security-information-labels.
_LABELS = [ber.tlv(ber.OBJECT_IDENTIFIER, ber.encode_oid(o)) for o in ("2.6.1.5.4", "1.3.26.0.4406.0.2.17")]
_CARRIED_LABEL = LABEL_FIELD.lower().encode()
_X435 = 35  # its heading has other fields under the same tags


def subject_of(message: Message) -> str | None:
    """None if anything looks like a security label. Empty if there is none, or it cannot be read."""
    start = bytes(message.content[:_LOOKED_INTO])
    labelled = _CARRIED_LABEL in start.lower() or any(label in start for label in _LABELS)
    if labelled or label_extensions(message.extensions):
        return None
    with contextlib.suppress(DecodeError):
        tag, members = ber.begun(start)
        if tag == MESSAGE and message.content_type != _X435:
            for field in ber.children(ber.read(members)):
                if field.tag == _SUBJECT:
                    return t61.decode(bytes(ber.octets(ber.inner(field))[:_LONGEST_SUBJECT]))
    return ""
