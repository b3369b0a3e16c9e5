-- The stretches of each radar's time in which backfill may still find a volume. The last of a radar has no end.
CREATE TABLE backfill_gaps (
    site TEXT NOT NULL,
    after_stamp TEXT NOT NULL, after_number INTEGER,
    before_stamp TEXT, before_number INTEGER,
    PRIMARY KEY (site, after_stamp)
);
