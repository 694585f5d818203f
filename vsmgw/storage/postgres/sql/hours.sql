-- Between which ids the deliveries and the results of each hour lie. See storage/hours.py.

CREATE TABLE hours (
    source text,
    hour bigint,
    part bigint,
    first_id bigint NOT NULL,
    last_id bigint NOT NULL,
    PRIMARY KEY (source, hour, part)
);
