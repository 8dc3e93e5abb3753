"""Message disposition notifications (RFC 8098), read and written."""

import re
from collections.abc import Sequence

from msgspec import Struct

from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.mail.header import Field
from x400milter.mail.lexer import INNERMOST_COMMENT
from x400milter.mail.mime import Entity
from x400milter.mail.mime_writer import MimeBody
from x400milter.mail.report import Pair, ascii_fields, read_blocks, report_parts, write_report

KIND = "disposition-notification"

_KNOWN = ("mdn-gateway", "original-recipient", "final-recipient", "original-message-id", "disposition")
_DISPOSITION = re.compile(r"(manual|automatic)-action(?:/[a-z-]*+)?;([a-z]++)(?:/(.*))?")


class Disposition(Struct, frozen=True, kw_only=True):
    """Recipients are typed, as in `rfc822; user@example.org`."""

    type: str  # displayed, deleted, dispatched or processed
    automatic: bool
    modifiers: tuple[str, ...] = ()
    final_recipient: str | None = None
    original_recipient: str | None = None
    original_message_id: str | None = None
    gateway: str | None = None
    other: tuple[Pair, ...] = ()


def read_mdn(mail: Entity, limits: Limits = DEFAULT_LIMITS) -> Disposition | None:
    """None unless the mail is an MDN with a Disposition field that can be read."""
    parts = report_parts(mail, KIND)
    if not parts or len(parts[-1].body) > limits.header_size:
        return None
    pairs = [pair for block in read_blocks(parts[-1].text()) for pair in block]
    values = {name.lower(): value for name, value in reversed(pairs)}
    found = _DISPOSITION.fullmatch(
        "".join(INNERMOST_COMMENT.sub("", values.get("disposition", "")).lower().split())
    )
    if not found:
        return None
    return Disposition(
        type=found[2],
        automatic=found[1] == "automatic",
        modifiers=tuple(found[3].split(",")) if found[3] else (),
        final_recipient=values.get("final-recipient"),
        original_recipient=values.get("original-recipient"),
        original_message_id=values.get("original-message-id"),
        gateway=values.get("mdn-gateway"),
        other=tuple(pair for pair in pairs if pair[0].lower() not in _KNOWN),
    )


def write_mdn(
    fields: Sequence[Field], explanation: str, disposition: Disposition, returned: MimeBody | None = None
) -> bytes:
    """A whole mail. `fields` are its header, without the MIME fields."""
    mode = (
        "automatic-action/MDN-sent-automatically"
        if disposition.automatic
        else "manual-action/MDN-sent-manually"
    )
    modifiers = f"/{','.join(disposition.modifiers)}" if disposition.modifiers else ""
    block = ascii_fields(
        (
            ("MDN-Gateway", disposition.gateway),
            ("Original-Recipient", disposition.original_recipient),
            ("Final-Recipient", disposition.final_recipient),
            ("Original-Message-ID", disposition.original_message_id),
            ("Disposition", f"{mode}; {disposition.type}{modifiers}"),
            *disposition.other,
        )
    )
    return write_report(fields, KIND, explanation, [block], returned)
