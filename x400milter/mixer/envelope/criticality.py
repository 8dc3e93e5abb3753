"""Envelope extensions that mail cannot serve: refused if critical, else discarded (RFC 2156 5.3.6)."""

from collections.abc import Iterable
from typing import Any

from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.mail.header import Field, make_field
from x400milter.mixer.notation import format_labelled, format_oid
from x400milter.x400.common import Criticality, Extension
from x400milter.x400.extension import ExtensionKind, unsupported
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p772.precedence import PRIORITY_QUALIFIER

_CRITICAL = Criticality.TRANSFER | Criticality.DELIVERY
# Mapped, or met simply because mail has no X.400 lists and no X.400 redirection (2.3.1.2).
_SERVED: tuple[ExtensionKind[Any], ...] = (
    mts.RECIPIENT_REASSIGNMENT_PROHIBITED,
    mts.ALTERNATE_RECIPIENT,
    mts.DL_EXPANSION_PROHIBITED,
    mts.CONVERSION_WITH_LOSS_PROHIBITED,
    mts.LATEST_DELIVERY_TIME,
    mts.REQUESTED_DELIVERY_METHOD,
    mts.PHYSICAL_FORWARDING_PROHIBITED,
    mts.ORIGINATOR_RETURN_ADDRESS,
    mts.REDIRECTION_HISTORY,
    mts.DL_EXPANSION_HISTORY,
    PRIORITY_QUALIFIER,
)
# Information only, which nearly every message has. Reading it just to check it would be slow.
_ROUTINE = (mts.INTERNAL_TRACE.type, mts.CONTENT_CORRELATOR.type)
_REQUESTS = (mts.PHYSICAL_FORWARDING_ADDRESS_REQUEST, mts.PROOF_OF_DELIVERY_REQUEST)


def discarded(extensions: Iterable[Extension]) -> list[Extension]:
    """The extensions that mail cannot serve. A request that is switched off is not among them."""
    others = [extension for extension in extensions if extension.type not in _ROUTINE]
    if not others:
        return []
    return [e for e in unsupported(others, _SERVED) if not any(k.value_of(e) is False for k in _REQUESTS)]


def discarded_field(extensions: Iterable[Extension]) -> list[Field]:
    labels = dict.fromkeys(extension_label(extension) for extension in discarded(extensions))
    return [make_field("Discarded-X400-MTS-Extensions", ", ".join(labels))] if labels else []


def critical_failure(extensions: Iterable[Extension]) -> Failure | None:
    for extension in discarded(extensions):
        if extension.criticality & _CRITICAL:
            name = extension.type if isinstance(extension.type, str) else extension_label(extension)
            text = f"Internet mail cannot honour the critical X.400 extension {name}"
            return Failure("5.3.3", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION)
    return None


def extension_label(extension: Extension) -> str:
    if isinstance(extension.type, str):
        return format_oid(extension.type)
    return format_labelled(extension.type, mts.STANDARD_NAMES.get(extension.type, ""))
