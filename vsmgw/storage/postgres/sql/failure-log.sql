-- The failure log of a site on a cluster, which observers and replicas write.

-- A record that grows, as a stretch of up-time does, keeps its key and replaces its row.
CREATE TABLE failure_log (
    key text COLLATE "C" PRIMARY KEY,
    -- The record's latest time, by its writer's steady clock.
    latest_us bigint NOT NULL,
    observer text,
    -- One line of the failure log.
    record bytea NOT NULL,
    written timestamptz NOT NULL
) WITH (fillfactor = 80);
