-- The concentrator's store, which any number of replicas write at once.
--
-- Every write is one call, so a paused replica holds no lock. A call takes its locks table by
-- table and in the order of each table's key, so two cannot deadlock. Text from outside that may
-- hold a NUL is bytea. The functions forbid scans, since a plan made for an empty table is kept.

CREATE TABLE meters (
    id serial PRIMARY KEY,
    name text COLLATE "C" NOT NULL UNIQUE,
    gateway text NOT NULL
);
CREATE TABLE layouts (id serial PRIMARY KEY, layout bytea NOT NULL);
-- A layout may be longer than an index entry.
CREATE UNIQUE INDEX ON layouts (sha256(layout));
CREATE TABLE keys (
    id serial PRIMARY KEY,
    gateway text NOT NULL,
    point bytea NOT NULL,
    UNIQUE (gateway, point)
);

-- In this order, the columns need no padding.
CREATE TABLE readings (
    time_us bigint,
    delivery bigint NOT NULL,
    meter integer,
    layout integer NOT NULL,
    numbers bytea NOT NULL,
    PRIMARY KEY (meter, time_us)
) PARTITION BY RANGE (time_us);
-- Months are made on demand from 2020 to 2059, so that wild clocks cannot make thousands. These
-- take the rest. A DEFAULT partition would be locked and scanned for each new month.
CREATE TABLE readings_before PARTITION OF readings FOR VALUES FROM (MINVALUE) TO (1577836800000000);
CREATE TABLE readings_after PARTITION OF readings FOR VALUES FROM (2840140800000000) TO (MAXVALUE);

-- Other bytes for a stored reading. Whether its values differ too is judged when it is read.
CREATE TABLE variants (
    id bigserial PRIMARY KEY,
    time_us bigint NOT NULL,
    delivery bigint NOT NULL,
    meter integer NOT NULL,
    body bytea NOT NULL
);
CREATE UNIQUE INDEX ON variants (meter, time_us, sha256(body));
CREATE INDEX ON variants (delivery);

-- A request that brought something new. Its signed bytes can be put together again from this.
CREATE TABLE deliveries (
    id bigserial PRIMARY KEY,
    stored_us bigint NOT NULL,
    -- For each batch.
    keys integer[] NOT NULL,
    signatures bytea[] NOT NULL,
    sizes integer[] NOT NULL,
    -- For each reading. A variant is null where the bytes are the stored reading's.
    meters integer[] NOT NULL,
    times bigint[] NOT NULL,
    variants bigint[]
);

-- Deliveries commit out of order, so the head end has no cursor: what it lacks has a row here.
-- `batch` marks those that are on their way.
CREATE TABLE outbox (delivery bigint PRIMARY KEY, readings integer NOT NULL, batch bigint);
CREATE INDEX ON outbox (batch) WHERE batch IS NOT NULL;
-- One row: when the head end's last round began.
CREATE TABLE head_end (round_us bigint NOT NULL);
INSERT INTO head_end VALUES (0);

CREATE TABLE positions (journal bytea PRIMARY KEY, upto bigint NOT NULL) WITH (fillfactor = 20);

CREATE TABLE commands (
    number bigserial PRIMARY KEY,
    id text NOT NULL UNIQUE,
    gateway text COLLATE "C" NOT NULL,
    issuer text NOT NULL,
    kind text NOT NULL,
    revision bigint,
    expires_us bigint NOT NULL,
    text bytea NOT NULL,
    signature bytea NOT NULL,
    state text NOT NULL,
    detail bytea NOT NULL,
    updated_us bigint NOT NULL,
    data bytea
);
CREATE INDEX ON commands (number) WHERE state IN ('queued', 'waiting');
CREATE INDEX ON commands (updated_us) WHERE data IS NOT NULL;
CREATE INDEX ON commands (gateway, revision);

CREATE TABLE results (
    number bigserial PRIMARY KEY,
    id bytea NOT NULL,
    revision bigint NOT NULL,
    gateway text NOT NULL,
    point bytea NOT NULL,
    signature bytea NOT NULL,
    text bytea NOT NULL,
    UNIQUE (id, revision)
);

-- The part of a journal that a request covers.
CREATE TYPE stretch AS (journal bytea, after bigint, upto bigint, first boolean);
CREATE TYPE new_command AS (
    id text, gateway text, issuer text, kind text, revision bigint, expires_us bigint,
    text bytea, signature bytea, state text, detail bytea, updated_us bigint, data bytea);
CREATE TYPE new_report AS (id text, state text, detail bytea, data bytea);
CREATE TYPE signed_result AS (
    id bytea, revision bigint, gateway text, point bytea, signature bytea, text bytea);

-- `days` count from 1970. Unlike PARTITION OF, ATTACH waits for no reader or writer.
CREATE FUNCTION make_months(days integer[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    month timestamp;
    name text;
BEGIN
    FOR month IN SELECT DISTINCT date_trunc('month', timestamp 'epoch' + make_interval(days => d))
        FROM unnest(days) AS d WHERE d >= 18262 AND d < 32872
    LOOP
        name := 'readings_' || to_char(month, 'YYYY_MM');
        CONTINUE WHEN to_regclass(name) IS NOT NULL;
        LOCK TABLE ONLY readings IN SHARE UPDATE EXCLUSIVE MODE;
        CONTINUE WHEN to_regclass(name) IS NOT NULL;
        EXECUTE format('CREATE TABLE %I (LIKE readings)', name);
        EXECUTE format('ALTER TABLE readings ATTACH PARTITION %I FOR VALUES FROM (%s) TO (%s)', name,
            extract(epoch FROM month)::bigint * 1000000,
            extract(epoch FROM month + interval '1 month')::bigint * 1000000);
    END LOOP;
END $$;

-- A position never jumps a gap. After a restore it lags, and the host then rewinds to it.
CREATE FUNCTION move_position(new stretch, OUT position_ bigint, OUT missed bigint)
LANGUAGE plpgsql AS $$
BEGIN
    -- The lock is a write too. So even a repeated request waits for a synchronous standby.
    INSERT INTO positions VALUES (new.journal, 0) ON CONFLICT DO NOTHING;
    SELECT upto INTO position_ FROM positions WHERE journal = new.journal FOR UPDATE;
    missed := greatest(new.after - position_, 0) * new.first::int;
    IF position_ <> new.upto AND (position_ >= new.after OR new.first) THEN
        position_ := new.upto;
        UPDATE positions SET upto = new.upto WHERE journal = new.journal;
    END IF;
END $$;

-- One request. A reading names its meter and layout by their places in `names` and `layouts_`,
-- so replicas remember no numbers that a restore could void. `varied` counts new variants.
CREATE FUNCTION deliver(
    stretch_ stretch, days integer[], names text[], owners text[], layouts_ bytea[],
    gateways text[], points bytea[], signatures_ bytea[], sizes_ integer[],
    meter_places integer[], times_ bigint[], layout_places integer[], numbers_ bytea[],
    OUT position_ bigint, OUT missed bigint,
    OUT delivery_ bigint, OUT stored integer, OUT varied integer)
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    meter_ids integer[];
    layout_ids integer[];
    key_ids integer[];
    places bigint[];
    bodies bytea[];
    variant_ids bigint[];
BEGIN
    PERFORM make_months(days);
    -- Each loop looks up, adds what is missing, and looks up again.
    LOOP
        meter_ids := ARRAY(SELECT (SELECT id FROM meters WHERE name = new) FROM unnest(names) new);
        EXIT WHEN array_position(meter_ids, NULL) IS NULL;
        INSERT INTO meters (name, gateway)
        SELECT name, gateway FROM unnest(meter_ids, names, owners) AS new (id, name, gateway)
        WHERE id IS NULL ORDER BY 1 ON CONFLICT DO NOTHING;
    END LOOP;
    LOOP
        layout_ids := ARRAY(
            SELECT (SELECT id FROM layouts WHERE sha256(layout) = sha256(new))
            FROM unnest(layouts_) new);
        EXIT WHEN array_position(layout_ids, NULL) IS NULL;
        INSERT INTO layouts (layout)
        SELECT layout FROM unnest(layout_ids, layouts_) AS new (id, layout)
        WHERE id IS NULL ORDER BY 1 ON CONFLICT DO NOTHING;
    END LOOP;
    LOOP
        key_ids := ARRAY(
            SELECT (SELECT id FROM keys WHERE gateway = new.gateway AND point = new.point)
            FROM unnest(gateways, points) AS new (gateway, point));
        EXIT WHEN array_position(key_ids, NULL) IS NULL;
        INSERT INTO keys (gateway, point)
        SELECT DISTINCT gateway, point FROM unnest(key_ids, gateways, points) new (id, gateway, point)
        WHERE id IS NULL ORDER BY 1, 2 ON CONFLICT DO NOTHING;
    END LOOP;
    meter_ids := ARRAY(SELECT meter_ids[place] FROM unnest(meter_places) AS place);
    layout_ids := ARRAY(SELECT layout_ids[place] FROM unnest(layout_places) AS place);

    delivery_ := nextval('deliveries_id_seq');
    INSERT INTO readings SELECT time_us, delivery_, meter, layout, numbers
    FROM unnest(meter_ids, times_, layout_ids, numbers_) WITH ORDINALITY
        AS new (meter, time_us, layout, numbers, place)
    ORDER BY meter, time_us, place ON CONFLICT DO NOTHING;
    GET DIAGNOSTICS stored = ROW_COUNT;

    varied := 0;
    IF stored < cardinality(times_) THEN
        SELECT array_agg(place ORDER BY place), array_agg(
            (SELECT layout FROM layouts WHERE id = new.layout) || '|'::bytea || numbers
            ORDER BY place)
        INTO places, bodies
        FROM unnest(meter_ids, times_, layout_ids, numbers_) WITH ORDINALITY
            AS new (meter, time_us, layout, numbers, place)
        WHERE (SELECT old.layout <> new.layout OR old.numbers <> new.numbers FROM readings AS old
            WHERE old.meter = new.meter AND old.time_us = new.time_us);
    END IF;
    IF places IS NOT NULL THEN
        -- Numbered in the order of arrival, and inserted in the order of the key.
        INSERT INTO variants SELECT * FROM (
            SELECT nextval('variants_id_seq'), times_[place], delivery_, meter_ids[place], body
            FROM unnest(places, bodies) AS new (place, body) OFFSET 0
        ) AS new ORDER BY 4, 2, 5, 1 ON CONFLICT DO NOTHING;
        GET DIAGNOSTICS varied = ROW_COUNT;
        variant_ids := ARRAY(
            SELECT (SELECT id FROM variants WHERE meter = meter_ids[place]
                AND time_us = times_[place] AND sha256(body) = sha256(new.body))
            FROM generate_subscripts(times_, 1) AS place
            LEFT JOIN unnest(places, bodies) AS new (place, body) USING (place) ORDER BY place);
    END IF;

    IF stretch_.journal IS NOT NULL THEN
        SELECT * INTO position_, missed FROM move_position(stretch_);
    ELSE
        -- A write, for the same reason as in move_position.
        PERFORM FROM keys WHERE id = key_ids[1] FOR KEY SHARE;
    END IF;
    IF stored > 0 THEN
        INSERT INTO outbox VALUES (delivery_, stored);
    END IF;
    IF stored + varied > 0 THEN
        INSERT INTO deliveries VALUES (delivery_, extract(epoch FROM clock_timestamp()) * 1000000,
            key_ids, signatures_, sizes_, meter_ids, times_, variant_ids);
    END IF;
END $$;

-- The readings that follow a (meter, time), in that order. No `names` means all.
CREATE FUNCTION readings_page(
    names text[], gateway_ text, from_us bigint, to_us bigint,
    after_name text, after_us bigint, most integer)
RETURNS TABLE (owner text, meter_name text, at_us bigint, body bytea)
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    one meters;
    start_us bigint;
    taken integer;
BEGIN
    FOR one IN SELECT * FROM meters WHERE name >= after_name
        AND gateway = coalesce(gateway_, gateway)
        AND (cardinality(names) = 0 OR name IN (SELECT unnest(names))) ORDER BY name
    LOOP
        start_us := greatest(from_us, CASE WHEN one.name = after_name THEN after_us + 1 END);
        RETURN QUERY SELECT one.gateway, one.name, time_us,
            (SELECT layout FROM layouts WHERE id = readings.layout) || '|'::bytea || numbers
        FROM readings WHERE meter = one.id AND time_us >= start_us AND time_us < to_us
        ORDER BY time_us LIMIT most;
        GET DIAGNOSTICS taken = ROW_COUNT;
        most := most - taken;
        EXIT WHEN most <= 0;
    END LOOP;
END $$;

-- The number of the batch that is on its way, or else of a new one. Null if nothing is left.
CREATE FUNCTION begin_batch(name_ text, epoch bigint, new bigint, upto bigint, most integer)
RETURNS bigint LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    begun bigint;
BEGIN
    PERFORM fence(name_, epoch);
    -- This leader's own earlier call, which it has given up on, may still be running.
    PERFORM FROM head_end FOR UPDATE;
    SELECT batch INTO begun FROM outbox WHERE batch IS NOT NULL ORDER BY batch LIMIT 1;
    IF FOUND THEN
        RETURN begun;
    END IF;
    UPDATE outbox SET batch = new WHERE delivery = ANY (ARRAY(
        SELECT delivery FROM (
            SELECT delivery, sum(readings) OVER (ORDER BY delivery) - readings AS before
            FROM outbox WHERE delivery <= upto ORDER BY delivery LIMIT most
        ) AS next WHERE before < most));
    RETURN CASE WHEN FOUND THEN new END;
END $$;

-- Until the commit, nobody else numbers that table's rows. So numbers rise in the order of commits.
CREATE FUNCTION take_turn(table_ regclass) RETURNS void LANGUAGE sql
AS 'SELECT pg_advisory_xact_lock(table_::oid::integer, 0)';

-- One that is filed again stays as it is.
CREATE FUNCTION file_commands(filing new_command[], now_us bigint, most integer) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    one new_command;
    known bytea;
BEGIN
    PERFORM take_turn('commands');
    FOREACH one IN ARRAY filing LOOP
        IF most <= (SELECT count(*) FROM commands
            WHERE gateway = one.gateway AND state IN ('queued', 'waiting') AND expires_us > now_us)
        THEN
            RAISE check_violation USING MESSAGE = format('%s has %s open commands', one.gateway, most);
        END IF;
        SELECT text INTO known FROM commands WHERE id = one.id FOR KEY SHARE;
        IF NOT FOUND THEN
            INSERT INTO commands SELECT nextval('commands_number_seq'), one.*;
        ELSIF known <> one.text THEN
            RAISE check_violation USING MESSAGE = format('another command has the id %s', one.id);
        END IF;
    END LOOP;
END $$;

-- A final state stays.
CREATE FUNCTION take_reports(reports new_report[], now_us bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    one new_report;
BEGIN
    PERFORM take_turn('commands');
    FOREACH one IN ARRAY reports LOOP
        UPDATE commands SET state = one.state, detail = one.detail, updated_us = now_us, data = one.data
        WHERE id = one.id AND state <> one.state AND state IN ('queued', 'waiting');
    END LOOP;
END $$;

-- It waits for no row, so it needs no turn.
CREATE FUNCTION sweep_commands(expired_us bigint, fetched_us bigint) RETURNS void LANGUAGE sql AS $$
    UPDATE commands SET state = 'expired' WHERE number = ANY (ARRAY(
        SELECT number FROM commands WHERE state IN ('queued', 'waiting') AND expires_us < expired_us
        FOR UPDATE SKIP LOCKED));
    UPDATE commands SET data = NULL WHERE number = ANY (ARRAY(
        SELECT number FROM commands WHERE data IS NOT NULL AND updated_us < fetched_us
        FOR UPDATE SKIP LOCKED));
$$;

CREATE FUNCTION add_results(stretch_ stretch, new signed_result[]) RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(new) > 0 THEN
        PERFORM take_turn('results');
        INSERT INTO results (id, revision, gateway, point, signature, text)
        SELECT * FROM unnest(new) ON CONFLICT DO NOTHING;
    END IF;
    RETURN (SELECT position_ FROM move_position(stretch_));
END $$;
