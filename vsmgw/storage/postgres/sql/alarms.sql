-- Alarms that last until they are acknowledged, and positions that never move back.

CREATE TABLE alarms (
    host text COLLATE "C",
    cause text COLLATE "C",
    raised_us bigint NOT NULL,
    readings bigint NOT NULL,
    newest_us bigint,
    PRIMARY KEY (host, cause)
);

-- Gives its argument back. So it can be part of the statement in which a position jumps a gap.
CREATE FUNCTION note_missed(missed bigint) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    IF missed > 0 THEN
        INSERT INTO alarms AS old
        VALUES ('', 'missed', extract(epoch FROM clock_timestamp()) * 1000000, missed, NULL)
        ON CONFLICT (host, cause) DO UPDATE SET readings = old.readings + missed;
    END IF;
    RETURN missed;
END $$;

-- The same range, but ending no earlier than its journal's position. It takes no lock, since that
-- must come last. At worst, a request beside another of its journal has a page sent again.
CREATE FUNCTION never_back(new stretch) RETURNS stretch LANGUAGE plpgsql STABLE AS $$
BEGIN
    new.upto := greatest(new.upto, (SELECT upto FROM positions WHERE journal = new.journal));
    RETURN new;
END $$;
