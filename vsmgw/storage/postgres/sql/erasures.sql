-- The signed records of erasures and of retention, and what retention keeps track of.

CREATE TABLE erasures (
    gateway text COLLATE "C",
    before_us bigint,
    text bytea NOT NULL,
    signer bytea NOT NULL,
    signature bytea NOT NULL,
    PRIMARY KEY (gateway, before_us)
);

-- The readings and variants that a delivery names without having brought them. No variant is 0.
CREATE TABLE repeats (
    meter integer,
    time_us bigint,
    variant bigint,
    delivery bigint,
    PRIMARY KEY (meter, time_us, variant, delivery)
);

-- One row: how far the deliveries have been searched for repeats, and the time last believed.
CREATE TABLE retention (searched bigint NOT NULL, believed_us bigint NOT NULL);
INSERT INTO retention VALUES (0, 0);
