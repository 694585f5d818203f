-- The usual commit and the usual request, in as few statements as can be. Whatever is unusual is
-- left to `append` and `deliver`, whose locks these take in the same order.

-- A commit of nothing but readings and states. Returns the new tail, or null if it stored nothing:
-- at the quota, for a writer's first commit or a repeat, and if a claim is not the present one.
CREATE FUNCTION append_readings(
    shard_ text, writer bigint, number_ bigint, quota bigint,
    count_ integer, received bigint, crc_ bigint, blob bytea,
    meters text[], claims bigint[], states bytea[], sightings bigint[])
RETURNS bigint
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size integer := length(blob) + 100;
    tail_ bigint;
BEGIN
    -- This is the shard's lock, so the next statement sees each claim that was made before.
    UPDATE shards SET tail = tail + count_, used_bytes = used_bytes + size
    WHERE shard = shard_ AND used_bytes < quota RETURNING tail INTO tail_;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    UPDATE writers SET number = number_, fenced = '{}', seen = now()
    WHERE id = writer AND number < number_ AND claims = ARRAY(
        SELECT (SELECT claim FROM meter_states WHERE meter = new) FROM unnest(meters) AS new);
    IF NOT FOUND THEN
        UPDATE shards SET tail = tail - count_, used_bytes = used_bytes - size WHERE shard = shard_;
        RETURN NULL;
    END IF;
    -- The rows exist. Unlike a join, this looks each one up, whatever the planner believes.
    INSERT INTO meter_states AS old (meter, shard, state, seen_us)
    SELECT unnest(meters), shard_, unnest(states), unnest(sightings)
    ON CONFLICT (meter) DO UPDATE
    SET state = excluded.state, seen_us = greatest(old.seen_us, excluded.seen_us);
    INSERT INTO log VALUES (shard_, tail_, count_, received, crc_, blob);
    RETURN tail_;
END $$;

-- As `deliver`, with `never_back` and `note_missed`. It is faster if all readings are new, and their
-- meters, layouts, keys and months are known. Otherwise it undoes its work and calls `deliver`.
CREATE FUNCTION deliver_new(
    stretch_ stretch, days integer[], names text[], owners text[], layouts_ bytea[],
    gateways text[], points bytea[], signatures_ bytea[], sizes_ integer[],
    meter_places integer[], times_ bigint[], layout_places integer[], numbers_ bytea[],
    OUT position_ bigint, OUT missed_ bigint,
    OUT delivery_ bigint, OUT stored integer, OUT varied integer)
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    meter_ids integer[];
    layout_ids integer[];
    key_ids integer[];
BEGIN
    SELECT ARRAY(SELECT (SELECT id FROM meters WHERE name = new) FROM unnest(names) AS new),
        ARRAY(SELECT (SELECT id FROM layouts WHERE sha256(layout) = sha256(new))
            FROM unnest(layouts_) AS new),
        ARRAY(SELECT (SELECT id FROM keys WHERE gateway = new.gateway AND point = new.point)
            FROM (SELECT unnest(gateways), unnest(points)) AS new (gateway, point))
    INTO meter_ids, layout_ids, key_ids;
    IF array_position(meter_ids || layout_ids || key_ids, NULL) IS NOT NULL OR times_ = '{}' THEN
        RAISE no_data_found;
    END IF;
    delivery_ := nextval('deliveries_id_seq');
    stored := cardinality(times_);
    varied := 0;
    INSERT INTO readings
    SELECT unnest(times_), delivery_, meter_ids[unnest(meter_places)],
        layout_ids[unnest(layout_places)], unnest(numbers_)
    ORDER BY 3, 1;
    UPDATE positions SET upto = greatest(upto, stretch_.upto)
    WHERE journal = stretch_.journal AND upto >= stretch_.after RETURNING upto INTO position_;
    IF NOT FOUND AND stretch_.journal IS NOT NULL THEN
        SELECT moved.position_, note_missed(moved.missed) INTO position_, missed_
        FROM move_position(never_back(stretch_)) AS moved;
    END IF;
    INSERT INTO outbox VALUES (delivery_, stored);
    INSERT INTO deliveries VALUES (delivery_, extract(epoch FROM clock_timestamp()) * 1000000,
        key_ids, signatures_, sizes_, ARRAY(SELECT meter_ids[unnest(meter_places)]), times_, NULL);
-- A month that has no partition yet violates a check.
EXCEPTION WHEN no_data_found OR unique_violation OR check_violation THEN
    SELECT done.position_, note_missed(done.missed), done.delivery_, done.stored, done.varied
    INTO position_, missed_, delivery_, stored, varied
    FROM deliver(never_back(stretch_), days, names, owners, layouts_, gateways, points,
        signatures_, sizes_, meter_places, times_, layout_places, numbers_) AS done;
END $$;
