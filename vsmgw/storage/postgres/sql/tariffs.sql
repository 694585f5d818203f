-- Each gateway's TAF2 profiles, as its host has told them to the concentrator.
CREATE TABLE tariffs (
    gateway text COLLATE "C" PRIMARY KEY,
    revision bigint NOT NULL,
    data bytea NOT NULL
);
