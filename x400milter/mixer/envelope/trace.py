"""Trace both ways, and the loops that it reveals (RFC 2156 5.1.5, 5.1.6 and 5.3.7)."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

from x400milter.base.errors import AddressError, Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.profile import Profile
from x400milter.mail.dates import format_date
from x400milter.mail.header import Field, make_field
from x400milter.mixer.context import MixerContext
from x400milter.mixer.envelope.trace_text import (
    format_x400_received,
    mta_name,
    parse_received,
    parse_x400_received,
)
from x400milter.mixer.notation import domain_of
from x400milter.x400.common import EncodedTypes, Extension, GlobalDomain, Trace
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE

TRACE_FIELDS = ("Received", "X400-Received", "Via")
_MOST_CONVERSIONS = 5  # in one direction
_MOST_HOPS = 500  # X.411 allows 512, and the message has yet to travel


class TraceHistory(Struct, frozen=True):
    """Where a message has been, oldest first."""

    external: tuple[Trace, ...]
    internal: tuple[Trace, ...]


def domain_for(host: str, context: MixerContext) -> GlobalDomain:
    """The management domain to which a host or mail domain maps, or else our own."""
    try:
        return domain_of(context.mapper.domain_to_x400(host)) or context.global_domain
    except AddressError:
        return context.global_domain


def domain_of_msg_id(msg_id: str, context: MixerContext) -> GlobalDomain:
    """For an MTS identifier (4.6.3)."""
    return domain_for(msg_id.rpartition("@")[2].rstrip(">"), context)


def is_trace(field: Field) -> bool:
    """Whether a trace field can be mapped. Any other travels as text."""
    parse = parse_x400_received if field.key == "x400-received" else parse_received
    return parse(field.value) is not None


def to_trace_history(
    fields: Sequence[Field], origin: Trace, types: EncodedTypes, context: MixerContext, now: datetime
) -> tuple[TraceHistory, list[Field]]:
    """The route of a mail with our conversion at its end, and the trace fields that could not be read.

    `origin` stands for the Date field. It is left out if the mail has been in X.400 before.
    """
    if len(fields) > _MOST_HOPS:
        raise _loop(f"it has more than {_MOST_HOPS} trace fields")
    hops: list[Trace] = []
    unread: list[Field] = []
    from_x400 = False
    for field in reversed(fields):
        hop = _hop(field, context)
        if hop is None:
            unread.append(field)
        else:
            hops.append(hop)
            from_x400 |= field.key == "x400-received"
    if not from_x400:
        hops.insert(0, origin)
    hops.append(Trace(context.global_domain, now, context.mta_name, converted_types=types))
    check_for_loop(hops, context)
    external: list[Trace] = []
    for hop in hops:
        if not external or not hop.mta or hop.converted_types or hop.domain.key != external[-1].domain.key:
            external.append(_without_mta(hop))
    return TraceHistory(tuple(external), tuple(hop for hop in hops if hop.mta)), unread[::-1]


def _hop(field: Field, context: MixerContext) -> Trace | None:
    if field.key == "x400-received":
        return parse_x400_received(field.value)
    received = parse_received(field.value)
    if received is None:
        return None
    host, arrival = received
    if field.key == "via":  # JNT Mail: RFC 1327 Appendix B, section 5
        return Trace(context.global_domain, arrival, mta_name(f"Via: {field.value}"))
    return Trace(domain_for(host, context) if host else context.global_domain, arrival, mta_name(host))


def check_for_loop(hops: Iterable[Trace], context: MixerContext) -> None:
    # Old MTAs are not sent the marker of MIXER, so any conversion in our own domain counts too.
    conversions = sum(
        EIT_MIXER in hop.converted_types.extended or hop.domain.key == context.global_domain.key
        for hop in hops
        if hop.converted_types
    )
    if conversions > _MOST_CONVERSIONS:
        raise _loop(f"it has been converted to X.400 more than {_MOST_CONVERSIONS} times")


def _loop(why: str) -> Refused:
    text = f"the message is in a loop: {why}"
    return Refused(Failure("5.4.6", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.LOOP_DETECTED))


def trace_fields(
    external: Sequence[Trace],
    extensions: tuple[Extension, ...],
    context: MixerContext,
    profile: Profile,
    now: datetime,
) -> list[Field]:
    """Our own Received field, then an X400-Received for each hop, the latest first."""
    hops = list(_merged(external, INTERNAL_TRACE.get(extensions) or ()))
    domain = context.domain
    own = f"from {domain} by {domain} (MIXER Conversion following RFC {profile.mapping_rfc})"
    return [
        make_field("Received", f"{own}; {format_date(now)}"),
        *(make_field("X400-Received", format_x400_received(hop)) for hop in reversed(hops)),
    ]


def _merged(external: Sequence[Trace], internal: Sequence[Trace]) -> Iterator[Trace]:
    """Each external element, or its internal twin, and then the hops within its domain."""
    bare = [_without_mta(hop) for hop in internal]
    last_twin = {hop: at for at, hop in enumerate(external)}
    last_visit = {hop.domain.key: at for at, hop in enumerate(external)}
    taken = 0
    for at, entry in enumerate(external):
        if taken < len(bare) and bare[taken] == entry:
            yield internal[taken]
            taken += 1
        else:
            yield entry
        while taken < len(bare) and last_twin.get(bare[taken], -1) <= at:
            domain = bare[taken].domain.key
            if domain != entry.domain.key and last_visit.get(domain, -1) > at:
                break
            yield internal[taken]
            taken += 1
    yield from internal[taken:]


def _without_mta(hop: Trace) -> Trace:
    return replace(hop, mta=None, attempted_mta=None)
