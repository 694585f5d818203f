-- What gateways keep besides their readings, and the two calls that write it.

-- The quarter-hour values: a meter's counters from its reading nearest to each quarter-hour.
CREATE TABLE marks (
    quarter bigint,
    meter text,
    layout bytea NOT NULL,
    offset_us bigint NOT NULL,
    rest bytea NOT NULL,
    received_day integer NOT NULL
);
-- A layout may be longer than an index entry.
CREATE UNIQUE INDEX ON marks (quarter, meter, md5(layout));
-- One row: the latest quarter-hour that has lost values.
CREATE TABLE marks_floor (quarter bigint NOT NULL);
INSERT INTO marks_floor VALUES (0);

-- The dirty periods: minutes with new readings, whose results must be looked at again.
CREATE TABLE touches (
    shard text,
    id bigserial,
    gateway text NOT NULL,
    time_us bigint NOT NULL,
    PRIMARY KEY (shard, id)
);

CREATE TABLE documents (
    kind text,
    gateway text,
    key text,
    shard text NOT NULL,
    revision bigint NOT NULL,
    data bytea NOT NULL,
    PRIMARY KEY (kind, gateway, key)
);
CREATE INDEX ON documents (shard, revision) WHERE kind IN ('setup', 'device', 'wake');

-- The results of profiles. The text is null once one is sent or given up.
CREATE TABLE issued (
    gateway text NOT NULL,
    profile text NOT NULL,
    start_us bigint NOT NULL,
    revision bigint NOT NULL,
    digest bytea NOT NULL,
    weight bigint NOT NULL,
    billing boolean NOT NULL,
    recipient text NOT NULL,
    pseudonym boolean NOT NULL,
    text text,
    id bigserial,
    shard text NOT NULL,
    made_us bigint NOT NULL,
    PRIMARY KEY (shard, id),
    UNIQUE (gateway, profile, start_us, revision)
);
CREATE INDEX ON issued (shard, recipient, pseudonym, id) WHERE text IS NOT NULL;

CREATE TABLE receipts (
    day integer,
    gateway text,
    recipient text,
    what text,
    first_us bigint NOT NULL,
    last_us bigint NOT NULL,
    count bigint NOT NULL,
    PRIMARY KEY (day, gateway, recipient, what)
);

-- The gateways' logs.
CREATE TABLE lines (
    gateway text,
    book text,
    number bigint,
    time text NOT NULL,
    event text NOT NULL,
    detail bytea NOT NULL,
    hash text,
    PRIMARY KEY (gateway, book, number)
);

-- A line's seal is the hash of `head`, the previous seal, its number, and `rest`.
CREATE TYPE new_note AS (
    gateway text, book text, time text, event text, detail bytea, head bytea, rest bytea);
CREATE TYPE new_mark AS (
    quarter bigint, meter text, layout bytea, offset_us bigint, rest bytea, received_day integer);
CREATE TYPE new_touch AS (gateway text, time_us bigint);
CREATE TYPE new_document AS (kind text, gateway text, key text, data bytea);
CREATE TYPE new_result AS (
    gateway text, profile text, start_us bigint, revision bigint, digest bytea, weight bigint,
    billing boolean, recipient text, pseudonym boolean, text text);
CREATE TYPE new_receipt AS (
    day integer, gateway text, recipient text, what text,
    first_us bigint, last_us bigint, count bigint);

CREATE FUNCTION add_notes(notes new_note[], kept integer) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    note new_note;
    next bigint;
    seal text;
BEGIN
    FOREACH note IN ARRAY notes LOOP
        SELECT number + 1, hash INTO next, seal FROM lines
        WHERE gateway = note.gateway AND book = note.book ORDER BY number DESC LIMIT 1;
        next := coalesce(next, 1);
        IF note.book = 'calibration' THEN
            seal := encode(sha256(
                note.head || convert_to(coalesce(seal, '') || '",' || next, 'UTF8') || note.rest
            ), 'hex');
        ELSIF next > kept THEN
            DELETE FROM lines
            WHERE gateway = note.gateway AND book = note.book AND number <= next - kept;
        END IF;
        INSERT INTO lines
        VALUES (note.gateway, note.book, next, note.time, note.event, note.detail, seal);
    END LOOP;
END $$;

-- One commit of a gateway host. If `fenced` names meters, nothing was stored.
CREATE FUNCTION append(
    shard_ text, writer bigint, number_ bigint, quota bigint,
    count_ integer, received bigint, crc_ bigint, blob bytea,
    states new_state[], marks_ new_mark[], touches_ new_touch[],
    notes new_note[], kept_lines integer,
    rejected new_rejected[], keep integer, keep_each integer,
    OUT tail_ bigint, OUT fenced_ text[])
LANGUAGE plpgsql AS $$
DECLARE
    used bigint;
BEGIN
    -- The lock is a write too. So even a repeated commit waits for a synchronous standby.
    SELECT tail, used_bytes INTO tail_, used FROM shards WHERE shard = shard_ FOR UPDATE;
    IF NOT FOUND THEN
        RAISE 'the database has no shard %', shard_;
    END IF;
    SELECT fenced INTO fenced_ FROM writers WHERE id = writer AND number >= number_;
    IF FOUND THEN
        UPDATE writers SET seen = now() WHERE id = writer;
        RETURN;
    END IF;
    WHILE used >= quota LOOP
        IF NOT drop_rows(shard_, 1::bigint << 62, least(10000, quota >> 11)) THEN
            RAISE 'undelivered readings fill the journal''s quota of % MB',
                trim_scale(round(quota / 1048576.0, 2));
        END IF;
        SELECT used_bytes INTO used FROM shards WHERE shard = shard_;
    END LOOP;
    fenced_ := '{}';
    IF cardinality(states) > 0 THEN
        fenced_ := ARRAY(
            SELECT new.meter FROM unnest(states) AS new WHERE new.strict
            AND new.claim <> coalesce((SELECT claim FROM meter_states WHERE meter = new.meter), 0));
    END IF;
    INSERT INTO writers VALUES (writer, number_, fenced_, now())
    ON CONFLICT (id) DO UPDATE SET number = number_, fenced = fenced_, seen = now();
    IF cardinality(fenced_) > 0 THEN
        RETURN;
    END IF;
    IF cardinality(states) > 0 THEN
        INSERT INTO meter_states AS old (meter, shard, state, claim, seen_us)
        SELECT meter, shard_, state, claim, seen_us FROM unnest(states)
        ON CONFLICT (meter) DO UPDATE
        SET state = excluded.state, seen_us = greatest(old.seen_us, excluded.seen_us)
        WHERE old.claim = excluded.claim;
    END IF;
    IF cardinality(marks_) > 0 THEN
        -- The nearest reading wins, and of two the earlier, in whatever order they come.
        INSERT INTO marks AS old
        SELECT DISTINCT ON (quarter, meter, layout) * FROM unnest(marks_)
        ORDER BY quarter, meter, layout, abs(offset_us), offset_us
        ON CONFLICT (quarter, meter, md5(layout)) DO UPDATE SET offset_us = excluded.offset_us,
            rest = excluded.rest, received_day = excluded.received_day
        WHERE (abs(excluded.offset_us), excluded.offset_us) < (abs(old.offset_us), old.offset_us);
    END IF;
    IF cardinality(touches_) > 0 THEN
        INSERT INTO touches (shard, gateway, time_us) SELECT shard_, * FROM unnest(touches_) AS new
        WHERE (SELECT true FROM documents
            WHERE kind = 'setup' AND gateway = new.gateway AND key = '');
    END IF;
    PERFORM add_notes(notes, kept_lines);
    IF cardinality(rejected) > 0 THEN
        PERFORM add_rejected(shard_, rejected, keep, keep_each);
    END IF;
    IF count_ > 0 THEN
        tail_ := add_row(shard_, count_, received, crc_, blob);
    END IF;
END $$;

-- A claim is new only where another replica had the meter.
CREATE FUNCTION claim(shard_ text, holder_ bigint, claim_ bigint, meters text[])
RETURNS TABLE (meter_ text, state_ bytea, claimed bigint) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lock_shard(shard_, NULL);
    RETURN QUERY INSERT INTO meter_states AS old (meter, shard, holder, claim, connected)
    SELECT name, shard_, holder_, claim_, true FROM unnest(meters) AS name
    ON CONFLICT (meter) DO UPDATE SET holder = holder_, connected = true,
        claim = CASE WHEN old.holder = holder_ THEN old.claim ELSE claim_ END
    RETURNING meter, state, claim;
END $$;

-- With an epoch, only the shard's present leader can write.
CREATE FUNCTION apply_change(
    shard_ text, epoch bigint, now_us bigint,
    expected new_document[], documents_ new_document[], notes new_note[], kept_lines integer,
    results_ new_result[], receipts_ new_receipt[], sent bigint[], handled bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    revision_ bigint;
    one new_document;
BEGIN
    PERFORM lock_shard(shard_, epoch);
    FOREACH one IN ARRAY expected LOOP
        IF one.data IS DISTINCT FROM (SELECT data FROM documents
            WHERE (kind, gateway, key) = (one.kind, one.gateway, one.key))
        THEN
            RAISE 'the % of % was changed meanwhile', one.kind, one.gateway;
        END IF;
    END LOOP;
    IF cardinality(documents_) > 0 THEN
        UPDATE shards SET revision = revision + 1 WHERE shard = shard_
        RETURNING revision INTO revision_;
    END IF;
    FOREACH one IN ARRAY documents_ LOOP
        IF one.data IS NULL THEN
            DELETE FROM documents WHERE (kind, gateway, key) = (one.kind, one.gateway, one.key);
        ELSE
            INSERT INTO documents VALUES (one.kind, one.gateway, one.key, shard_, revision_, one.data)
            ON CONFLICT (kind, gateway, key) DO UPDATE SET revision = revision_, data = one.data;
        END IF;
    END LOOP;
    PERFORM add_notes(notes, kept_lines);
    INSERT INTO issued (gateway, profile, start_us, revision, digest, weight, billing, recipient,
        pseudonym, text, shard, made_us)
    SELECT *, shard_, now_us FROM unnest(results_);
    INSERT INTO receipts AS old
    SELECT day, gateway, recipient, what, min(first_us), max(last_us), sum(count)
    FROM unnest(receipts_) GROUP BY 1, 2, 3, 4
    ON CONFLICT (day, gateway, recipient, what) DO UPDATE
    SET last_us = greatest(old.last_us, excluded.last_us), count = old.count + excluded.count;
    UPDATE issued SET text = NULL WHERE shard = shard_ AND id = ANY (sent);
    DELETE FROM touches WHERE shard = shard_ AND id <= handled;
EXCEPTION WHEN unique_violation THEN
    -- An earlier attempt, whose answer was lost, has been committed since.
    RAISE 'a result was issued meanwhile';
END $$;
