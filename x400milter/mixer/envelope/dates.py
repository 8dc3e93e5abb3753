"""The Date field, which X.400 holds as the first element of trace (RFC 2156 5.1.6 and 5.3.6)."""

from datetime import datetime

from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mixer.field_list import FieldPool, set_aside
from x400milter.mixer.notation import parse_time


def submission_time(pool: FieldPool) -> datetime | None:
    """The latest Resent-Date, which is the first in the header, or else the Date."""
    times = (parse_time(field.value) for field in pool.peek("Resent-Date")[:1] + pool.peek("Date")[:1])
    return next(filter(None, times), None)


def take_date(pool: FieldPool, first_arrival: datetime) -> None:
    """Takes the Date from the pool. If the trace gives another time, it is carried as an original."""
    fields = pool.take("Date")
    if fields and parse_time(fields[0].value) != first_arrival:
        pool.add_originals(fields[:1])
    pool.add(fields[1:])


def date_fields(carried: FieldPool, first_arrival: datetime) -> list[Field]:
    """A carried Date is used where the trace cannot have held it: it is unusable, or the mail was resent."""
    candidates = carried.take_originals("Date") + carried.take("Date")
    if candidates:
        resent = submission_time(carried) == first_arrival
        if resent or parse_time(candidates[0].value) in (None, first_arrival):
            return [candidates[0], *set_aside(candidates[1:])]
    return [make_field("Date", format_date(first_arrival)), *set_aside(candidates)]
