"""A long history of finished messages, written straight into the tables.

Message number n has the Message-ID <old.n@a.example>, and 1 is the oldest. The odd ones went from local mail
to the peer b. The even ones came from b, and the relay gave them a queue ID. Every tenth is an interchange.
"""

import time

from tests.support.agent import core
from x400milter.agent.queue.ids import id_at

MILLION = 1_000_000
SPAN_SECONDS = 20 * 86_400

_NUMBERS = """
    WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count}),
    old AS (
        SELECT n, {first} + n * CAST({step} AS bigint) AS id, n % 2 = 1 AS outward,
            'clerk' || (n % 1000) AS clerk, 'buyer' || (n % 997) AS buyer
        FROM numbers
    )
"""
_RECIPIENT = "'/S=' || buyer || '/PRMD=b/ADMD= /C=GB/'"
_ORIGINATOR = "'/S=' || clerk || '/PRMD=a/ADMD= /C=GB/'"
_INSERTS = (
    f"""
    INSERT INTO messages (id, origin, form, kind, size, originator, mts_id, sender, message_id, mta_queue_id)
    SELECT id, CASE WHEN outward THEN '(mail)' ELSE 'b' END, 'x400', 'message', 4000, {_ORIGINATOR},
        '[/PRMD=a/ADMD= /C=GB/;old.' || n || ']', clerk || '@a.example', '<old.' || n || '@a.example>',
        CASE WHEN outward THEN 'Q' || (100000000 + n) ELSE '' END
    FROM old
    """,
    f"""
    INSERT INTO events SELECT id, id + step, {_RECIPIENT},
        CASE WHEN step = 1 THEN 'queued' WHEN outward THEN 'transferred' ELSE 'delivered' END,
        CASE WHEN outward THEN CASE WHEN step = 1 THEN 'for b' ELSE 'to b' END
            WHEN step = 1 THEN 'for (mail)' ELSE '2.0.0 Ok: queued as R' || (100000000 + n) END
    FROM old CROSS JOIN (SELECT 1 AS step UNION ALL SELECT 2) AS steps ORDER BY 2
    """,
    f"""
    INSERT INTO search_terms SELECT id, 'Invoice ' || n || ' for the deliveries of March',
        'invoice ' || n || ' for the deliveries of march',
        lower('<' || {_ORIGINATOR} || '><' || clerk || '@a.example><' || {_RECIPIENT} || '><' || buyer
            || '@b.example>'),
        '<(mail)><b>',
        '<old.' || n || '>' || CASE WHEN outward THEN '' ELSE '<r' || (100000000 + n) || '>' END, 0
    FROM old
    """,
    "INSERT INTO names SELECT id, 'EDI reference', 'REF' || n FROM old WHERE n % 10 = 1",
    "INSERT INTO names SELECT id, 'EDI sender', 'ACME' FROM old WHERE n % 10 = 1",
)
_SEEN = "INSERT INTO seen SELECT substr(sha256(CAST(CAST(id AS text) AS bytea)), 1, 20), id, 1 FROM messages"


async def fill_history(gateway, count, *more):
    """Spread over twenty days. `more` are further statements. The agent must not be running."""
    span = {"first": id_at(time.time() - SPAN_SECONDS), "step": SPAN_SECONDS * 10**6 // (count + 1)}
    statements = [*(_NUMBERS.format(count=count, **span) + insert for insert in _INSERTS), *more]
    if "database" in gateway.settings["queue"]:
        statements += [
            f"{_SEEN} WHERE id > {id_at(time.time() - 6 * 86_400)}",
            "ANALYZE messages, events, seen, names, search_terms, awaited",
        ]
    async with core(gateway) as qmgr:
        for statement in statements:
            await qmgr.execute(statement)
