-- The journals. A shard is one host's gateways, named by its service name.
--
-- Every write locks its shard's row first, and is one call, so a paused replica holds no lock.
-- Places and ids therefore rise in the order of commits, and no cursor can skip a row.

CREATE TABLE shards (
    shard text PRIMARY KEY,
    journal text NOT NULL,
    tail bigint NOT NULL DEFAULT 0,
    floor bigint NOT NULL DEFAULT 0,
    indexed bigint NOT NULL DEFAULT 0,
    used_bytes bigint NOT NULL DEFAULT 0,
    -- Rises with each change of its documents.
    revision bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

-- A row for each commit. `seq` counts the readings up to and including it.
CREATE TABLE log (
    shard text,
    seq bigint,
    count integer NOT NULL,
    received_us bigint NOT NULL,
    crc bigint NOT NULL,
    entries bytea NOT NULL,
    PRIMARY KEY (shard, seq)
);
-- The default compression would halve the rate of acks.
ALTER TABLE log ALTER entries SET STORAGE EXTERNAL;

-- Each replica's latest commit, so that one whose answer was lost is not stored twice.
CREATE TABLE writers (
    id bigint PRIMARY KEY,
    number bigint NOT NULL,
    fenced text[] NOT NULL,
    seen timestamptz NOT NULL
) WITH (fillfactor = 10);

CREATE TABLE cursors (
    shard text,
    recipient text,
    seq bigint NOT NULL,
    PRIMARY KEY (shard, recipient)
) WITH (fillfactor = 20);

CREATE TABLE spans (
    shard text,
    gateway text,
    segment bigint,
    first_us bigint NOT NULL,
    last_us bigint NOT NULL,
    seqs bytea NOT NULL,
    PRIMARY KEY (shard, gateway, segment)
);
CREATE INDEX ON spans (shard, segment);

CREATE TABLE parked (
    id bigserial PRIMARY KEY,
    shard text NOT NULL,
    recipient text NOT NULL,
    gateway text NOT NULL,
    meter text NOT NULL,
    time_us bigint NOT NULL,
    body bytea NOT NULL,
    cause text NOT NULL
);
CREATE UNIQUE INDEX ON parked (shard, recipient, meter, time_us, sha256(body));

-- `entry` is the whole of it in MessagePack, since a topic may hold any character.
CREATE TABLE quarantine (
    id bigserial PRIMARY KEY,
    shard text NOT NULL,
    gateway text NOT NULL,
    meter text NOT NULL,
    entry bytea NOT NULL
);
CREATE INDEX ON quarantine (shard, meter, id);

-- A meter's state belongs to the replica that it last connected to.
CREATE TABLE meter_states (
    meter text PRIMARY KEY,
    shard text NOT NULL,
    state bytea,
    holder bigint NOT NULL DEFAULT 0,
    claim bigint NOT NULL DEFAULT 0,
    seen_us bigint NOT NULL DEFAULT 0,
    connected boolean NOT NULL DEFAULT false
) WITH (fillfactor = 50);

CREATE TYPE new_rejected AS (gateway text, meter text, entry bytea);
-- A `strict` state says which frames were seen, so a stale one would let them in twice.
CREATE TYPE new_state AS (meter text, claim bigint, strict boolean, state bytea, seen_us bigint);

CREATE FUNCTION lock_shard(shard_ text, epoch bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM shards WHERE shard = shard_ FOR UPDATE;
    IF epoch IS NOT NULL THEN
        PERFORM fence(shard_, epoch);
    END IF;
END $$;

CREATE FUNCTION add_row(shard_ text, count_ integer, received bigint, crc_ bigint, blob bytea)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    seq_ bigint;
BEGIN
    UPDATE shards SET tail = tail + count_, used_bytes = used_bytes + length(blob) + 100
    WHERE shard = shard_ RETURNING tail INTO seq_;
    INSERT INTO log VALUES (shard_, seq_, count_, received, crc_, blob);
    RETURN seq_;
END $$;

-- Deletes some of the oldest rows that every recipient has. Returns whether it did.
CREATE FUNCTION drop_rows(shard_ text, received_before bigint, most bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    floor_ bigint := (SELECT floor FROM shards WHERE shard = shard_);
    delivered bigint := (SELECT min(seq) FROM cursors WHERE shard = shard_);
    upto bigint := floor_;
    freed bigint;
    one record;
BEGIN
    FOR one IN SELECT seq, received_us FROM log
        WHERE shard = shard_ AND seq > floor_ AND seq <= delivered ORDER BY seq LIMIT most
    LOOP
        EXIT WHEN one.received_us >= received_before OR upto >= floor_ + most;
        upto := one.seq;
    END LOOP;
    IF upto = floor_ THEN
        RETURN false;
    END IF;
    PERFORM lock_shard(shard_, NULL);
    WITH gone AS (
        DELETE FROM log WHERE shard = shard_ AND seq > floor_ AND seq <= upto
        RETURNING length(entries) + 100 AS size
    ) SELECT coalesce(sum(size), 0) INTO freed FROM gone;
    UPDATE shards SET floor = greatest(floor, upto), used_bytes = used_bytes - freed
    WHERE shard = shard_;
    RETURN true;
END $$;

CREATE FUNCTION add_rejected(shard_ text, rejected new_rejected[], keep integer, keep_each integer)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO quarantine (shard, gateway, meter, entry) SELECT shard_, * FROM unnest(rejected);
    DELETE FROM quarantine WHERE id = ANY (ARRAY(
        SELECT old.id FROM (SELECT DISTINCT meter FROM unnest(rejected)) AS new, LATERAL (
            SELECT id FROM quarantine WHERE shard = shard_ AND meter = new.meter
            ORDER BY id DESC OFFSET keep_each) AS old));
    DELETE FROM quarantine WHERE id = ANY (ARRAY(
        SELECT id FROM quarantine WHERE shard = shard_ ORDER BY id DESC OFFSET keep));
END $$;

CREATE FUNCTION park(shard_ text, epoch bigint, recipient_ text,
    gateways text[], meters text[], times bigint[], bodies bytea[], causes text[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lock_shard(shard_, epoch);
    WITH new AS (
        INSERT INTO parked (shard, recipient, gateway, meter, time_us, body, cause)
        SELECT shard_, recipient_, * FROM unnest(gateways, meters, times, bodies, causes)
        ON CONFLICT DO NOTHING RETURNING length(body) + 200 AS size
    ) UPDATE shards SET used_bytes = used_bytes + (SELECT coalesce(sum(size), 0) FROM new)
    WHERE shard = shard_;
END $$;

CREATE FUNCTION unpark(shard_ text, epoch bigint, ids bigint[],
    count_ integer, received bigint, crc_ bigint, blob bytea)
RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lock_shard(shard_, epoch);
    WITH gone AS (DELETE FROM parked WHERE id = ANY (ids) RETURNING length(body) + 200 AS size)
    UPDATE shards SET used_bytes = used_bytes - (SELECT coalesce(sum(size), 0) FROM gone)
    WHERE shard = shard_;
    RETURN add_row(shard_, count_, received, crc_, blob);
END $$;

CREATE FUNCTION note_sightings(shard_ text, holder_ bigint,
    meters text[], times bigint[], connections boolean[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lock_shard(shard_, NULL);
    UPDATE meter_states AS old SET seen_us = greatest(old.seen_us, new.seen_us),
        connected = CASE WHEN holder = holder_ THEN new.connected ELSE old.connected END
    FROM unnest(meters, times, connections) AS new (meter, seen_us, connected)
    WHERE old.meter = new.meter;
END $$;
