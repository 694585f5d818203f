-- What replicas know of the site and of each other.

-- One row. Whoever changes the files locks it first.
CREATE TABLE site (revision bigint NOT NULL);
INSERT INTO site VALUES (0);

-- The site's files by their path in its folder, encrypted. `owner` is null where all need it.
CREATE TABLE files (name text PRIMARY KEY, owner text, revision bigint NOT NULL, sealed bytea);
CREATE INDEX ON files (revision);

CREATE TABLE replicas (
    id bigint PRIMARY KEY,
    -- The service name, such as h1.
    seat text NOT NULL,
    name text NOT NULL,
    revision bigint NOT NULL,
    status bytea,
    seen timestamptz NOT NULL
) WITH (fillfactor = 20);

-- Work that one replica does at a time. Only the database's clock counts.
CREATE TABLE leases (
    name text PRIMARY KEY,
    holder bigint NOT NULL,
    epoch bigint NOT NULL,
    until timestamptz NOT NULL
) WITH (fillfactor = 20);

-- Takes or renews a lease. Returns its epoch, or null while another has it.
CREATE FUNCTION lease(name_ text, holder_ bigint, seconds float8) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    taken bigint;
    until_ timestamptz := clock_timestamp() + make_interval(secs => seconds);
BEGIN
    UPDATE leases SET epoch = epoch + (holder <> holder_)::int, holder = holder_, until = until_
    WHERE name = name_ AND (holder = holder_ OR until < clock_timestamp())
    RETURNING epoch INTO taken;
    IF taken IS NULL THEN
        INSERT INTO leases VALUES (name_, holder_, 1, until_) ON CONFLICT DO NOTHING
        RETURNING epoch INTO taken;
    END IF;
    RETURN taken;
END $$;

-- Fails unless the epoch is the present one, which it then stays until the commit.
CREATE FUNCTION fence(name_ text, epoch_ bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM leases WHERE name = name_ AND epoch = epoch_ FOR SHARE;
    IF NOT FOUND THEN
        RAISE 'another replica has taken over %', name_;
    END IF;
END $$;
