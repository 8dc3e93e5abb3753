"""What became of a message. The fields of these values are the JSON of `track`."""

import contextlib
import re
from datetime import UTC, datetime
from sqlite3 import Connection

from msgspec import Struct
from msgspec.structs import asdict

from x400milter.agent.admin.address_match import spellings
from x400milter.agent.admin.queue_list import MessageInfo, QueuedRecipient, facts, queued_recipients
from x400milter.agent.formats.x400.message import identifier_text
from x400milter.agent.queue import model
from x400milter.agent.queue.ids import message_of, queue_id, time_of
from x400milter.base.errors import AddressError
from x400milter.link.messages import Contact
from x400milter.mail.esmtp import decode_xtext
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.notation import parse_mts_identifier

REPORTED = ("delivery report", "non-delivery report")
TROUBLE = ("failed", "refused", "set aside", "non-delivery report")

_FIELD_NAMES = re.compile(r"\A(?:[a-z0-9-]+-(?:id|identifier):\s*(?=\S))+", re.I)
_MTA_QUEUE_ID = re.compile(r"[A-Za-z0-9]{5,32}")


class TrackEvent(Struct, frozen=True):
    time: datetime
    id: str  # of the message, or of a report on it
    recipient: str
    event: str
    detail: str


class TrackedRecipient(Struct, frozen=True):
    address: str
    events: list[TrackEvent]
    queued: QueuedRecipient | None


class TrackResult(MessageInfo, frozen=True, kw_only=True):
    recipients: list[TrackedRecipient]


def happenings(db: Connection, where: str = "1 ORDER BY id", *parameters: object) -> list[TrackEvent]:
    """The events that an SQL condition selects. The condition is never built from input."""
    found = db.execute(f"SELECT id, message, recipient, event, detail FROM events WHERE {where}", parameters)
    return [
        TrackEvent(datetime.fromtimestamp(time_of(at), UTC), queue_id(message), *rest)
        for at, message, *rest in found
    ]


def recent_trouble(db: Connection, count: int) -> list[TrackEvent]:
    """Among the newest messages, so that a long history is not read through."""
    newest = "SELECT min(id) FROM (SELECT id FROM messages ORDER BY id DESC LIMIT 20000)"
    where = f"message >= ({newest}) AND event IN (?, ?, ?, ?) ORDER BY id DESC LIMIT ?"
    return happenings(db, where, *TROUBLE, count)


def _ids(db: Connection, query: str, *parameters: object) -> set[int]:
    return {number for (number,) in db.execute(query, parameters)}


def _as_stored(text: str) -> str:
    """An identifier may be pasted from a header or a DSN: with its field's name, folded, or as xtext."""
    text = re.sub(r"\r?\n(?=[ \t])", "", text)
    if "X400-MTS-Identifier:+20" in text:
        text = decode_xtext(text)
    text = _FIELD_NAMES.sub("", text)
    identifier = parse_mts_identifier(text) or parse_mts_identifier(f"[{text}]")
    return identifier_text(identifier) if identifier else text


def _by_identifier(db: Connection, text: str, most: int) -> set[int]:
    text = _as_stored(text)
    bare = text.removeprefix("<").removesuffix(">")
    found = _ids(
        db,
        "SELECT id FROM messages WHERE id = ?1 OR message_id IN (?2, ?3) OR mta_queue_id = ?2"
        " OR mts_id COLLATE NOCASE IN (?2, ?4) OR substr(mts_id, -length(?5)) = ?5 ORDER BY id DESC LIMIT ?6",
        *(message_of(text), text, f"<{bare}>", f"[{text}]", f";{text}]", most),
    )
    if not found and _MTA_QUEUE_ID.fullmatch(text):  # the relay names its own ID in its reply
        query = "SELECT message FROM events WHERE event = 'delivered' AND instr(detail || ' ', ?)"
        found = _ids(db, f"{query} ORDER BY message DESC LIMIT ?", f" {text} ", most)
    return found


def _by_address(db: Connection, text: str, mapper: AddressMapper, most: int) -> set[int]:
    db.create_function("is_wanted", 1, spellings(text, mapper).match, deterministic=True)
    return _ids(
        db,
        "SELECT id FROM messages WHERE is_wanted(originator) OR is_wanted(sender) OR EXISTS"
        " (SELECT 1 FROM events WHERE message = messages.id AND is_wanted(recipient))"
        " ORDER BY id DESC LIMIT ?",
        most,
    )


def find(db: Connection, text: str, mapper: AddressMapper, most: int) -> list[int]:
    """The newest messages that an identifier or an address names, with the reports on them."""
    text = text.strip().encode(errors="replace").decode()
    found = _by_identifier(db, text, most) if text else set()
    if text and not found:
        with contextlib.suppress(AddressError):
            found = _by_address(db, text, mapper, most)
    related = (
        "SELECT other.id FROM messages this JOIN messages other USING (mts_id)"
        " WHERE this.id = ? AND mts_id != '' AND (this.kind = 'report') != (other.kind = 'report') LIMIT 100"
    )
    return sorted(found.union(*(_ids(db, related, message) for message in found)))


def story(db: Connection, message: int, hops: dict[str, Contact]) -> TrackResult:
    about = facts(db, message)
    own = happenings(db, "message = ? ORDER BY id", message)
    by_recipient: dict[str, list[TrackEvent]] = {}
    for happening in own:
        by_recipient.setdefault(happening.recipient.lower(), []).append(happening)
    if about.kind != "report" and about.mts_id:
        reports = "SELECT id FROM messages WHERE mts_id = ? AND kind = 'report' AND id > ?"
        where = f"message IN ({reports}) AND event IN (?, ?) ORDER BY id"
        for happening in happenings(db, where, about.mts_id, message, *REPORTED):
            # After a redirection a report names a recipient that we never saw.
            by_recipient.setdefault(happening.recipient.lower(), []).append(happening)
    transfers = model.transfers(db, "message = ?", message)
    waiting = {r.address.lower(): r for transfer in transfers for r in queued_recipients(transfer, hops)}
    recipients = [
        TrackedRecipient(events[0].recipient, sorted(events, key=lambda e: e.time), waiting.get(key))
        for key, events in by_recipient.items()
    ]
    return TrackResult(**asdict(about), recipients=recipients)
