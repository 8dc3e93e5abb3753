"""An ATS message as a plain IPM and header fields, for the usual conversion to mail.

It is known by its content and not by the peer's profile, since a message may come by way of any peer.
"""

import re
from collections.abc import Iterator, Sequence

from msgspec import Struct
from msgspec.structs import replace

from x400milter.amhs.addresses import AftnAddresses
from x400milter.amhs.ats_message import SERVICE_SUBJECT, AtsHeader, AtsPriority, read_ats_message, text_of
from x400milter.base.profile import Profile
from x400milter.base.text import printable_ascii
from x400milter.mail.header import Field, text_field
from x400milter.mixer.ats.fields import WARNING_FIELD, write_fields
from x400milter.mixer.body.parts.interchange import interchange_in
from x400milter.mixer.identifiers import is_from_mail, short_form_in
from x400milter.x400.common import ORName, Priority
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p2.body import FileTransfer, GeneralText, IA5Text
from x400milter.x400.p2.heading import Importance, IPMIdentifier, Notifications
from x400milter.x400.p2.ipm import IPM, BodyPart
from x400milter.x400.p2.ipn import IPN

_LONGEST_EXCERPT = 60
_MOST_WARNINGS = 10
# Text from the AFTN may keep the teleprinter's CR CR LF, and its page feed and ETX at the end.
_LINE_END = re.compile(rb"\r++\n?")
_ENDING = b"\x0b\x03"


class AtsMail(Struct, frozen=True):
    ipm: IPM  # with a subject, and with neither form of the ATS header
    fields: list[Field]
    is_to_be_acknowledged: bool
    references: tuple[tuple[str, str], ...]  # the warnings again, for the history (4.2.6)


def ats_to_mail(
    ipm: IPM, message: Message, served: Sequence[ORName], addresses: AftnAddresses, profile: Profile
) -> AtsMail | None:
    """None if it is no ATS message."""
    was_mail = message.original_types and EIT_MIXER in message.original_types.extended
    if was_mail and not profile.wants_ats_message:
        return None  # another gateway's mail comes back whole, whatever its text begins with
    found = read_ats_message(ipm)
    if found is None:
        return None
    ats, ipm = found
    ipm = replace(ipm, body=tuple(map(_clean, ipm.body)))
    if len(ipm.body) > 1:  # a text that held only the header
        ipm = replace(ipm, body=tuple(part for part in ipm.body if text_of(part) != "") or ipm.body[:1])
    is_ss = ats.priority is AtsPriority.SS
    originator = addresses.of(message.originator.address) or ""
    words = (ats.priority.name if ats.priority else "", ats.filing_time, originator, _excerpt(ipm))
    heading = replace(
        ipm.heading,
        subject=" ".join(filter(None, words)),
        importance=Importance.HIGH if is_ss else ipm.heading.importance,
    )
    warnings = list(_warnings(ats, ipm, message, served, addresses))[:_MOST_WARNINGS]
    fields = write_fields(ats) + [text_field(WARNING_FIELD, warning) for warning in warnings]
    references = tuple(("ATS warning", printable_ascii(warning)) for warning in warnings)
    return AtsMail(replace(ipm, heading=heading), fields, is_ss, references)  # 4.5.2.3.3.1


def _clean(part: BodyPart) -> BodyPart:
    if not isinstance(part, IA5Text | GeneralText) or interchange_in(part):
        return part
    return replace(part, data=_LINE_END.sub(b"\r\n", part.data).rstrip(_ENDING))


def _excerpt(ipm: IPM) -> str:
    """Its own subject, the name of its file, or how its text begins."""
    files = (part for part in ipm.body if isinstance(part, FileTransfer) and part.pathname)
    names = (bytes(file.pathname[-1]).decode("ascii", "replace") for file in files)
    text = ipm.heading.subject or next(names, "") or next(filter(None, map(text_of, ipm.body)), "")
    text = " ".join("".join(c if c.isprintable() else " " for c in text.lstrip()[:512]).split())
    if ipm.heading.subject or len(text) <= _LONGEST_EXCERPT:
        return text
    return f"{text[:_LONGEST_EXCERPT].rstrip()}..."


def _warnings(
    ats: AtsHeader, ipm: IPM, message: Message, served: Sequence[ORName], addresses: AftnAddresses
) -> Iterator[str]:
    """What Doc 9880 reports to the operator, while the message goes on."""
    if not (ats.priority and ats.filing_time):
        yield "the priority or the filing time is missing or not valid"
    if ats.priority is AtsPriority.SS:  # 4.5.2.3.3
        asks = any(Notifications.RECEIPT in one.notifications for one in ipm.heading.recipients)
        if not asks and ipm.heading.subject != SERVICE_SUBJECT:
            yield "this SS message asks for no acknowledgement"
        if message.priority != Priority.URGENT:
            yield "this SS message was not sent as urgent"
    yield from filter(None, (addresses.inconsistency(name.address) for name in (message.originator, *served)))


def about_own_mail(ipn: IPN, served: Sequence[ORName], addresses: AftnAddresses) -> IPN | None:
    """A notification on an ATS message that was mail, with the identifier that gives its Message-ID back.

    `MailToAts` added the sender to that identifier (4.4.2.2.9).
    """
    user, bare = ipn.subject_ipm.user, IPMIdentifier(ipn.subject_ipm.local)
    aftn = addresses.of(user.address) if user else None
    if (
        aftn
        and (is_from_mail(bare) or short_form_in(bare))
        and any(addresses.of(n.address) == aftn for n in served)
    ):
        return replace(ipn, subject_ipm=bare)
    return None
