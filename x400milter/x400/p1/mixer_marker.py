"""Takes MIXER's own encoded information type out of an APDU, for an MTA that refuses types it does not know.

RFC 2156 5.1.5 lists that type in the envelope and in trace, to mark a conversion from Internet mail.
"""

from typing import Any

from msgspec.structs import replace

from x400milter.x400.common import BuiltInType, EncodedTypes, Trace
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.envelope import Message, Probe
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE
from x400milter.x400.p1.report import Report


def _is_marked(types: EncodedTypes | None) -> bool:
    return types is not None and EIT_MIXER in types.extended


def _types(types: EncodedTypes | None) -> EncodedTypes | None:
    if types is None or not _is_marked(types):
        return types
    others = tuple(oid for oid in types.extended if oid != EIT_MIXER)
    # Loops are found by counting conversions, so one must still name a type. Every MTA knows this one.
    built_in = types.built_in if types.built_in or others else BuiltInType.IA5_TEXT
    return replace(types, built_in=built_in, extended=others)


def _trace(trace: tuple[Trace, ...]) -> tuple[Trace, ...]:
    return tuple(replace(element, converted_types=_types(element.converted_types)) for element in trace)


def without_mixer_marker[A: Message | Report | Probe](apdu: A) -> A:
    changes: dict[str, Any] = {"trace": _trace(apdu.trace), "original_types": _types(apdu.original_types)}
    internal = INTERNAL_TRACE.get(apdu.extensions) or ()
    if any(_is_marked(element.converted_types) for element in internal):
        changes["extensions"] = INTERNAL_TRACE.put(apdu.extensions, _trace(internal), strict=False)
    if isinstance(apdu, Report):
        changes["subject_trace"] = _trace(apdu.subject_trace)
        changes["recipients"] = tuple(
            replace(one, converted_types=_types(one.converted_types)) for one in apdu.recipients
        )
    return replace(apdu, **changes)
