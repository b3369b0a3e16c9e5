-- Each table's entries as they last ran. `entry` stays the same when the entry moves or is edited, and jobs name it.
CREATE TABLE pqact_entries (
    id INTEGER NOT NULL, entry INTEGER NOT NULL,
    line INTEGER NOT NULL,  -- 0 once it has left the file
    text TEXT NOT NULL,
    added INTEGER NOT NULL, edited INTEGER NOT NULL,  -- positions in the queue
    PRIMARY KEY (id, entry)
) WITHOUT ROWID;
-- The products of the queue for which an entry has failed. Those that the operator has given up are dismissed.
CREATE TABLE pqact_failures (
    id INTEGER NOT NULL, product INTEGER NOT NULL, entry INTEGER NOT NULL,
    at REAL NOT NULL, cause TEXT, is_dismissed INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (id, product, entry)
) WITHOUT ROWID;
-- The events that an output has given up. `subject` is the file's path, or the body if the event has no file.
CREATE TABLE output_failures (
    output TEXT NOT NULL, subject TEXT NOT NULL, row INTEGER NOT NULL, body TEXT NOT NULL, cause TEXT NOT NULL,
    UNIQUE (output, subject)
);
