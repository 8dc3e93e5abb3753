"""The tables of the queue on PostgreSQL. A released step is never edited: a change is a new step.

`sqlite/schema.py` explains the columns that both databases have.
"""

from typing import Any

import psycopg

from x400milter.base.errors import Error

SCHEMA = "x400milter"
MOST_AGENTS = 32  # an agent's number is the lowest five bits of every id that it makes
LOCK_CLASS = 0x58343030  # "X400", the first key of our advisory locks
UPGRADE_LOCK, NODE_LOCK = 0, 1  # the second key
OWNER_CLASS = LOCK_CLASS + 1  # the first key of the shared lock that says whose a connection is

# The one row of `format` counts the steps that a database has had.
STEPS = (
    """
    CREATE TABLE messages (
        id bigint PRIMARY KEY,
        origin text NOT NULL,
        form text NOT NULL,
        kind text NOT NULL,
        size bigint NOT NULL,
        originator text NOT NULL,
        mts_id text NOT NULL,
        sender text NOT NULL,
        message_id text NOT NULL,
        mta_queue_id text NOT NULL,
        checksum bigint,
        delay_notice text
    );
    CREATE INDEX messages_by_mts_id ON messages USING hash (lower(mts_id));  -- too long for a B-tree
    CREATE INDEX messages_by_message_id ON messages USING hash (message_id) WHERE message_id != '';
    CREATE INDEX messages_by_mta_queue_id ON messages USING hash (mta_queue_id) WHERE mta_queue_id != '';

    CREATE TABLE contents (message bigint, piece integer, data bytea NOT NULL, PRIMARY KEY (message, piece))
        WITH (autovacuum_vacuum_scale_factor = 0.01);
    ALTER TABLE contents ALTER data SET STORAGE EXTERNAL;  -- most are gone before compressing them would pay

    CREATE TABLE transfers (
        id bigint PRIMARY KEY,
        message bigint NOT NULL,
        state text NOT NULL,
        hop text NOT NULL,
        routes text,
        urgency integer NOT NULL,
        due float8 NOT NULL,
        expires_at float8 NOT NULL,
        deadline float8,
        attempts integer NOT NULL,
        last_error text NOT NULL,
        recipients text NOT NULL,
        recipients_checksum bigint,
        agent integer,  -- who holds the lease
        lease bigint  -- the last one. It outlasts `agent`: its holder may settle until another has a lease.
    ) WITH (autovacuum_vacuum_scale_factor = 0.01);
    CREATE INDEX transfers_by_message ON transfers (message);
    CREATE INDEX transfers_ready ON transfers (hop, urgency, message) WHERE state = 'ready' AND agent IS NULL;
    CREATE INDEX transfers_waiting ON transfers (due) WHERE state = 'waiting';
    CREATE INDEX transfers_expiring ON transfers (expires_at)
        WHERE state IN ('ready', 'waiting') AND agent IS NULL;
    CREATE INDEX transfers_with_choice ON transfers (hop, routes) WHERE routes IS NOT NULL;
    CREATE INDEX transfers_leased ON transfers (agent) WHERE agent IS NOT NULL;

    CREATE TABLE events (
        message bigint,
        id bigint,
        recipient text NOT NULL,
        event text NOT NULL,
        detail text NOT NULL,
        PRIMARY KEY (message, id)
    );

    CREATE TABLE seen (digest bytea PRIMARY KEY, message bigint NOT NULL, recipient bigint NOT NULL);
    CREATE INDEX seen_by_age ON seen (message);

    CREATE TABLE names (message bigint, label text, value text, PRIMARY KEY (message, label, value));
    CREATE INDEX names_by_value ON names (lower(value));

    CREATE TABLE search_terms (
        message bigint PRIMARY KEY,
        subject text NOT NULL,
        folded_subject text NOT NULL,
        addresses text NOT NULL,
        peers text NOT NULL,
        identifiers text NOT NULL,
        failed integer NOT NULL
    );
    CREATE TABLE awaited (
        message bigint,
        key text,
        recipient text NOT NULL,
        what text NOT NULL,
        seconds float8 NOT NULL,
        PRIMARY KEY (message, key)
    );
    CREATE TABLE archive (message bigint PRIMARY KEY, finished bigint NOT NULL, size bigint NOT NULL);
    CREATE INDEX archive_by_age ON archive (finished);

    CREATE TABLE peers (name text PRIMARY KEY, identity text NOT NULL);

    CREATE TABLE pmul_counters (node bigint PRIMARY KEY, last bigint NOT NULL);
    CREATE TABLE pmul_silent (node bigint PRIMARY KEY);
    CREATE TABLE pmul_sending (
        message bigint PRIMARY KEY,
        priority integer NOT NULL,
        expiry bigint NOT NULL,
        total integer NOT NULL,
        copies integer NOT NULL,
        warn_at float8
    );
    CREATE TABLE pmul_fragments (
        message bigint REFERENCES pmul_sending ON DELETE CASCADE,
        number integer,
        data bytea NOT NULL,
        checksum bigint NOT NULL,
        PRIMARY KEY (message, number)
    );
    CREATE TABLE pmul_destinations (
        message bigint,
        node bigint,
        sequence bigint NOT NULL,
        transfer bigint NOT NULL,
        PRIMARY KEY (message, node)
    );
    CREATE TABLE pmul_received (
        source bigint, message bigint, number integer, pdu bytea NOT NULL,
        PRIMARY KEY (source, message, number)
    );
    CREATE TABLE pmul_finished (
        source bigint,
        message bigint,
        priority integer NOT NULL,
        expiry bigint NOT NULL,
        confirmed integer NOT NULL,
        PRIMARY KEY (source, message)
    );

    -- Counts the times that an agent has become the P_Mul node. Only the latest may write the node's state.
    CREATE TABLE pmul_term (term bigint NOT NULL, agent integer);
    INSERT INTO pmul_term VALUES (0, NULL);

    CREATE TABLE agents (
        id integer PRIMARY KEY,
        identity text NOT NULL UNIQUE,  -- the same after a restart
        name text NOT NULL,
        condition text NOT NULL,  -- running, lost or stopped
        heard_at timestamptz NOT NULL,
        backend integer NOT NULL,  -- the server's process that holds its advisory locks
        state text NOT NULL,  -- JSON, for `status`
        peers text[] NOT NULL
    );

    -- Each agent's last commit, by which it finds out the outcome of one whose answer it did not get.
    CREATE TABLE commits (agent integer PRIMARY KEY, number bigint NOT NULL, results text);

    -- The back-off of each peer.
    CREATE TABLE contacts (hop text PRIMARY KEY, contact text NOT NULL);

    -- The SQLite queues that were moved here.
    CREATE TABLE migrations (source text PRIMARY KEY);

    -- Applies a list of changes in one round trip. For each, the result is null, "lost" if its lease has
    -- passed to another agent, or the digests that make it a repeat, each with its message.
    CREATE FUNCTION apply_changes(me integer, this bigint, changes jsonb, small_contents bytea[])
    RETURNS text LANGUAGE plpgsql AS $$
    DECLARE
        change jsonb;
        repeats jsonb;
        outcomes jsonb := '[]';
        digests bytea[];
        new_ids bigint[];
    BEGIN
        PERFORM FROM commits WHERE agent = me AND number < this FOR UPDATE;
        IF NOT FOUND THEN
            RAISE 'this commit was given up';
        END IF;
        FOR change IN SELECT jsonb_array_elements(changes) LOOP
            IF change ? 'lease' THEN
                DELETE FROM transfers
                    WHERE id = (change->'lease'->>0)::bigint AND lease = (change->'lease'->>1)::bigint;
                IF NOT FOUND THEN
                    outcomes := outcomes || '"lost"';
                    CONTINUE;
                END IF;
            END IF;
            IF change ? 'seen' THEN
                -- This waits for another agent that is committing the same digest.
                INSERT INTO seen SELECT * FROM jsonb_populate_recordset(NULL::seen, change->'seen')
                    ON CONFLICT DO NOTHING;
            END IF;
            IF change ? 'digests' THEN
                digests := (change->>'digests')::bytea[];
                new_ids := (change->>'new_ids')::bigint[];
                SELECT jsonb_object_agg(encode(digest, 'hex'), message) INTO repeats FROM seen
                    WHERE digest = ANY (digests) AND message <> ALL (new_ids);
                IF repeats IS NOT NULL THEN
                    DELETE FROM seen WHERE message = ANY (new_ids);
                    DELETE FROM contents WHERE message = ANY (new_ids);
                    outcomes := outcomes || jsonb_build_array(repeats);
                    CONTINUE;
                END IF;
            END IF;
            IF change ? 'messages' THEN
                INSERT INTO messages
                    SELECT * FROM jsonb_populate_recordset(NULL::messages, change->'messages');
            END IF;
            IF change ? 'contents' THEN
                INSERT INTO contents SELECT (place->>0)::bigint, 0, small_contents[(place->>1)::integer]
                    FROM jsonb_array_elements(change->'contents') AS place;
            END IF;
            IF change ? 'transfers' THEN
                INSERT INTO transfers
                    SELECT * FROM jsonb_populate_recordset(NULL::transfers, change->'transfers');
            END IF;
            IF change ? 'archive' THEN
                INSERT INTO archive SELECT * FROM jsonb_populate_recordset(NULL::archive, change->'archive');
            END IF;
            IF change ? 'finished' AND change ? 'archive_at' THEN
                INSERT INTO archive SELECT id, (change->>'archive_at')::bigint, size FROM messages
                    WHERE id = (change->>'finished')::bigint
                        AND NOT EXISTS (SELECT FROM transfers WHERE message = messages.id)
                    ON CONFLICT DO NOTHING;
            ELSIF change ? 'finished' THEN
                DELETE FROM contents WHERE message = (change->>'finished')::bigint
                    AND NOT EXISTS (SELECT FROM transfers WHERE message = (change->>'finished')::bigint);
            END IF;
            IF change ? 'events' THEN
                INSERT INTO events SELECT * FROM jsonb_populate_recordset(NULL::events, change->'events')
                    ON CONFLICT DO NOTHING;
            END IF;
            IF change ? 'names' THEN
                INSERT INTO names SELECT * FROM jsonb_populate_recordset(NULL::names, change->'names')
                    ON CONFLICT DO NOTHING;
            END IF;
            IF change ? 'unseen' THEN
                DELETE FROM seen USING jsonb_array_elements(change->'unseen') AS pair
                    WHERE message = (pair->>0)::bigint AND recipient IN ((pair->>1)::bigint, 0);
            END IF;
            IF change ? 'mail_ids' THEN
                UPDATE messages
                    SET message_id = change->'mail_ids'->>1,
                        sender = coalesce(nullif(sender, ''), change->'mail_ids'->>2)
                    WHERE id = (change->'mail_ids'->>0)::bigint AND message_id = '';
            END IF;
            IF change ? 'search_terms' THEN  -- as `search.MERGE`
                INSERT INTO search_terms AS known
                    SELECT * FROM jsonb_populate_recordset(NULL::search_terms, change->'search_terms')
                    ON CONFLICT (message) DO UPDATE SET
                        subject = coalesce(nullif(excluded.subject, ''), known.subject),
                        folded_subject = coalesce(nullif(excluded.folded_subject, ''), known.folded_subject),
                        addresses = replace(known.addresses, excluded.addresses, '') || excluded.addresses,
                        peers = replace(known.peers, excluded.peers, '') || excluded.peers,
                        identifiers = replace(known.identifiers, excluded.identifiers, '')
                            || excluded.identifiers,
                        failed = known.failed | excluded.failed;
            END IF;
            IF change ? 'awaited' THEN
                INSERT INTO awaited SELECT * FROM jsonb_populate_recordset(NULL::awaited, change->'awaited')
                    ON CONFLICT DO NOTHING;
            END IF;
            IF change ? 'dismissed' THEN
                DELETE FROM awaited
                    WHERE message IN (SELECT jsonb_array_elements_text(change->'dismissed')::bigint);
            END IF;
            outcomes := outcomes || 'null'::jsonb;
        END LOOP;
        UPDATE commits SET number = this, results = outcomes::text WHERE agent = me;
        RETURN outcomes::text;
    END $$;
    """,
)


def format_of(connection: psycopg.Connection[Any]) -> int:
    """0 before the first agent has started. Raises Error for the format of a later release."""
    if not connection.execute(f"SELECT to_regclass('{SCHEMA}.format')").fetchall()[0][0]:
        return 0
    version = int(connection.execute(f"SELECT version FROM {SCHEMA}.format").fetchall()[0][0])
    if version > len(STEPS):
        raise Error(too_new(version))
    return version


def too_new(version: int) -> str:
    return f"the queue's database has format {version}, and this release reads up to {len(STEPS)}; upgrade it"


def upgrade(connection: psycopg.Connection[Any]) -> None:
    """Create the tables, or bring them to the newest format. Agents that start at once take turns."""
    if format_of(connection) == len(STEPS):
        return
    (encoding,) = connection.execute("SHOW server_encoding").fetchall()[0]
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise Error(f"the queue's database has the encoding {encoding}; create it with UTF8")
    # Taken before the transaction, which must see the tables that another agent has made meanwhile.
    connection.execute("SELECT pg_advisory_lock(%s, %s)", (LOCK_CLASS, UPGRADE_LOCK))
    try:
        with connection.transaction():
            if not (version := format_of(connection)):
                if not connection.execute(f"SELECT to_regnamespace('{SCHEMA}')").fetchall()[0][0]:
                    connection.execute(f"CREATE SCHEMA {SCHEMA}")
                connection.execute("CREATE TABLE format AS SELECT 0 AS version")
            for step in STEPS[version:]:
                connection.execute(step.encode())
            connection.execute("UPDATE format SET version = %s", (len(STEPS),))
    finally:
        connection.execute("SELECT pg_advisory_unlock(%s, %s)", (LOCK_CLASS, UPGRADE_LOCK))
