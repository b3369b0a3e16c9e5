CREATE TABLE volumes (
    row INTEGER PRIMARY KEY,
    site TEXT NOT NULL, stamp TEXT NOT NULL, number INTEGER NOT NULL, testbed INTEGER NOT NULL,
    part TEXT NOT NULL, version TEXT NOT NULL, name TEXT NOT NULL, stage TEXT NOT NULL,
    end_record INTEGER, joined_late INTEGER NOT NULL, unwritten INTEGER NOT NULL,
    first_arrival REAL NOT NULL, last_arrival REAL NOT NULL,
    outcome TEXT, path TEXT, size INTEGER, finished REAL, custody TEXT,
    scan TEXT, records BLOB NOT NULL,
    UNIQUE (site, stamp, number, testbed, part)
);
CREATE INDEX volumes_by_name ON volumes (name);
CREATE INDEX volumes_by_finish ON volumes (finished) WHERE finished IS NOT NULL;
CREATE INDEX volumes_active ON volumes (row) WHERE stage IN ('open', 'given_up');
CREATE INDEX volumes_kept ON volumes (finished, size) WHERE custody = 'ours';
CREATE TABLE radars (
    site TEXT, testbed INTEGER, stamp TEXT NOT NULL, number INTEGER NOT NULL, PRIMARY KEY (site, testbed)
);
CREATE TABLE intents (row INTEGER PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE resume (source TEXT PRIMARY KEY, position BLOB NOT NULL, heard REAL NOT NULL);
CREATE TABLE outbox (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT, row INTEGER NOT NULL, kind TEXT NOT NULL,
    body TEXT NOT NULL
);
CREATE INDEX outbox_by_volume ON outbox (row);
CREATE TABLE cursors (output TEXT PRIMARY KEY, sequence INTEGER NOT NULL);
CREATE TABLE settled (sequence INTEGER, output TEXT, dropped INTEGER NOT NULL, PRIMARY KEY (sequence, output));
CREATE TABLE acted (row INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, at REAL NOT NULL);
