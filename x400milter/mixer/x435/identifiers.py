"""EDIM identifiers as Message-IDs, and back.

The gateway remembers nothing of a delivered EDIM, and an MDN returns only the Message-ID. So that is made
to hold all that an EDIN needs: <LOCAL*USER@X435.MHS>, with *FIRST-RECIPIENT after the user where
responsibility was forwarded. Each part is percent-encoded, since mail programs damage quoted Message-IDs.
Partners answer days later, so this form must stay readable.
"""

import re
from urllib.parse import quote, unquote

from msgspec import Struct

from x400milter.base.errors import AddressError
from x400milter.mixer.identifiers import is_from_mail, to_ipm_identifier, to_msg_id
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import fault
from x400milter.x400.charset.printable import is_printable
from x400milter.x400.common import ORName
from x400milter.x400.p2.heading import IPMIdentifier
from x400milter.x400.x435.edim import EDIHeading, EDIMIdentifier

_OF_AN_EDIM = re.compile(r"<([^*]{0,192})\*([^*]{0,4096})(?:\*([^*]{0,4096}))?@X435\.MHS>", re.IGNORECASE)
_UB_LOCAL_REFERENCE = 64


class Subject(Struct, frozen=True):
    """What a notification is about."""

    edim: EDIMIdentifier
    first_recipient: ORName | None = None


def subject_of(heading: EDIHeading) -> Subject:
    """After forwarding, notifications are still about the original, as the EDIN Receiver field names it."""
    receiver = heading.notification_receiver
    if receiver is None:
        return Subject(heading.this_edim)
    return Subject(receiver.original_edim or heading.this_edim, receiver.first_recipient)


def format_subject(subject: Subject) -> str:
    names = (subject.edim.user, subject.first_recipient)
    parts = (subject.edim.local, *(str(name.address) for name in names if name))
    return f"<{'*'.join(quote(part, safe='/=').replace('.', '%2E') for part in parts)}@X435.MHS>"


def parse_subject(msg_id: str) -> Subject | None:
    """None unless `format_subject` wrote it."""
    found = _OF_AN_EDIM.fullmatch(msg_id)
    if not found:
        return None
    local, *texts = (unquote(part) for part in found.groups() if part is not None)
    try:
        addresses = [ORAddress.from_standard_text(text) if text else ORAddress() for text in texts]
    except AddressError:
        return None
    if not is_printable(local) or len(local) > _UB_LOCAL_REFERENCE or any(map(fault, addresses)):
        return None
    return Subject(EDIMIdentifier(local, ORName(addresses[0])), *map(ORName, addresses[1:]))


def to_edim_identifier(msg_id: str, user: ORName) -> EDIMIdentifier:
    """`user` is for a Message-ID that names none."""
    if subject := parse_subject(msg_id):
        return subject.edim
    identifier = to_ipm_identifier(msg_id)
    return EDIMIdentifier(identifier.local, identifier.user or user)


def given_msg_id(identifier: EDIMIdentifier) -> str | None:
    """The Message-ID of the mail that the EDIM was made from, if the identifier holds one whole."""
    bare = IPMIdentifier(identifier.local)
    return to_msg_id(bare) if is_from_mail(bare) and to_ipm_identifier(to_msg_id(bare)) == bare else None


def to_reference(identifier: EDIMIdentifier) -> str:
    return given_msg_id(identifier) or format_subject(Subject(identifier))
