"""Delivery status notifications (RFC 3464), read and written."""

import re
from collections.abc import Sequence
from datetime import datetime

from msgspec import Struct

from x400milter.base.failure import Failure
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.base.text import printable
from x400milter.mail.dates import format_date
from x400milter.mail.envelope import Recipient
from x400milter.mail.header import Field, make_field
from x400milter.mail.mime import Entity
from x400milter.mail.mime_writer import MimeBody
from x400milter.mail.report import (
    Pair,
    ascii_fields,
    read_blocks,
    report_parts,
    returned_part,
    typed_mail_address,
    write_report,
)

KIND = "delivery-status"

_ONCE_A_RECIPIENT = ("original-recipient", "final-recipient", "action", "status")
_BYTES_A_RECIPIENT = 1024
_STATUS = re.compile(r"(?<![0-9.])[245]\.[0-9]{1,3}\.[0-9]{1,3}(?!\.?[0-9])")
_WORD = re.compile(r"[a-z]*")
_ACTION_SPELLINGS = {"failure": "failed", "expired": "failed", "success": "delivered"}
_SENTENCES = {
    "failed": "could not be delivered",
    "delayed": "is delayed; delivery is still being tried",
    "delivered": "was delivered",
    "relayed": "was passed to a system that may not confirm its delivery",
    "expanded": "was delivered, and passed on to other addresses",
}


class RecipientStatus(Struct, frozen=True, kw_only=True):
    """Recipients and the diagnostic code are typed, as in `rfc822; user@example.org`."""

    final_recipient: str
    action: str  # in lower case
    status: str
    original_recipient: str | None = None
    diagnostic_code: str | None = None
    other: tuple[Pair, ...] = ()


class DeliveryStatus(Struct, frozen=True, kw_only=True):
    reporting_mta: str  # typed, as in `dns; mail.example.org`
    recipients: tuple[RecipientStatus, ...]
    envelope_id: str | None = None
    gateway: str | None = None
    arrival_date: str | None = None
    other: tuple[Pair, ...] = ()

    def pairs(self) -> list[Pair]:
        """The per-message fields."""
        known = (
            ("Original-Envelope-Id", self.envelope_id),
            ("Reporting-MTA", self.reporting_mta),
            ("DSN-Gateway", self.gateway),
            ("Arrival-Date", self.arrival_date),
        )
        return [*((name, value) for name, value in known if value), *self.other]


def _groups(text: str) -> list[list[Pair]]:
    """The per-message fields, then each recipient's. Real DSNs misplace the blank lines."""
    groups: list[list[Pair]] = [[]]
    seen: set[str] = set()
    for block in read_blocks(text):
        complete = {"final-recipient", "action", "status"} <= seen
        starts = (complete or (len(groups) == 1 and bool(groups[0]))) and any(
            name.lower() in _ONCE_A_RECIPIENT for name, _ in block
        )
        for name, value in block:
            key = name.lower()
            if starts or (key in _ONCE_A_RECIPIENT and (key in seen or len(groups) == 1)):
                groups.append([])
                seen, starts = set(), False
            seen.add(key)
            groups[-1].append((name, value))
    return groups


def _take(pairs: list[Pair], key: str) -> str | None:
    for at, (name, value) in enumerate(pairs):
        if name.lower() == key:
            del pairs[at]
            return value or None
    return None


def _recipient(pairs: list[Pair]) -> RecipientStatus:
    original, final, action, status = (_take(pairs, key) for key in _ONCE_A_RECIPIENT)
    diagnostic = _take(pairs, "diagnostic-code")
    word = _WORD.match((action or "").lower())
    found = _STATUS.search(status or "") or _STATUS.search(diagnostic or "")
    return RecipientStatus(
        final_recipient=final or original or "",
        action=_ACTION_SPELLINGS.get(word[0], word[0]) if word else "",
        status=found[0] if found else "",
        original_recipient=original,
        diagnostic_code=diagnostic,
        other=tuple(pairs),
    )


def read_dsn(mail: Entity, limits: Limits = DEFAULT_LIMITS) -> DeliveryStatus | None:
    """None unless the mail is a DSN with at least one recipient, within the limits."""
    parts = report_parts(mail, KIND)
    if sum(len(part.body) for part in parts) > limits.header_size + limits.recipients * _BYTES_A_RECIPIENT:
        return None
    found = [groups for part in parts if len(groups := _groups(part.text())) > 1]
    common = found[0][0] if found else []
    groups = [group for each in found for group in each[1:]]
    if not 0 < len(groups) <= limits.recipients:
        return None
    return DeliveryStatus(
        reporting_mta=_take(common, "reporting-mta") or "",
        recipients=tuple(map(_recipient, groups)),
        envelope_id=_take(common, "original-envelope-id"),
        gateway=_take(common, "dsn-gateway"),
        arrival_date=_take(common, "arrival-date"),
        other=tuple(common),
    )


def _recipient_block(recipient: RecipientStatus) -> bytes:
    return ascii_fields(
        (
            ("Original-Recipient", recipient.original_recipient),
            ("Final-Recipient", recipient.final_recipient),
            ("Action", recipient.action),
            ("Status", recipient.status),
            ("Diagnostic-Code", recipient.diagnostic_code),
            *recipient.other,
        )
    )


def write_dsn(
    fields: Sequence[Field], explanation: str, status: DeliveryStatus, returned: MimeBody | None = None
) -> bytes:
    """A whole mail. `fields` are its header, without the MIME fields."""
    blocks = (ascii_fields(status.pairs()), *map(_recipient_block, status.recipients))
    return write_report(fields, KIND, explanation, blocks, returned)


def recipient_status(recipient: Recipient, action: str, failure: Failure | None = None) -> RecipientStatus:
    """What became of an SMTP recipient."""
    return RecipientStatus(
        final_recipient=typed_mail_address(recipient.address),
        action=action,
        status=failure.status if failure else "2.0.0",
        original_recipient=recipient.orcpt,
        diagnostic_code=f"X-x400milter; {failure.text}" if failure else None,
    )


def _explanation(recipient: RecipientStatus) -> str:
    address = recipient.final_recipient.partition(";")[2].strip()
    reason = (recipient.diagnostic_code or "").partition(";")[2].strip()
    sentence = printable(f"Your message to {address} {_SENTENCES[recipient.action]}.")
    return f"{sentence}\n  {printable(reason)}\n" if reason else f"{sentence}\n"


def compose_dsn(
    status: DeliveryStatus,
    *,
    postmaster: str,
    sender: str,
    message_id: str,
    now: datetime,
    original: bytes | None,
    header_only: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> bytes:
    """A DSN to the sender of an Internet message, for a carrier that involves no X.400."""
    actions = sorted({recipient.action for recipient in status.recipients})
    fields = (
        make_field("Date", format_date(now)),
        make_field("From", f"Mail Delivery System <{postmaster}>"),
        make_field("To", f"<{sender}>"),
        make_field("Subject", f"Delivery status notification ({', '.join(actions)})"),
        make_field("Message-ID", message_id),
        make_field("Auto-Submitted", "auto-replied"),
    )
    # Only a failure returns the body (RFC 3461 6.2).
    header_only = header_only or "failed" not in actions
    returned = None if original is None else returned_part(original, limits, header_only=header_only)
    return write_dsn(fields, "\n".join(map(_explanation, status.recipients)), status, returned)
