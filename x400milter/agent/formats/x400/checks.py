"""What X.411 section 14 asks of an MTA that passes a message on: trace, loops and criticality."""

from datetime import datetime
from itertools import takewhile
from typing import Any

from msgspec.structs import replace

from x400milter.agent.formats.failures import looping
from x400milter.base.failure import Diagnostic, Failure
from x400milter.config.gateway import GatewaySection
from x400milter.x400.common import Criticality, Extension, Trace
from x400milter.x400.extension import ExtensionKind, unsupported
from x400milter.x400.p1 import mts_extensions as known
from x400milter.x400.p1.envelope import Message, Probe
from x400milter.x400.p1.report import Report
from x400milter.x400.p772.precedence import PRIORITY_QUALIFIER

# Ends a loop that trace cannot show, such as one among MTAs of 1984 within one domain.
_MOST_HOPS = 128
_SHORTEST_ELEMENT = 16  # octets
_PRINTABLE_STRING = b"\x13"

# Those that we obey, and those that ask nothing of an MTA that only relays.
_SUPPORTED: tuple[ExtensionKind[Any], ...] = (
    known.RECIPIENT_REASSIGNMENT_PROHIBITED,
    known.DL_EXPANSION_PROHIBITED,
    known.CONVERSION_WITH_LOSS_PROHIBITED,
    known.LATEST_DELIVERY_TIME,
    known.REQUESTED_DELIVERY_METHOD,
    known.CONTENT_CORRELATOR,
    known.REDIRECTION_HISTORY,
    known.DL_EXPANSION_HISTORY,
    known.ORIGINATOR_AND_DL_EXPANSION_HISTORY,
    known.INTERNAL_TRACE,
    PRIORITY_QUALIFIER,
)


def _is_us(element: Trace, gateway: GatewaySection) -> bool:
    named = (element.mta or "").lower() == gateway.mta_name.lower()
    return named and element.domain.key == gateway.global_domain.key


def _acted_on(element: Trace) -> bool:
    """After a redirection, an expansion or a conversion, a message may pass the same place again."""
    return bool(element.other_actions or element.converted_types)


def _could_show_a_loop(extension: Extension, gateway: GatewaySection) -> bool:
    """Internal trace is not worth decoding if it is short and our name is nowhere in it."""
    if extension.type != known.INTERNAL_TRACE.type:
        return False
    value, name = extension.value or b"", gateway.mta_name.lower().encode()
    if len(value) > _MOST_HOPS * _SHORTEST_ELEMENT:
        return True
    # An MTA is often named as its PRMD is, but that is a PrintableString.
    value, name = value.lower(), bytes([len(name)]) + name
    return value.count(name) > value.count(_PRINTABLE_STRING + name)


def loop(apdu: Message | Probe | Report, gateway: GatewaySection) -> Failure | None:
    """Whether an APDU from a peer has been here before."""
    internal = known.INTERNAL_TRACE.get(e for e in apdu.extensions if _could_show_a_loop(e, gateway)) or ()
    if max(len(apdu.trace), len(internal)) >= _MOST_HOPS:
        return looping(f"it has made {_MOST_HOPS} hops")
    ours = gateway.global_domain.key
    # Other domains need not add internal trace, so what they did shows only here.
    abroad = list(takewhile(lambda element: element.domain.key != ours, reversed(apdu.trace)))
    for element in reversed(internal):
        if _is_us(element, gateway):
            if not any(map(_acted_on, abroad)):
                return looping(f"it has passed {gateway.mta_name} before")
            break
        if _acted_on(element):
            break
    left = False
    for element in reversed(apdu.trace):
        if element.domain.key != ours:
            left = True
        elif left:
            return looping("it has left this management domain before")
        if _acted_on(element):
            break
    return None


def critical(extensions: tuple[Extension, ...], *, labels: bool = False) -> Failure | None:
    """An extension that every MTA must understand, and that we do not (X.411 9.2)."""
    candidates = tuple(e for e in extensions if Criticality.TRANSFER in e.criticality)
    for extension in unsupported(candidates, (*_SUPPORTED, known.SECURITY_LABEL) if labels else _SUPPORTED):
        text = f"the extension {known.name_of(extension)} is critical for transfer, and not supported"
        return Failure("5.3.3", text, diagnostic=Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION)
    return None


def traced[A: Message | Probe | Report](
    apdu: A, gateway: GatewaySection, arrival: datetime, *, always_external: bool = False
) -> A:
    """With our internal trace element, and an external one if the APDU enters our domain here."""
    internal = known.INTERNAL_TRACE.get(apdu.extensions) or ()
    if internal and _is_us(internal[-1], gateway):
        return apdu  # our engine converted it, or we made it
    deferred = apdu.deferred_until if isinstance(apdu, Message) else None
    element = Trace(
        gateway.global_domain, arrival, deferred=deferred if deferred and deferred > arrival else None
    )
    enters = always_external or not apdu.trace or apdu.trace[-1].domain.key != element.domain.key
    return replace(
        apdu,
        trace=(*apdu.trace, element) if enters else apdu.trace,
        extensions=known.INTERNAL_TRACE.put(
            apdu.extensions, (*internal, replace(element, mta=gateway.mta_name)), strict=False
        ),
    )
