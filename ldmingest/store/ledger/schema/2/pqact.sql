-- One row for each pqact file. Every product of the queue before `position` has been turned into jobs.
CREATE TABLE pqact_tables (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    description TEXT NOT NULL,  -- JSON: how the table is recognised after a change of the configuration
    queue TEXT NOT NULL,
    position INTEGER NOT NULL,
    last_job INTEGER NOT NULL DEFAULT 0,
    released INTEGER NOT NULL DEFAULT 0,  -- jobs up to this one no longer hold up the table
    orphaned INTEGER NOT NULL DEFAULT 0,  -- jobs up to this one name products of a queue that was lost
    is_running INTEGER NOT NULL DEFAULT 0
);
-- Work that is still to do, or not yet synced. `offsets` says where a file job's bytes belong.
CREATE TABLE pqact_jobs (
    id INTEGER NOT NULL, number INTEGER NOT NULL, lane TEXT NOT NULL, body TEXT NOT NULL, offsets TEXT,
    PRIMARY KEY (id, number)
);
CREATE INDEX pqact_jobs_by_lane ON pqact_jobs (id, lane, number);
-- The paths that the arguments of unfinished EXEC -wait jobs name.
CREATE TABLE pqact_paths (
    id INTEGER NOT NULL, number INTEGER NOT NULL, lane TEXT NOT NULL, path TEXT NOT NULL
);
CREATE INDEX pqact_paths_by_job ON pqact_paths (id, number);
CREATE INDEX pqact_paths_by_path ON pqact_paths (id, path, number);
-- For order = "record": how far each recent volume has got, and its early records.
CREATE TABLE pqact_volumes (id INTEGER NOT NULL, volume TEXT NOT NULL, turns TEXT NOT NULL, UNIQUE (id, volume));
