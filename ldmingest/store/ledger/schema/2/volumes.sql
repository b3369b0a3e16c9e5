-- What format 2 adds to the ledger of volumes.

-- Where the data directory's file system was mounted when we last saw it.
CREATE TABLE data_mount (data_dir TEXT NOT NULL, mount_point TEXT NOT NULL);

-- JSON: how many records each source delivered first.
ALTER TABLE volumes ADD COLUMN sources TEXT;
-- It was fetched as one file, and did not come from a feed.
ALTER TABLE volumes ADD COLUMN imported INTEGER NOT NULL DEFAULT 0;
-- Since when its file has been waiting in the spool, because it could not be published.
ALTER TABLE volumes ADD COLUMN parked REAL;
CREATE INDEX volumes_parked ON volumes (row) WHERE parked IS NOT NULL;

-- The radar's volumes up to this one have been searched for gaps.
ALTER TABLE radars ADD COLUMN checked_stamp TEXT;
ALTER TABLE radars ADD COLUMN checked_number INTEGER;
UPDATE radars SET checked_stamp = stamp, checked_number = number;

-- Volumes of which nothing came. Each began between after_stamp and before_stamp, at about stamp.
CREATE TABLE lost (
    site TEXT NOT NULL, testbed INTEGER NOT NULL, stamp TEXT NOT NULL, number INTEGER NOT NULL,
    after_stamp TEXT NOT NULL, before_stamp TEXT NOT NULL, noticed REAL NOT NULL,
    PRIMARY KEY (site, testbed, before_stamp, number)
);
CREATE INDEX lost_by_notice ON lost (noticed);
