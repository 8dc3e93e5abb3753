"""A long history of finished messages, written straight into the tables."""

import time

from tests.support.agent import core
from x400milter.agent.queue.ids import id_at

MILLION = 1_000_000
_SPAN_SECONDS = 20 * 86_400

_NUMBERS = "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})"
_MESSAGES = """
    INSERT INTO messages (id, origin, form, kind, size, originator, mts_id, sender, message_id, mta_queue_id)
    SELECT {first} + n * CAST({step} AS bigint), '(mail)', 'x400', 'message', 4000,
        '/S=clerk' || n % 1000 || '/PRMD=a/ADMD= /C=GB/', '[/PRMD=a/ADMD= /C=GB/;old.' || n || ']',
        'clerk' || n % 1000 || '@a.example', '<old.' || n || '@a.example>', 'Q' || n
    FROM numbers
"""
_EVENTS = """
    INSERT INTO events SELECT id, id + {later}, '/S=buyer' || id % 997 || '/PRMD=b/ADMD= /C=GB/', {what}
    FROM messages
"""
_TERMS = """
    INSERT INTO search_terms SELECT id, 'Invoice ' || mta_queue_id || ' for the deliveries of March',
        'invoice ' || lower(mta_queue_id) || ' for the deliveries of march',
        lower('<' || originator || '><' || sender || '></S=buyer' || id % 997 || '/PRMD=b/ADMD= /C=GB/>'
            || '<buyer' || id % 997 || '@b.example>'),
        '<(mail)><b>', 0
    FROM messages
"""
_SEEN = "INSERT INTO seen SELECT substr(sha256(CAST(CAST(id AS text) AS bytea)), 1, 20), id, 1 FROM messages"


async def fill_history(gateway, count):
    """Spread over twenty days. The agent must not be running."""
    span = {"first": id_at(time.time() - _SPAN_SECONDS), "step": _SPAN_SECONDS * 10**6 // (count + 1)}
    statements = [
        _NUMBERS.format(count=count) + _MESSAGES.format(**span),
        _EVENTS.format(later=1, what="'queued', 'for b'"),
        _EVENTS.format(later=2, what="'transferred', 'to b'"),
        _TERMS,
    ]
    if "database" in gateway.settings["queue"]:
        statements += [
            f"{_SEEN} WHERE id > {id_at(time.time() - 6 * 86_400)}",
            "ANALYZE messages, events, seen, search_terms",
        ]
    async with core(gateway) as qmgr:
        for statement in statements:
            await qmgr.execute(statement)
