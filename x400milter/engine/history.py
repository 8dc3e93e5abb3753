"""What the agent cannot tell from a converted message, and needs for its history and notices."""

import contextlib
import re
from collections.abc import Sequence

from msgspec.structs import replace

from x400milter.base.errors import Error
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.base.text import printable_ascii
from x400milter.link.messages import AsMail, DelayNotice
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.header import Header, read_header
from x400milter.mail.mdn import Disposition, read_mdn
from x400milter.mail.mime import parse
from x400milter.mail.subject import subject_to_keep
from x400milter.mixer.heading.descriptors import sole_address
from x400milter.mixer.identifiers import split_references

_LONGEST_FIELD = 1000
_LOOKED_INTO = 65_536
# The subjects that `ipn/to_mdn.py` and `edin/to_mdn.py` give, also where they write no MDN.
_FROM_X400 = re.compile(r"X\.400 (Inter-Personal|EDI) Notification( \([a-z ]{1,20}\))?")


def as_mail(mail: Mail, header: Header | None = None) -> AsMail:
    """Without the recipients. `header` is the mail's, if that has been read."""
    header, sender = header or read_header(mail.content, WIDEST_LIMITS)[0], mail.envelope.sender
    written = (header.value("From") or "")[:_LONGEST_FIELD]
    author = None if sender and sender in written else sole_address(written)
    return AsMail(
        sender, subject_to_keep(header, sender) or "", (author,) if author else (), _answered(header, mail)
    )


def _disposition(header: Header, mail: Mail) -> Disposition | None:
    """What follows the start of an MDN is the mail that it returns."""
    if "disposition-notification" in (header.value("Content-Type") or "").lower():
        with contextlib.suppress(Error):
            return read_mdn(parse(mail.content[:_LOOKED_INTO]))
    return None


def _answered(header: Header, mail: Mail) -> tuple[tuple[str, str], ...]:
    """For a receipt or an EDI notification: what it says, and of which Message-ID."""
    mdn = _disposition(header, mail)
    ours = _FROM_X400.fullmatch(header.value("Subject") or "") if header.get("Auto-Submitted") else None
    if ours and ours[1] == "EDI":
        label = f"EDI notification{ours[2] or ''} for"
    elif mdn:
        label = f"Receipt ({'/'.join((mdn.type, *mdn.modifiers))[:40]}) for"
    elif ours:
        label = f"Receipt{ours[2] or ''} for"
    else:
        return ()
    named = (
        mdn.original_message_id if mdn else None,
        header.value("In-Reply-To"),
        header.value("References"),
    )
    for value in filter(None, named):
        if found := split_references(value[-_LONGEST_FIELD:]):
            return ((printable_ascii(label), found[-1]),)
    return ()


def with_recipients(known: AsMail, recipients: Sequence[Recipient]) -> AsMail:
    return replace(known, addresses=(*known.addresses, *(each.address for each in recipients)))


def delay_notice(envelope: Envelope, recipients: Sequence[Recipient]) -> DelayNotice | None:
    wanted = {at: (each.address, each.orcpt) for at, each in enumerate(recipients) if each.asks_for("DELAY")}
    return DelayNotice(envelope.envid, wanted) if envelope.sender and wanted else None
