"""What makes an IPM an ATS message: its priority, filing time and optional heading information (OHI).

They travel in one of two forms. The basic service puts a header before the text (Doc 9880 3.3.3), and the
extended service uses extensions of the heading and of each recipient (3.3.4).
"""

import re
from datetime import UTC, datetime, timedelta
from enum import IntEnum

from msgspec import Struct
from msgspec.structs import replace

from x400milter.x400.charset import iso2022
from x400milter.x400.common import Extension, Priority
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p2.body import GeneralText, IA5Text
from x400milter.x400.p2.heading import Heading, RecipientSpecifier
from x400milter.x400.p2.heading_codec import INTERPERSONAL
from x400milter.x400.p2.ipm import IPM, BodyPart
from x400milter.x400.p2.ipm_extensions import (
    AUTHORIZATION_TIME,
    ORIGINATORS_REFERENCE,
    PRECEDENCE,
    PRECEDENCE_POLICY,
)
from x400milter.x400.times import read_generalized_time

AMHS_POLICY = "1.3.27.8.0.0"  # 3.3.4.4.3
SERVICE_SUBJECT = "AFTN service information"  # of an acknowledgement that travels as an IPM (4.4.3.1.5)
FILING_TIME = re.compile(r"(?:0[1-9]|[12][0-9]|3[01])(?:(?:[01][0-9]|2[0-3])[0-5][0-9]|2400)")

# Table 3-4, but with any line end and any spacing, as some systems write it.
_HEADER = re.compile(
    rf"\x01PRI: *+(SS|DD|FF|GG|KK) *+[\r\n]++FT: *+({FILING_TIME.pattern})[^\r\n\x02]*+[\r\n]*+"
    r"(?:OHI:([^\r\n\x02]{0,256}+)[\r\n]*+)?\x02"
)
_ESCAPES = re.compile(r"(?>\x1b[ -/]*+[0-~]|\x0f)++")
# 4.4.2.1.5 b) has no seconds.
_TIME_IN_MINUTES = ExtensionKind[datetime](
    AUTHORIZATION_TIME.type,
    INTERPERSONAL,
    "AuthorizationTime",
    read_generalized_time,
    lambda time, _: f"{time.year:04}{time:%m%d%H%M}Z",
)


class AtsPriority(IntEnum):
    """The priority indicators, with the precedence of each (table 3-5)."""

    SS = 107
    DD = 71
    FF = 57
    GG = 28
    KK = 14

    @property
    def in_envelope(self) -> Priority:
        """Table 4-2."""
        if self is AtsPriority.SS:
            return Priority.URGENT
        return Priority.NORMAL if self >= AtsPriority.FF else Priority.NON_URGENT

    @property
    def longest_ohi(self) -> int:
        """3.3.3.3.4.2 and 3.3.4.3.2."""
        return 48 if self is AtsPriority.SS else 53


class AtsHeader(Struct, frozen=True):
    """A faulty message may lack either of the first two."""

    priority: AtsPriority | None = None
    filing_time: str = ""  # DDhhmm in UTC
    ohi: str = ""

    def over(self, other: AtsHeader) -> AtsHeader:
        """With the other's values where this has none."""
        return AtsHeader(
            self.priority or other.priority, self.filing_time or other.filing_time, self.ohi or other.ohi
        )


def filing_time_of(moment: datetime) -> str:
    """4.5.2.2.7. Empty at the ends of the calendar, where a time may have no equal in UTC."""
    try:
        return f"{moment.astimezone(UTC):%d%H%M}"
    except OverflowError:
        return ""


def moment_of(filing_time: str, near: datetime) -> datetime:
    """With the year and month (4.4.2.1.5 b) that bring it nearest to `near`."""
    day, hours, minutes = (int(filing_time[at : at + 2]) for at in (0, 2, 4))
    midnight = near.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    days = (midnight + timedelta(days=offset) for offset in range(-31, 32))
    moments = (one + timedelta(hours=hours, minutes=minutes) for one in days if one.day == day)
    return min(moments, key=lambda moment: abs(moment - near))


def split_header(text: str) -> tuple[AtsHeader | None, str]:
    """The valid header with which a text begins, if any, and the rest."""
    found = _HEADER.match(text)
    if found is None:
        return None, text
    return AtsHeader(AtsPriority[found[1]], found[2], (found[3] or "").strip()), text[found.end() :]


def write_header(priority: AtsPriority, filing_time: str, ohi: str) -> str:
    line = f"OHI: {ohi}\r\n" if ohi else ""  # 3.3.3.3.4.3
    return f"\x01PRI: {priority.name}\r\nFT: {filing_time}\r\n{line}\x02"


def heading_extensions(filed: datetime, ohi: str) -> tuple[Extension, ...]:
    reference = (ORIGINATORS_REFERENCE.make(ohi),) if ohi else ()
    return _TIME_IN_MINUTES.make(filed), *reference, PRECEDENCE_POLICY.make(AMHS_POLICY)


def text_of(part: BodyPart) -> str | None:
    """Of the two types that can hold an ATS message's text."""
    if isinstance(part, IA5Text):
        return bytes(part.data).decode("latin-1")
    return iso2022.decode(bytes(part.data), part.character_sets) if isinstance(part, GeneralText) else None


def read_ats_message(ipm: IPM) -> tuple[AtsHeader, IPM] | None:
    """What either form says, and the IPM without both. None if it has neither.

    The extensions win over the header (4.5.2.2.5.1, 4.5.2.2.7, 4.5.2.2.8).
    """
    basic, body = _from_body(ipm.body)
    heading = ipm.heading
    policy = PRECEDENCE_POLICY.get(heading.extensions)
    if basic is None and policy != AMHS_POLICY:
        return None
    precedences = {PRECEDENCE.get(one.extensions) for one in heading.recipients}
    # Under another policy the same numbers mean something else.
    priority = next(
        (one for one in AtsPriority if one in precedences and policy in (None, AMHS_POLICY)), None
    )
    filed = AUTHORIZATION_TIME.get(heading.extensions)
    ohi = ORIGINATORS_REFERENCE.get(heading.extensions) or ""
    extended = AtsHeader(priority, filing_time_of(filed) if filed else "", ohi.strip())
    return extended.over(basic or AtsHeader()), IPM(_without_extensions(heading, extended), body)


def _from_body(body: tuple[BodyPart, ...]) -> tuple[AtsHeader | None, tuple[BodyPart, ...]]:
    # Beside a file, the text may come first or second (EUR Doc 047 4.4.2.4).
    for at, part in enumerate(body[:2]):
        if not isinstance(part, IA5Text | GeneralText):
            continue
        start = bytes(part.data[:512]).decode("latin-1")
        # General text begins with the escape sequences that name its character sets.
        escapes = _ESCAPES.match(start) if isinstance(part, GeneralText) else None
        skipped = escapes.end() if escapes else 0
        header, rest = split_header(start[skipped:])
        if header is None:
            break
        data = bytes(part.data[:skipped]) + bytes(part.data[len(start) - len(rest) :])
        return header, (*body[:at], replace(part, data=data), *body[at + 1 :])
    return None, body


def _without_extensions(heading: Heading, read: AtsHeader) -> Heading:
    """Those that could not be read stay, so that their loss is noted."""

    def plain(specifiers: tuple[RecipientSpecifier, ...]) -> tuple[RecipientSpecifier, ...]:
        if read.priority is None:
            return specifiers
        return tuple(replace(one, extensions=PRECEDENCE.remove(one.extensions)) for one in specifiers)

    kinds = (AUTHORIZATION_TIME, ORIGINATORS_REFERENCE, PRECEDENCE_POLICY)
    blind = heading.blind_copy_recipients
    return replace(
        heading,
        primary_recipients=plain(heading.primary_recipients),
        copy_recipients=plain(heading.copy_recipients),
        blind_copy_recipients=blind and plain(blind),
        extensions=tuple(one for one in heading.extensions if all(k.value_of(one) is None for k in kinds)),
    )
