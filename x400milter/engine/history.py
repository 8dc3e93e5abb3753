"""What the agent cannot tell from a converted message, and needs for its history and notices."""

from collections.abc import Sequence

from x400milter.base.limits import WIDEST_LIMITS
from x400milter.link.messages import AsMail, DelayNotice
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.header import read_header
from x400milter.mail.subject import subject_to_keep
from x400milter.mixer.heading.descriptors import sole_address

_LONGEST_AUTHOR = 1000


def as_mail(mail: Mail) -> AsMail:
    """Without the recipients."""
    header, sender = read_header(mail.content, WIDEST_LIMITS)[0], mail.envelope.sender
    written = (header.value("From") or "")[:_LONGEST_AUTHOR]
    author = None if sender and sender in written else sole_address(written)
    return AsMail(sender, subject_to_keep(header, sender) or "", (author,) if author else ())


def with_recipients(known: AsMail, recipients: Sequence[Recipient]) -> AsMail:
    return AsMail(known.sender, known.subject, (*known.addresses, *(each.address for each in recipients)))


def delay_notice(envelope: Envelope, recipients: Sequence[Recipient]) -> DelayNotice | None:
    wanted = {at: (each.address, each.orcpt) for at, each in enumerate(recipients) if each.asks_for("DELAY")}
    return DelayNotice(envelope.envid, wanted) if envelope.sender and wanted else None
