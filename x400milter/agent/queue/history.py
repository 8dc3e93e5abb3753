"""What the agent itself asks of the history, and does to it."""

from collections import defaultdict
from collections.abc import Collection

import msgspec
from msgspec import Struct

from x400milter.agent.queue import rows
from x400milter.agent.queue.database import Sql
from x400milter.agent.queue.model import (
    DELAY_NOTICE,
    OWN_REPORT,
    QUEUED,
    TRANSFERRED,
    MailIds,
    Subject,
    Transfer,
)
from x400milter.agent.queue.search import bracketed
from x400milter.link.messages import DelayNotice

OF_A_MESSAGE = ("events", "names", "search_terms", "awaited")  # the tables that go with its row
_MOST_SUBJECTS = 100
_NOW_CALLED = "(now called) "  # in place of an identity


def read_subject(mts_id: str, originator: str, db: Sql) -> Subject | None:
    query = (
        "SELECT id, origin, kind FROM messages "
        "WHERE mts_id = ? COLLATE NOCASE AND originator = ? COLLATE NOCASE ORDER BY id"
    )
    passed_on, hops = [], defaultdict[str, set[str]](set)
    for row in db.execute(f"{query} LIMIT {_MOST_SUBJECTS}", (mts_id, originator)).fetchall():
        # A report can come before the commit that says which route was taken, or while it is made.
        for transfer in rows.read_transfers(db, "message = ?", row[0]):
            for recipient in transfer.recipients.values():
                hops[recipient.lower()].update((transfer.routes or transfer.hop).split())
        query = "SELECT recipient, detail FROM events WHERE message = ? AND event IN (?, ?)"
        if events := db.execute(query, (row[0], QUEUED, TRANSFERRED)).fetchall():
            passed_on.append(row)
        for recipient, detail in events:
            hops[recipient.lower()].add(detail.rpartition(" ")[2])
    if not passed_on:
        return None
    return Subject(passed_on[0][1], passed_on[0][2], [message for message, *_ in passed_on], dict(hops))


def read_message_ids(keys: Collection[str], db: Sql) -> dict[str, str]:
    """A key is the short form of a Message-ID, or an MTS identifier in its brackets."""
    by_mts_id = "SELECT message_id FROM messages WHERE mts_id = ? COLLATE NOCASE AND kind = 'message'"
    by_short_form = (
        "SELECT message_id FROM names JOIN messages ON id = message"
        " WHERE value = ? COLLATE NOCASE AND label = ''"
    )
    found = {}
    for key in keys:
        query = (
            f"{by_mts_id if key.startswith('[') else by_short_form} AND message_id != '' ORDER BY id LIMIT 1"
        )
        for (message_id,) in db.execute(query, (key,)).fetchall():
            found[key] = message_id
    return found


class Delayed(Struct, frozen=True):
    message: int
    mail_ids: MailIds
    subject: str
    notice: DelayNotice
    transfers: list[Transfer]


def read_delayed(after: int, before: int, most: int, db: Sql) -> list[Delayed]:
    """The messages between these ids that are on their way, and whose senders may be told and were not."""
    late = "(state = 'ready' OR state = 'waiting' AND attempts > 0)"  # not one that waits as it was asked to
    found = db.execute(
        "SELECT id, sender, message_id, subject, delay_notice"
        " FROM messages JOIN search_terms ON message = id WHERE delay_notice IS NOT NULL"
        f" AND id IN (SELECT message FROM transfers WHERE message > ? AND message < ? AND {late})"
        " AND NOT EXISTS (SELECT 1 FROM events WHERE message = messages.id AND event = ?) "
        "ORDER BY id LIMIT ?",
        (after, before, DELAY_NOTICE, most),
    ).fetchall()
    return [
        Delayed(
            message,
            MailIds(sender, message_id),
            subject,
            msgspec.json.decode(notice, type=DelayNotice),
            rows.read_transfers(db, f"message = ? AND {late}", message),
        )
        for message, sender, message_id, subject, notice in found
    ]


def read_subject_line(message: int, db: Sql) -> str:
    found = db.execute("SELECT subject FROM search_terms WHERE message = ?", (message,)).fetchall()
    return str(found[0][0]) if found else ""


def read_references(message: int, db: Sql) -> list[tuple[str, str]]:
    query = "SELECT label, value FROM names WHERE message = ? AND label != '' ORDER BY label, value"
    return [(label, value) for label, value in db.execute(query, (message,))]


def read_identities(db: Sql) -> dict[str, str]:
    return dict(db.execute("SELECT name, identity FROM peers").fetchall())


def rename_peers(identities: dict[str, str], db: Sql, elsewhere: Collection[str] = ()) -> dict[str, str]:
    """A peer is renamed if its name is gone, and just one new name has its identity.

    Another agent goes on taking mail under the old name until it has read its own configuration. So while
    that name is in use `elsewhere`, its row points to the new one, and that agent renames the rest.
    """
    stored, renamed = read_identities(db), {}
    before = {name: identity for name, identity in stored.items() if not identity.startswith(_NOW_CALLED)}
    for old in stored.keys() - identities.keys():
        heirs = [name for name in identities.keys() - before.keys() if identities[name] == stored[old]]
        heirs += [name for name in identities if stored[old] == _NOW_CALLED + name]
        if len(heirs) == 1:
            renamed[old] = heirs[0]
            _rename(old, heirs[0], db)
    pointers = [(old, _NOW_CALLED + new) for old, new in renamed.items() if old in elsewhere]
    db.execute("DELETE FROM peers")
    db.executemany(
        "INSERT INTO peers (name, identity) VALUES (?, ?) ON CONFLICT DO NOTHING",
        [*identities.items(), *pointers],
    )
    return renamed


def _rename(old: str, new: str, db: Sql) -> None:
    for start in ("", OWN_REPORT):
        db.execute("UPDATE messages SET origin = ? WHERE origin = ?", (start + new, start + old))
    for event, word in ((QUEUED, "for"), (TRANSFERRED, "to")):
        change = "UPDATE events SET detail = ? WHERE event = ? AND detail = ?"
        db.execute(change, (f"{word} {new}", event, f"{word} {old}"))
    change = "UPDATE search_terms SET peers = replace(peers, ?1, ?2) WHERE peers != replace(peers, ?1, ?2)"
    db.execute(change, (bracketed([old]), bracketed([new])))


def read_outdated(
    history_before: int, repeats_before: int, most: int, db: Sql
) -> tuple[list[tuple[int]], list[tuple[bytes]]]:
    """Finished messages with no event since an id, and the digests of messages before another."""
    messages = db.execute(
        "SELECT id FROM messages WHERE id < ?1"
        " AND NOT EXISTS (SELECT 1 FROM transfers WHERE message = messages.id)"
        " AND NOT EXISTS (SELECT 1 FROM archive WHERE message = messages.id)"
        " AND NOT EXISTS (SELECT 1 FROM events WHERE message = messages.id AND events.id >= ?1) LIMIT ?2",
        (history_before, most),
    ).fetchall()
    digests = db.execute("SELECT digest FROM seen WHERE message < ? LIMIT ?", (repeats_before, most))
    return messages, digests.fetchall()


def forget(messages: list[tuple[int]], digests: list[tuple[bytes]], db: Sql) -> None:
    for table in OF_A_MESSAGE:
        db.executemany(f"DELETE FROM {table} WHERE message = ?", messages)
    db.executemany("DELETE FROM messages WHERE id = ?", messages)
    db.executemany("DELETE FROM seen WHERE digest = ?", digests)
