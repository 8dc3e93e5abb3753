"""The tables of the queue. A released step is never edited: a change is a new step."""

APPLICATION_ID = 0x58343030  # "X400"

# The rows of `search_terms` for a queue of format 1, which kept no subjects.
TERMS_OF_FORMAT_1 = """
    SELECT id AS message, '' AS subject, '' AS folded_subject,
        lower('<' || originator || '><' || sender || '>' || coalesce((
            SELECT group_concat(DISTINCT '<' || recipient || '>') FROM events WHERE message = m.id
        ), '')) AS addresses,
        lower('<' || replace(origin, '(report for) ', '') || '>' || coalesce((
            SELECT group_concat(DISTINCT '<' || substr(detail, instr(detail, ' ') + 1) || '>') FROM events
            WHERE message = m.id AND event IN ('queued', 'transferred')
        ), '')) AS peers,
        lower('<' || rtrim(substr(mts_id, instr(mts_id, ';') + 1), ']') || '>' || coalesce((
            SELECT group_concat(DISTINCT '<' || replace(detail, ' ', '><') || '>') FROM events
            WHERE message = m.id AND event = 'delivered'
        ), '')) AS identifiers,
        EXISTS (SELECT 1 FROM events WHERE message = m.id AND event IN ('failed', 'refused'))
        OR kind != 'report' AND mts_id != '' AND EXISTS (
            SELECT 1 FROM main.messages AS report JOIN events ON message = report.id
            WHERE report.mts_id = m.mts_id AND event = 'non-delivery report'
        ) AS failed
    FROM main.messages AS m
"""

# PRAGMA user_version counts the steps that a file has had.
STEPS = (
    """
    -- A row stays as history after its content has gone. The id is the time of arrival in microseconds.
    CREATE TABLE messages (
        id INTEGER PRIMARY KEY,
        origin TEXT NOT NULL,
        form TEXT NOT NULL,
        kind TEXT NOT NULL,
        size INTEGER NOT NULL,
        originator TEXT NOT NULL,
        mts_id TEXT NOT NULL COLLATE NOCASE,  -- for a report, that of its subject
        sender TEXT NOT NULL,
        message_id TEXT NOT NULL,
        mta_queue_id TEXT NOT NULL
    );
    CREATE INDEX messages_by_mts_id ON messages (mts_id);

    -- A large content is read and written in pieces, as a blob that is opened by `id`.
    CREATE TABLE contents (id INTEGER PRIMARY KEY, message INTEGER NOT NULL UNIQUE, data BLOB NOT NULL);

    -- The recipients of one message that share a next hop.
    CREATE TABLE transfers (
        id INTEGER PRIMARY KEY,
        message INTEGER NOT NULL,
        state TEXT NOT NULL,  -- ready, waiting, held or aside
        hop TEXT NOT NULL,
        routes TEXT,  -- where there is a choice: all hops, the best first, with spaces between
        urgency INTEGER NOT NULL,
        due REAL NOT NULL,
        expires_at REAL NOT NULL,
        attempts INTEGER NOT NULL DEFAULT 0,
        last_error TEXT NOT NULL DEFAULT '',
        recipients TEXT NOT NULL  -- JSON: position in the envelope -> address
    );
    CREATE INDEX transfers_by_message ON transfers (message);
    CREATE INDEX transfers_ready ON transfers (hop, urgency, message) WHERE state = 'ready';
    CREATE INDEX transfers_waiting ON transfers (due) WHERE state = 'waiting';
    CREATE INDEX transfers_expiring ON transfers (expires_at) WHERE state IN ('ready', 'waiting');
    CREATE INDEX transfers_with_choice ON transfers (hop, routes) WHERE routes IS NOT NULL;

    CREATE TABLE events (
        message INTEGER NOT NULL,
        id INTEGER NOT NULL,  -- the time in microseconds
        recipient TEXT NOT NULL,
        event TEXT NOT NULL,
        detail TEXT NOT NULL,
        PRIMARY KEY (message, id)
    ) WITHOUT ROWID;

    -- A digest of each message and recipient that was accepted, to recognise a repeat.
    CREATE TABLE seen (digest BLOB PRIMARY KEY, message INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX seen_by_age ON seen (message);

    -- P_Mul. Here a message is a P_Mul message ID, and a node is a node ID.
    -- The last sequence number for each node, and under -1 the last message ID.
    CREATE TABLE pmul_counters (node INTEGER PRIMARY KEY, last INTEGER NOT NULL);
    CREATE TABLE pmul_silent (node INTEGER PRIMARY KEY);  -- -1 is this node

    CREATE TABLE pmul_sending (
        message INTEGER PRIMARY KEY,
        priority INTEGER NOT NULL,
        expiry INTEGER NOT NULL,
        total INTEGER NOT NULL,
        copies INTEGER NOT NULL,  -- how often all of it has been sent
        warn_at REAL  -- when the sender is due a DSN that says "delayed"
    );
    CREATE TABLE pmul_fragments (
        message INTEGER NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (message, number)
    );
    CREATE TRIGGER pmul_sent AFTER DELETE ON pmul_sending BEGIN
        DELETE FROM pmul_fragments WHERE message = old.message;
    END;
    CREATE TABLE pmul_destinations (
        message INTEGER NOT NULL,
        node INTEGER NOT NULL,
        sequence INTEGER NOT NULL,
        transfer INTEGER NOT NULL,
        PRIMARY KEY (message, node)
    ) WITHOUT ROWID;

    -- The PDUs of unfinished incoming messages. The Address PDU has the number 0.
    CREATE TABLE pmul_received (
        source INTEGER NOT NULL,
        message INTEGER NOT NULL,
        number INTEGER NOT NULL,
        pdu BLOB NOT NULL,
        PRIMARY KEY (source, message, number)
    );
    CREATE TABLE pmul_finished (
        source INTEGER NOT NULL,
        message INTEGER NOT NULL,
        priority INTEGER NOT NULL,
        expiry INTEGER NOT NULL,
        confirmed INTEGER NOT NULL,  -- the sender has our Ack
        PRIMARY KEY (source, message)
    ) WITHOUT ROWID;
    """,
    """
    -- The CRC-32 of the content. It stands here because a blob is streamed only from a table's last column.
    ALTER TABLE messages ADD COLUMN checksum INTEGER;
    UPDATE messages SET checksum = (SELECT crc32(data) FROM contents WHERE message = messages.id)
        WHERE id IN (SELECT message FROM contents);

    -- The latest delivery time. Unlike a lifetime, it does not move when the clock is set.
    ALTER TABLE transfers ADD COLUMN deadline REAL;

    -- See `rows.recipients_checksum`.
    ALTER TABLE transfers ADD COLUMN recipients_checksum INTEGER;
    UPDATE transfers SET recipients_checksum = recipients_checksum(message, recipients);

    -- A fragment is a copy of its own, which the content's checksum does not cover.
    ALTER TABLE pmul_fragments ADD COLUMN checksum INTEGER;
    UPDATE pmul_fragments SET checksum = crc32(data);

    -- The CRC-32 of the recipient in lower case, by which a digest is forgotten after a bounce. 0 is any.
    ALTER TABLE seen ADD COLUMN recipient INTEGER NOT NULL DEFAULT 0;

    -- What else a message can be found by. Under the label '' stand the short form of a long Message-ID,
    -- and the keys of what the message answers.
    CREATE TABLE names (
        message INTEGER NOT NULL, label TEXT NOT NULL, value TEXT NOT NULL,
        PRIMARY KEY (message, label, value)
    ) WITHOUT ROWID;
    CREATE INDEX names_by_value ON names (value COLLATE NOCASE);
    INSERT OR IGNORE INTO names SELECT id, '', short_form(message_id) FROM messages WHERE message_id != '';

    -- By what each peer is known to the far side, so that a peer whose table is renamed is recognised.
    CREATE TABLE peers (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, identity TEXT NOT NULL);

    -- For `track`, which would otherwise read through `messages` before every search.
    CREATE INDEX messages_by_message_id ON messages (message_id) WHERE message_id != '';
    CREATE INDEX messages_by_mta_queue_id ON messages (mta_queue_id) WHERE mta_queue_id != '';

    -- JSON, for a mail whose sender may be told of a delay.
    ALTER TABLE messages ADD COLUMN delay_notice TEXT;

    -- `search.py`, `awaited.py` and `archive.py` explain these.
    CREATE TABLE search_terms (
        message INTEGER PRIMARY KEY,
        subject TEXT NOT NULL,
        folded_subject TEXT NOT NULL,
        addresses TEXT NOT NULL,
        peers TEXT NOT NULL,
        identifiers TEXT NOT NULL,
        failed INTEGER NOT NULL
    );
    CREATE TABLE awaited (
        message INTEGER NOT NULL,
        key TEXT NOT NULL,
        recipient TEXT NOT NULL,
        what TEXT NOT NULL,
        seconds REAL NOT NULL,
        PRIMARY KEY (message, key)
    ) WITHOUT ROWID;
    CREATE TABLE archive (message INTEGER PRIMARY KEY, finished INTEGER NOT NULL, size INTEGER NOT NULL);
    CREATE INDEX archive_by_age ON archive (finished);
    """
    f"INSERT INTO search_terms {TERMS_OF_FORMAT_1};",
)
