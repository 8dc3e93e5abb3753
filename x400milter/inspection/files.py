"""Tells what a file is, and opens each layer in it."""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any

from msgspec.structs import replace

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, Refused
from x400milter.base.failure import Diagnostic, Reason, code_name
from x400milter.base.limits import DEFAULT_LIMITS, WIDEST_LIMITS
from x400milter.inspection.outline import outline
from x400milter.inspection.tree import Line, describe, octets
from x400milter.mail import mime
from x400milter.mail.mule import read_payload, read_stored
from x400milter.mail.precedence import PRECEDENCES
from x400milter.mixer.content_types import converts, reader_for
from x400milter.pmul import wrapper
from x400milter.x400.common import ContentType, Extension
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p1 import mts_extensions
from x400milter.x400.p1.apdu import decode_apdu
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p1.report import Report
from x400milter.x400.p2 import ipm_extensions
from x400milter.x400.p772 import military_extensions, precedence
from x400milter.x400.x435.content import decode_edi_content
from x400milter.x400.x435.edin import Forwarded, Initiator, Negative
from x400milter.x400.x435.reasons import describe_reason

# A file that the gateway refused for its size is just what an operator wants to see.
_LIMITS = replace(WIDEST_LIMITS, message_size=2**31, ber_values=10 * DEFAULT_LIMITS.ber_values)
_FROM_THE_QUEUE = b"MULE/"
_KINDS: dict[int | str, tuple[str, ExtensionKind[Any]]] = {
    kind.type: (name.lower().replace("_", "-"), kind)
    for module in (mts_extensions, ipm_extensions, military_extensions, precedence)
    for name, kind in vars(module).items()
    if isinstance(kind, ExtensionKind)
}
_PRECEDENCE_KINDS = (military_extensions.PRIMARY_PRECEDENCE, military_extensions.COPY_PRECEDENCE)
_CODES: dict[tuple[str, str], type[IntEnum]] = {
    ("NonDelivery", "reason"): Reason,
    ("NonDelivery", "diagnostic"): Diagnostic,
    ("EDIN", "initiator"): Initiator,
    **{(holder, "content type"): ContentType for holder in ("Message", "Probe", "Report")},
}


class Inspection:
    def __init__(self) -> None:
        self.faults: list[str] = []

    def file(self, data: bytes) -> Line:
        if data.startswith((b"<", _FROM_THE_QUEUE)):
            return self._mule(data)
        if data[:1] == bytes([ber.SEQUENCE]):
            return self._ber("the P_Mul wrapper", data, lambda: self._wrapped(data))
        if data[:1] in (b"\xa0", b"\xa1", b"\xa2"):
            return self._apdu(data)
        self.faults.append(
            "at byte 0, this is neither a BER MTS-APDU nor a MULE message" if data else "it is empty"
        )
        return Line("unknown", octets(data))

    def _ber(
        self, what: str, data: ber.Octets, decode: Callable[[], Line], *, shows_values: bool = True
    ) -> Line:
        try:
            return decode()
        except DecodeError as error:
            tree, broken = outline(data, shows_values=shows_values)
            self.faults.append(f"{what} breaks {broken}" if broken else f"{what} cannot be read: {error}")
            return tree

    def _apdu(self, data: bytes) -> Line:
        return self._ber("the APDU", data, lambda: describe("P1", decode_apdu(data, _LIMITS), self._special))

    def _wrapped(self, data: bytes) -> Line:
        content_type, content = wrapper.unwrap(data, _LIMITS.message_size)
        opener = {wrapper.P1: self._apdu, wrapper.MULE: self._mule}.get(content_type)
        inside = opener(content) if opener else Line("content", octets(content))
        return Line("compressed", f"content type {content_type}, {len(data)} bytes", [inside])

    def _mule(self, data: bytes) -> Line:
        root = Line("MULE")
        try:
            stored = data.startswith(_FROM_THE_QUEUE)
            mail = (read_stored(data) if stored else read_payload(data, datetime.now(UTC))).mail
            root.children.append(describe("envelope", mail.envelope, self._special))
            root.children.append(_entity("mail", mime.parse(mail.content, _LIMITS)))
        except DecodeError as error:
            self.faults.append(f"the MULE payload cannot be read: {error}")
        return root

    def _special(self, holder: object, label: str, value: object) -> Line | None:
        if isinstance(value, Extension):
            return self._extension(value)
        if codes := _CODES.get((type(holder).__name__, label)):
            name = code_name(codes, value)
            return Line(label, f"{name} ({value})" if name else str(value))
        is_content = isinstance(holder, Message | Report) and label in ("content", "returned content")
        content_type = getattr(holder, "content_type", None) or 0
        if is_content and isinstance(value, ber.Octets) and converts(content_type):
            return self._content(label, value, content_type)
        if isinstance(holder, Negative | Forwarded) and label == "reason":
            return Line(label, describe_reason(holder), describe(label, value, self._special).children)
        return None

    def _content(self, label: str, data: ber.Octets, content_type: int | str) -> Line:
        read = reader_for(content_type)

        def decode() -> Line:
            return describe(label, read(data, _LIMITS), self._special)

        if content_type == ContentType.EXTERNAL:
            with contextlib.suppress(DecodeError, Refused):
                return decode()
            return Line(label, octets(data))  # it may hold anything
        # In the bare BER of an EDIM, nothing tells a password from the other values.
        shows_values = read is not decode_edi_content
        return self._ber(f"the {label} (counting from its start)", data, decode, shows_values=shows_values)

    def _extension(self, extension: Extension) -> Line:
        name, kind = _KINDS.get(extension.type, (mts_extensions.name_of(extension), None))
        value = kind.value_of(extension) if kind else None
        if kind in _PRECEDENCE_KINDS and isinstance(value, int) and value < len(PRECEDENCES):
            value = f"{PRECEDENCES[value]} ({value})"
        elif kind is precedence.PRIORITY_QUALIFIER and value is not None:
            value = "high" if value else "low"
        node = describe(name, value if value is not None else extension.value or "NULL", self._special)
        if kind and value is None:
            self.faults.append(f"the extension {name} is malformed")
        if extension.criticality:
            node.children.append(describe("critical for", extension.criticality, self._special))
        return node


def _entity(label: str, entity: mime.Entity) -> Line:
    node = Line(label, f"{entity.media_type}, {len(entity.body)} bytes")
    node.children += [Line(field.name, field.value) for field in entity.fields]
    node.children += [_entity(f"part {number}", part) for number, part in enumerate(entity.parts, 1)]
    return node
