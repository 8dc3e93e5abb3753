"""What the agent cannot tell from a converted message, and needs for its history and notices."""

import re
from collections.abc import Sequence

from msgspec.structs import replace

from x400milter.base.limits import WIDEST_LIMITS
from x400milter.link.messages import AsMail, DelayNotice
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.header import Header, read_header
from x400milter.mail.subject import subject_to_keep
from x400milter.mixer.heading.descriptors import sole_address

_LONGEST_AUTHOR = 1000
_LOOKED_INTO = 65_536
_ORIGINAL = re.compile(rb"^Original-Message-ID:\s{0,20}(<[!-~]{1,200}>)", re.I | re.M)
_DISPOSITION = re.compile(rb"^Disposition:[^;]{0,100};\s{0,20}([a-z/-]{1,40})", re.I | re.M)


def as_mail(mail: Mail) -> AsMail:
    """Without the recipients."""
    header, sender = read_header(mail.content, WIDEST_LIMITS)[0], mail.envelope.sender
    written = (header.value("From") or "")[:_LONGEST_AUTHOR]
    author = None if sender and sender in written else sole_address(written)
    return AsMail(
        sender, subject_to_keep(header, sender) or "", (author,) if author else (), _receipt(header, mail)
    )


def _receipt(header: Header, mail: Mail) -> tuple[tuple[str, str], ...]:
    """What an MDN says, and of which message (RFC 8098 3.2)."""
    if "disposition-notification" not in (header.value("Content-Type") or "").lower():
        return ()
    original = _ORIGINAL.search(mail.content, 0, _LOOKED_INTO)
    said = _DISPOSITION.search(mail.content, 0, _LOOKED_INTO)
    return ((f"Receipt ({said[1].decode().lower()}) for", original[1].decode()),) if original and said else ()


def with_recipients(known: AsMail, recipients: Sequence[Recipient]) -> AsMail:
    return replace(known, addresses=(*known.addresses, *(each.address for each in recipients)))


def delay_notice(envelope: Envelope, recipients: Sequence[Recipient]) -> DelayNotice | None:
    wanted = {at: (each.address, each.orcpt) for at, each in enumerate(recipients) if each.asks_for("DELAY")}
    return DelayNotice(envelope.envid, wanted) if envelope.sender and wanted else None
