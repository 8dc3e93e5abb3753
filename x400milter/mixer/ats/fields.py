"""The header fields that hold an ATS message's priority, filing time and optional heading information."""

from x400milter.amhs.ats_message import FILING_TIME, AtsHeader, AtsPriority
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.base.text import printable_ascii
from x400milter.mail.header import Field, Header, text_field

PRIORITY_FIELD = "X-ATS-Priority"
FILING_TIME_FIELD = "X-ATS-Filing-Time"
OHI_FIELD = "X-ATS-OHI"
WARNING_FIELD = "X-ATS-Warning"
ATS_FIELDS = (PRIORITY_FIELD, FILING_TIME_FIELD, OHI_FIELD, WARNING_FIELD)


def bad_field(text: str) -> Refused:
    return Refused(Failure("5.6.0", printable_ascii(text), diagnostic=Diagnostic.CONTENT_SYNTAX_ERROR))


def read_fields(header: Header) -> AtsHeader:
    """Raises Refused, since a guess at a priority could delay a message that matters."""
    priority, filing_time = _value(header, PRIORITY_FIELD), _value(header, FILING_TIME_FIELD)
    if priority and not (priority.isascii() and priority.upper() in AtsPriority.__members__):
        raise bad_field(f"{PRIORITY_FIELD} is {priority[:40]!r}, but must be SS, DD, FF, GG or KK")
    if filing_time and not FILING_TIME.fullmatch(filing_time):
        raise bad_field(f"{FILING_TIME_FIELD} is {filing_time[:40]!r}, but must be DDhhmm, in UTC")
    return AtsHeader(AtsPriority.__members__.get(priority.upper()), filing_time, _value(header, OHI_FIELD))


def _value(header: Header, name: str) -> str:
    # Mail programs fold a long field with a tab.
    values = {field.text.replace("\t", " ").strip() for field in header.all(name)}
    if len(values) > 1:
        raise bad_field(f"the mail has {name} twice, with different values")
    return next(iter(values), "")


def write_fields(ats: AtsHeader) -> list[Field]:
    values = {
        PRIORITY_FIELD: ats.priority.name if ats.priority else "",
        FILING_TIME_FIELD: ats.filing_time,
        OHI_FIELD: ats.ohi,
    }
    return [text_field(name, value) for name, value in values.items() if value]
